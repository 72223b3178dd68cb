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

TRUTH = {"stiffness": 55.0, "foundation": 20.0, "load_x": 0.8, "load_width": 0.09}
NOISE_SD = 0.005  # mm


def main(report: str | None = None) -> None:
    runs = em.design(plate.INPUTS, 100)
    emulator = em.fit(runs, plate.simulate(runs), structure=s.OuterProduct(plate.coordinates()))

    gauges = em.design({"x": (0.03, 1.47), "y": (0.03, 0.97)}, 400, seed=1)
    measured = plate.measure(TRUTH, gauges, NOISE_SD)["displacement"]
    honest = em.calibrate(emulator, measured, at=gauges, noise_sd=NOISE_SD)
    trusting = em.calibrate(emulator, measured, at=gauges, noise_sd=NOISE_SD, discrepancy=False)
    print(honest, end="\n\n")

    cases = {"with discrepancy": honest, "without": trusting}
    intervals = pd.concat({k: v.summary()[["lower", "upper"]] for k, v in cases.items()}, axis=1)
    intervals = intervals.loc[list(TRUTH)].assign(truth=pd.Series(TRUTH))
    print("90% intervals", intervals.to_string(float_format="{:.4g}".format), sep="\n")

    line = pd.DataFrame({"x": np.linspace(0.15, 1.35, 7), "y": 0.5})
    found = honest.predict(at=line).discrepancy
    warp = line.assign(true=plate.discrepancy(line), inferred=found.mean[0], sd=found.sd[0])
    print("\nThe warp along the middle, in mm", warp.round(3).to_string(index=False), sep="\n")
    if report:
        honest.report(report)


if __name__ == "__main__":
    main(*sys.argv[1:2])
