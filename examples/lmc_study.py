"""Does modelling outputs jointly pay? Not for each output alone, but for functions of several.

The first part repeats the simulation study of Kyzyurova, "On linear model of coregionalization"
(2019), with the table from the talk by Kyzyurova, Berger and Wolpert (2018). The second is our own
counterpoint.

    python examples/lmc_study.py [--count 211] [--output FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import emulith as em
from emulith import kernels as k

GRID = np.linspace(-1, 1, 201)
TRAIN, TEST = GRID[::25], np.delete(GRID, np.s_[::25])
PAPER = {
    "kernel": k.PowerExponential(exponent=1.9),
    "mean": "zero",
    "noise": 0,
    "estimation": "ml",
    "restarts": 0,
    "n_jobs": 1,
}
PUBLISHED = {  # The mean, least and greatest of LMC less independent, for f and then g.
    "RMSPE": [(0.0019, -0.0031, 0.0152), (0.0008, -0.0001, 0.0044)],
    "interval length": [(-0.0045, -0.0283, 0.0084), (-0.0012, -0.0044, 0.0012)],
    "coverage": [(0, 0, 0), (0, 0, 0)],
    "log score": [(-0.0059, -0.0636, 0.0717), (-0.0059, -0.0225, 0.0145)],
    "quadratic score": [(-0.0322, -0.3718, 0.4166), (-0.0972, -0.415, 0.2198)],
    "CRPS": [(0.0001, -0.0015, 0.0049), (0, -0.0001, 0.0004)],
    "spherical score": [(-0.0043, -0.075, 0.1106), (-0.0068, -0.0443, 0.0411)],
}


def outputs(x, kappa):
    return np.column_stack([3 * x + np.cos(5 * (x + kappa)), np.sin(np.pi * (x + kappa))])


def correlation(x, kappa):
    return np.corrcoef(outputs(x, kappa).T)[0, 1]


def scores(emu, kappa):
    """In the order of the published table, (7, outputs). The four scores are losses."""
    p = emu.predict(TEST[:, None])
    errors = outputs(TEST, kappa) - p.mean
    z, half = errors / p.sd, stats.norm.ppf(0.975)
    density, square = stats.norm.pdf(z) / p.sd, 1 / (2 * np.sqrt(np.pi) * p.sd)
    crps = p.sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    log = np.log(p.sd) - stats.norm.logpdf(z)
    cells = [2 * half * p.sd, np.abs(z) <= half, log, square - 2 * density, crps]
    cells.append(-density / np.sqrt(square))
    return np.vstack([np.sqrt(np.mean(errors**2, axis=0)), np.mean(cells, axis=1)])


def study(count):
    """The correlations for each kappa, and LMC's scores less independent's, (count, 7, 2)."""
    rows, differences = [], []
    midpoints = np.arange(-1 + 1e-4, 1, 2e-4)
    for kappa in np.linspace(-1.5 * np.pi, 0.5 * np.pi, count):
        joint, apart = (
            em.fit(TRAIN[:, None], outputs(TRAIN, kappa), structure=structure, **PAPER)
            for structure in ("lmc", "independent")
        )
        differences.append(scores(joint, kappa) - scores(apart, kappa))
        estimate = joint.output_correlation().iloc[0, 1]
        rows.append((kappa, correlation(midpoints, kappa), correlation(TRAIN, kappa), estimate))
    return pd.DataFrame(rows, columns=["kappa", "true", "sample", "lmc"]), np.array(differences)


def score_table(differences):
    cell = "{:7.4f} ({:7.4f}, {:7.4f})".format
    table = {}
    for j, name in enumerate("fg"):
        each = differences[..., j].T
        table[f"{name}, here"] = [cell(row.mean(), row.min(), row.max()) for row in each]
        table[f"{name}, published"] = [cell(*row[j]) for row in PUBLISHED.values()]
    return pd.DataFrame(table, index=list(PUBLISHED))


def draw(correlations, folder):
    folder.mkdir(parents=True, exist_ok=True)
    second = Figure((6.4, 3.4), dpi=120, layout="constrained")
    axes = second.add_subplot(xlabel=r"$\kappa$", ylabel="true correlation", ylim=(-1, 1))
    axes.plot(correlations["kappa"], correlations["true"])
    second.savefig(folder / "lmc_figure_2.png")
    third = Figure((7.6, 3.8), dpi=120, layout="constrained")
    labels = {"sample": "sample correlation of the 9 runs", "lmc": "LMC's estimate"}
    for axes, (column, label) in zip(third.subplots(1, 2), labels.items(), strict=True):
        axes.plot([-1, 1], [-1, 1], color="0.5", linewidth=1)
        axes.scatter(correlations["true"], correlations[column], s=9)
        axes.set(xlabel="true correlation", ylabel=label, aspect="equal")
    third.savefig(folder / "lmc_figure_3.png")


def cloud_heights(x):
    """Our own stand-in: the top and base of a cloud, which rise and fall together."""
    lift = np.sin(7 * x[:, 0] + 3 * x[:, 1]) * np.cos(5 * x[:, 2]) + x[:, 1]
    top = 5 + lift + 0.10 * np.sin(6 * x[:, 1] + 4 * x[:, 2])
    return pd.DataFrame({"top": top, "base": 3 + lift + 0.10 * np.cos(5 * x[:, 0] - 5 * x[:, 2])})


def counterpoint(designs):
    """95% intervals for two functions of the heights, averaged over designs of 40 runs."""
    functions, rows = {"middle": [0.5, 0.5], "thickness": [1, -1]}, []
    for seed in range(designs):
        x, new = np.split(np.random.default_rng(seed).random((540, 3)), [40])
        new = new[((new > x.min(axis=0)) & (new < x.max(axis=0))).all(axis=1)]
        for structure in ("independent", "separable", "lmc"):
            p = em.fit(x, cloud_heights(x), structure=structure, n_jobs=1).predict(new)
            for name, weights in functions.items():
                found, actual = p.linear(weights), cloud_heights(new) @ weights
                covered = actual.between(found["lower"], found["upper"]).mean()
                spread = np.sqrt(np.mean(found["sd"] ** 2))
                error = np.sqrt(np.mean((found["mean"] - actual) ** 2))
                rows.append((name, structure, covered, spread, error))
    table = pd.DataFrame(rows, columns=["function", "structure", "coverage", "stated sd", "RMSE"])
    return table.groupby(["function", "structure"]).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=211, help="values of kappa")
    parser.add_argument("--output", type=Path, default=Path("lmc_study"), help="for the figures")
    options = parser.parse_args()
    if options.count < 1:
        parser.error("--count must be 1 or more")
    correlations, differences = study(options.count)
    print(f"LMC less independent: mean (least, greatest) over {options.count} values of kappa.")
    print("The four scores are losses, so a negative difference favours the LMC.\n")
    print(score_table(differences).to_string(), end="\n\n")
    for column, published in (("true", "-0.94 to 0.93"), ("sample", "-0.83 to 0.82")):
        low, high = correlations[column].agg(["min", "max"])
        print(
            f"The {column} correlation runs from {low:.2f} to {high:.2f} (published {published})."
        )
    draw(correlations, options.output)
    print(f"Figures 2 and 3 are in {options.output}.\n")
    print("The counterpoint: 95% intervals for the middle and the thickness of a cloud.\n")
    print(counterpoint(min(options.count, 10)).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
