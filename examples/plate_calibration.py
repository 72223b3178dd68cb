"""Learn a plate's stiffness and load from its measured displacement, though the model is off.

The simulator is our own stand-in for a finite-element code, with 2,301 outputs on a grid. The
"real" plate also has a warp that the simulator lacks, and is measured between the grid's points.

    python examples/plate_calibration.py [report.html]
"""

import sys

import numpy as np
import pandas as pd
from simulators import plate

import emulith as em
from emulith import structures as s

PLAUSIBLE = {
    "stiffness": (35.0, 80.0),
    "foundation": (12.0, 30.0),
    "load_x": (0.7, 0.9),
    "load_width": (0.06, 0.12),
}
TRUTH = {"stiffness": 55.0, "foundation": 20.0, "load_x": 0.8, "load_width": 0.09}
NOISE_SD = 0.005  # mm


def main(report: str | None = None) -> None:
    runs = em.design(PLAUSIBLE, 100)
    emulator = em.fit(runs, plate.simulate(runs), structure=s.OuterProduct(plate.coordinates()))

    gauges = em.design({"x": (0.03, 1.47), "y": (0.03, 0.97)}, 400, seed=1)
    measured = plate.measure(TRUTH, gauges, NOISE_SD)["displacement"]
    honest = em.calibrate(emulator, measured, at=gauges, noise_sd=NOISE_SD)
    trusting = em.calibrate(emulator, measured, at=gauges, noise_sd=NOISE_SD, discrepancy=False)
    print(honest, end="\n\n")

    cases = {"with discrepancy": honest, "without": trusting}
    table = pd.DataFrame({"truth": TRUTH})
    for case, posterior in cases.items():
        table[case] = posterior.summary().apply("{0.lower:.3g} to {0.upper:.3g}".format, axis=1)
    print("90% intervals", table, sep="\n")

    # The warp's dip under the load looks like a stiffer plate or foundation. Only outside
    # knowledge, such as tests of the materials, can tell them apart.
    known = {name: TRUTH[name] for name in ("stiffness", "foundation")}
    tested = em.calibrate(emulator, measured, at=gauges, noise_sd=NOISE_SD, priors=known)
    line = pd.DataFrame({"x": np.linspace(0.15, 1.35, 7), "y": 0.5})
    warp = line.assign(true=plate.discrepancy(line).round(3))
    for case, posterior in {"all inferred": honest, "materials known": tested}.items():
        lower, upper = posterior.predict(at=line).discrepancy.interval(0.9)
        warp[case] = list(map("{:.3f} to {:.3f}".format, lower[0], upper[0]))
    print("\nThe warp along the middle, in mm", warp.to_string(index=False), sep="\n")
    if report:
        honest.report(report)


if __name__ == "__main__":
    main(*sys.argv[1:2])
