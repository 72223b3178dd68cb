"""An input with 94 levels and three runs each: which kernel for the chemical element?

This follows the application in Roustant et al., "Group kernels for Gaussian process metamodels
with categorical inputs", on our own stand-in for their transport code. It needs `xraydb`.

    python examples/gamma_container.py
"""

import numpy as np
import pandas as pd
from simulators import gamma

import emulith as em
from emulith import kernels as k

ELEMENT_KERNELS = {
    "one group": k.CompoundSymmetry("element"),
    "five groups, common": k.Group("element", gamma.GROUPS, between="common"),
    "five groups, general": k.Group("element", gamma.GROUPS),
    "ordinal": k.Ordinal("element", gamma.ELEMENTS, warping="normal"),
    "found groups": k.Group("element", "auto"),
}
COMBINATIONS = {"sum": k.Sum, "product": k.Product, "ANOVA": k.ANOVA}


def emulate(runs: pd.DataFrame, element: str, combination: str) -> em.Emulator:
    kernel = COMBINATIONS[combination](
        k.Matern52("distance", "density", "width", "surface"),
        k.Ordinal("energy"),
        k.CompoundSymmetry("shape"),
        ELEMENT_KERNELS[element],
    )
    return em.fit(runs, gamma.simulate(runs), kernel=kernel, structure="independent", n_jobs=1)


def score(emulator: em.Emulator, points: pd.DataFrame, truth: np.ndarray) -> tuple[float, float]:
    """Q2, and the share of the true values within their 95% intervals."""
    prediction = emulator.predict(points)
    lower, upper = prediction.interval(0.95)
    q2 = 1 - np.mean((prediction.mean - truth) ** 2) / truth.var()
    return q2, np.mean((lower <= truth) & (truth <= upper))


def main() -> None:
    everything = gamma.full_design()
    runs = gamma.training_rows(everything)
    points = everything.drop(runs.index)
    truth = gamma.simulate(points).to_numpy()
    print(f"Q2 (coverage) on {len(points):,} runs, from {len(runs)}\n")
    print(" " * 20, *(f"{name:>13}" for name in COMBINATIONS))
    emulators = {}
    for element in ELEMENT_KERNELS:
        emulators[element] = {name: emulate(runs, element, name) for name in COMBINATIONS}
        scores = (score(emulator, points, truth) for emulator in emulators[element].values())
        print(f"{element:20}", *(f"{q2:6.3f} ({inside:.2f})" for q2, inside in scores), flush=True)
    print(f"\n{emulators['found groups']['product']}")


if __name__ == "__main__":
    main()
