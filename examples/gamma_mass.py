"""How much plutonium is in a waste container? An inverse problem with an unknown scale factor.

A detector counts gamma rays at six energies. Each count is the mass times the container's
efficiency, which depends on its geometry, density, shape and contents, and none is known. This is
equation 23 of Roustant et al., "Group kernels for Gaussian process metamodels with categorical
inputs", with our own stand-in for their transport code and a posterior instead of one best fit.

    python examples/gamma_mass.py [report.html]
"""

import sys

import pandas as pd
from scipy import stats
from simulators import gamma

import emulith as em
from emulith import kernels as k

MASS = 40.0  # g
GEOMETRY = {"distance": 0.35, "density": 0.6, "width": 0.5, "surface": 0.4}
CONTENTS = {"shape": "cyl", "element": "Fe"}
RELATIVE_NOISE = 0.03


def emulate() -> em.Emulator:
    """From 282 runs: three for each element."""
    runs = gamma.training_rows(gamma.full_design())
    kernel = (
        k.Matern52(*GEOMETRY)
        * k.Ordinal("energy")
        * k.CompoundSymmetry("shape")
        * k.Group("element", groups=gamma.GROUPS)
    )
    return em.fit(runs, gamma.simulate(runs), kernel=kernel, transform="log", restarts=1)


def measure() -> pd.DataFrame:
    """Count rates over each line's emission rate per gram, which is mass times efficiency."""
    scene = pd.DataFrame({"energy": gamma.ENERGIES, **GEOMETRY, **CONTENTS})
    noise = stats.norm(1, RELATIVE_NOISE).rvs(len(scene), random_state=0)
    return scene[["energy"]].assign(efficiency=MASS * gamma.simulate(scene)["efficiency"] * noise)


def weigh(emulator: em.Emulator, observed: pd.DataFrame, known: dict) -> em.Calibration:
    return em.calibrate(
        emulator,
        observed,
        noise_sd=f"{RELATIVE_NOISE:%}",
        discrepancy=False,  # The measurements come from the simulator itself.
        scale=stats.loguniform(0.1, 10_000),
        priors=known,
    )


def main(report: str | None = None) -> None:
    emulator, observed = emulate(), measure()
    blind = weigh(emulator, observed, {})
    print(blind, end="\n\n")
    surveyed = weigh(emulator, observed, GEOMETRY | {"shape": CONTENTS["shape"]})
    print(f"The true mass is {MASS:g} g. With 90% intervals:")
    for case, posterior in {
        "six counts alone": blind,
        "with only the element unknown": surveyed,
    }.items():
        median, lower, upper = posterior.summary().loc["scale", ["median", "lower", "upper"]]
        print(f"  {case}: {median:.0f} g ({lower:.0f} to {upper:.0f})")
    print("Six counts cannot tell a small mass nearby from a large one further off or shielded.")
    if report:
        blind.report(report)


if __name__ == "__main__":
    main(*sys.argv[1:2])
