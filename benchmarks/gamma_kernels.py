"""Kernels for the 94 elements of the waste container, as in Figure 8 of Roustant et al. (2020).

python benchmarks/gamma_kernels.py [--designs N]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "examples"))

from gamma_container import COMBINATIONS, ELEMENT_KERNELS, emulate, score
from simulators import gamma


def trials(everything, truth, seed):
    """Q2 and coverage on one random design, (element kernels, combinations, 2)."""
    runs = gamma.training_rows(everything, seed)
    points, values = everything.drop(runs.index), truth.drop(runs.index).to_numpy()
    return [
        [score(emulate(runs, element, name), points, values) for name in COMBINATIONS]
        for element in ELEMENT_KERNELS
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", type=int, default=12, help="the paper has 60")
    seeds = range(parser.parse_args().designs)
    everything = gamma.full_design()
    truth = gamma.simulate(everything)
    results = np.array(Parallel(n_jobs=-1)(delayed(trials)(everything, truth, s) for s in seeds))
    print(f"Median Q2 over {len(seeds)} designs of 282 runs (least to greatest; mean coverage)\n")
    print("| Element |", " | ".join(COMBINATIONS), "|\n|---" + "|---" * len(COMBINATIONS) + "|")
    for element, row in zip(ELEMENT_KERNELS, results.transpose(1, 2, 3, 0), strict=True):
        cells = (
            f"{np.median(q2):.3f} ({q2.min():.3f} to {q2.max():.3f}; {coverage.mean():.2f})"
            for q2, coverage in row
        )
        print(f"| {element} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
