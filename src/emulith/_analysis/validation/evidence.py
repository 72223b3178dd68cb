"""What the test runs show about each output, beyond its scores."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from emulith._analysis.validation.cells import Cells, column_means, column_spreads, ratio
from emulith._analysis.validation.joint import JointErrors
from emulith._arrays import Array
from emulith._emulator.emulator import Emulator

_FALSE_ALARMS, _STRICTEST = 0.01, 5e-4
"""The chance of a false alarm is shared among the outputs, but not until no test has any power."""


@dataclass(frozen=True)
class Evidence:
    """About one output. A flag is set only for what is both large and unlikely to be chance."""

    runs: int
    has_prediction: bool
    constant: bool
    """Whether it was constant in the training runs."""
    rmse: float
    nrmse: float
    least_nrmse: float
    """A lower confidence limit."""
    bias: float
    biased: bool
    coverage: float
    stretch: float
    """How many times as wide the intervals would have to be to hold."""
    narrow: bool
    far_too_narrow: bool
    wide: bool
    worst_run: str
    worst_error: float
    outlier: bool
    joint_excess: float
    """The Mahalanobis distance over its expected value where that is clearly too large, else 0."""
    noisy: bool
    skewed: bool


def gather(
    emulator: Emulator,
    cells: Cells,
    scores: pd.DataFrame,
    joint: Iterable[JointErrors],
    labels: Sequence[str],
    level: float,
) -> Iterator[Evidence]:
    runs, tested = scores["runs"].to_numpy(), cells.tested
    chance = max(_FALSE_ALARMS / len(runs), _STRICTEST)
    size = np.where(tested, np.abs(cells.normal), -1.0)
    worst, each = size.argmax(axis=0), np.arange(len(runs))
    rmse, nrmse, bias = (scores[name].to_numpy() for name in ("rmse", "nrmse", "bias"))
    columns = {
        "runs": runs,
        "has_prediction": ~np.isnan(cells.mean).all(axis=0),
        "constant": emulator._outputs.scale == 0,
        "rmse": rmse,
        "nrmse": nrmse,
        "least_nrmse": nrmse * np.sqrt(ratio(runs, special.chdtri(runs, chance))),
        "bias": bias,
        "biased": ratio(bias**2, rmse**2) > np.maximum(0.3, ratio(12.0 + 0 * runs, runs + 11)),
        "coverage": scores["coverage"].to_numpy(),
        **_intervals(cells, level, chance),
        "worst_run": np.array(labels, dtype=object)[worst],
        "worst_error": np.abs(cells.errors[worst, each]),
        "outlier": (size[worst, each] > 5) & (2 * runs * special.ndtr(-size[worst, each]) < chance),
        "joint_excess": _joint_excess(joint, len(runs), chance),
        "noisy": _noise_share(emulator) > 0.7,
        "skewed": _skewed(emulator, cells.actual),
    }
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield Evidence(**dict(zip(columns, row, strict=True)))


def _intervals(cells: Cells, level: float, chance: float) -> dict[str, Array]:
    tested = cells.tested
    runs, hits = tested.sum(axis=0), cells.covered.sum(axis=0)
    reach, trials = special.ndtri((1 + level) / 2), np.maximum(runs, 1)

    def coverage_if_narrower_by(factor: float) -> float:
        return float(2 * special.ndtr(reach / factor) - 1)

    narrow = (special.bdtr(hits, trials, level) < chance) & (runs > 0)
    narrow &= hits < runs * coverage_if_narrower_by(1.2)
    # Calling intervals far too narrow takes evidence that they are worse than a little narrow.
    far = (hits < runs * coverage_if_narrower_by(1.5)) & narrow
    far &= special.bdtr(hits, trials, coverage_if_narrower_by(1.2)) < 0.01
    rank = np.ceil(level * trials).astype(int) - 1
    sizes = np.sort(np.where(tested, np.abs(cells.errors), np.nan), axis=0)
    stretch = sizes[rank, np.arange(len(runs))] / reach
    # Wide intervals miss nothing, which is weak evidence. Their central halves say more.
    outer = (np.abs(cells.normal) > special.ndtri(0.75)).sum(axis=0)
    wide = (special.bdtr(outer, trials, 0.5) < chance) & (stretch < 0.5)
    return {"stretch": stretch, "narrow": narrow, "far_too_narrow": far, "wide": wide}


def _joint_excess(joint: Iterable[JointErrors], outputs: int, chance: float) -> Array:
    distance, expected, folds, least_p = *np.zeros((3, outputs)), np.ones(outputs)
    for one in joint:
        distance[one.output] += one.distance
        expected[one.output] += len(one.rows)
        folds[one.output] += 1
        if one.distance > len(one.rows):
            least_p[one.output] = min(least_p[one.output], one.p_value)
    excess = ratio(distance, expected)
    return np.where((least_p * folds < chance) & (excess > 2), excess, 0.0)


def _noise_share(emulator: Emulator) -> Array:
    """The part of the predictive variance that is noise, between pairs of training runs."""
    training, posterior = emulator._training, emulator._posterior
    if training is None:
        return np.zeros(len(emulator.outputs))
    points = training.runs.points[:, training.rows[:30]]
    continuous = list(emulator._inputs.continuous)
    points[continuous] = (points[continuous] + np.roll(points[continuous], 1, axis=1)) / 2
    signal, total = ((posterior.width(points, noise) ** 2).sum(axis=0) for noise in (False, True))
    return 1 - ratio(signal, total)


def _skewed(emulator: Emulator, actual: Array) -> Array:
    """Positive outputs with a long upper tail and no transform yet."""
    values = actual if emulator._training is None else emulator._training.runs.values
    seen = ~np.isnan(values)
    standard = ratio(values - column_means(values, seen), column_spreads(values))
    skewed = (column_means(standard**3, seen) > 1) & (np.fmin.reduce(values) > 0)
    for _, columns in emulator._outputs.transforms:
        skewed[columns] = False
    return skewed
