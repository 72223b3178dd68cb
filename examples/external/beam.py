#!/usr/bin/env python3
"""Our own stand-in for an external simulator: `beam.py DECK` writes results.csv.

A cantilever has a thin web with stiffeners along it, and carries a load at its tip. The aim is
the least mass that keeps the deflection within a limit, say 4 mm. Where the web is slender it
buckles and the program crashes, and the lightest beams are all there. The formulas are
simplified, and are not for designing real beams.
"""

import sys
from pathlib import Path

LENGTH, LOAD, FLANGE_AREA, STIFFENER_WIDTH = 2.0, 5e3, 3e-4, 0.08  # m, N, m2, m
MATERIALS = {"steel": (210e9, 7850), "aluminium": (70e9, 2700), "titanium": (114e9, 4430)}
"""Young's modulus in Pa, and density in kg/m3."""


def read_deck(path):
    lines = (line.partition("#")[0] for line in Path(path).read_text().splitlines())
    pairs = (line.split("=") for line in lines if line.strip())
    return {name.strip(): value.strip() for name, value in pairs}


def solve(height, thickness, stiffeners, material):
    """The mass in kg and the tip's deflection in mm, from a height and a thickness in m."""
    modulus, density = MATERIALS[material]
    panel = LENGTH / (stiffeners + 1)
    critical_stress = 0.9 * modulus * (5.34 + 4 * (height / panel) ** 2) * (thickness / height) ** 2
    if 6 * LOAD / (height * thickness) > critical_stress:
        sys.exit("solver diverged: the web has buckled")
    volume = (height * thickness + 2 * FLANGE_AREA) * LENGTH
    volume += stiffeners * height * thickness * STIFFENER_WIDTH
    inertia = thickness * height**3 / 12 + FLANGE_AREA * height**2 / 2
    bending = LOAD * LENGTH**3 / (3 * modulus * inertia)
    shear = 2.6 * LOAD * LENGTH / (modulus * height * thickness) * (1 + panel / LENGTH)
    return density * volume, 1e3 * (bending + shear)


if __name__ == "__main__":
    deck = read_deck(sys.argv[1])
    height, thickness = float(deck["height"]) / 1e3, float(deck["thickness"]) / 1e3
    mass, deflection = solve(height, thickness, int(deck["stiffeners"]), deck["material"])
    Path("results.csv").write_text(f"mass,deflection\n{mass!r},{deflection!r}\n")
