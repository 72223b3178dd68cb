"""Statistical tests of each output's errors: for bias, outliers and the width of intervals."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from emulith._analysis.validation.joint import JointErrors
from emulith._analysis.validation.scoring import HeldOutValues, column_means, column_spreads, ratio
from emulith._arrays import Array
from emulith._emulator.emulator import Fit

NEARLY_EXACT = 0.03
"""An error so small, over the output's spread, that the intervals hardly matter."""
_NARROW, _FAR_TOO_NARROW = 1.2, 1.5
"""Factors by which intervals fall short. At a level of 95%, coverages of 90% and 81%."""
_FALSE_ALARMS, _STRICTEST = 0.01, 5e-4
"""The significance level, divided among the outputs (Bonferroni), and the least it may become."""


@dataclass(frozen=True)
class OutputDiagnostics:
    """What the test runs show. A flag is set only for an effect both large and significant."""

    runs: int
    has_prediction: bool
    constant: bool
    """Whether it was constant in the training runs."""
    rmse: float
    nrmse: float
    least_nrmse: float
    """A lower confidence limit for `nrmse`."""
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


def diagnose(
    fit: Fit,
    values: HeldOutValues,
    scores: pd.DataFrame,
    joint: Iterable[JointErrors],
    labels: Sequence[str],
    level: float,
) -> Iterator[OutputDiagnostics]:
    runs, tested = scores["runs"].to_numpy(), values.tested
    alpha = max(_FALSE_ALARMS / len(runs), _STRICTEST)
    size = np.where(tested, np.abs(values.normal), -1.0)
    worst, each = size.argmax(axis=0), np.arange(len(runs))
    rmse, nrmse, bias = (scores[name].to_numpy() for name in ("rmse", "nrmse", "bias"))
    columns = {
        "runs": runs,
        "has_prediction": ~np.isnan(values.mean).all(axis=0),
        "constant": fit.outputs.scale == 0,
        "rmse": rmse,
        "nrmse": nrmse,
        "least_nrmse": nrmse * np.sqrt(ratio(runs, special.chdtri(runs, alpha))),
        "bias": bias,
        "biased": _biased(ratio(bias, rmse) ** 2, runs, alpha),
        "coverage": scores["coverage"].to_numpy(),
        **_intervals(values, level, alpha),
        "worst_run": np.array(labels, dtype=object)[worst],
        "worst_error": np.abs(values.errors[worst, each]),
        "outlier": (size[worst, each] > 5) & (2 * runs * special.ndtr(-size[worst, each]) < alpha),
        "joint_excess": _joint_excess(joint, len(runs), alpha),
        "noisy": _noise_share(fit) > 0.7,
        "skewed": _skewed(fit, values.actual),
    }
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield OutputDiagnostics(**dict(zip(columns, row, strict=True)))


def _biased(share: Array, runs: Array, alpha: float) -> Array:
    """Student's t test for bias, where `share` is the squared bias over the mean squared error."""
    p_value = special.betainc(np.maximum(runs - 1, 1) / 2, 0.5, np.maximum(1 - share, 0))
    return (runs > 2) & (share > 0.3) & (p_value < alpha)


def narrow_overall(values: HeldOutValues, scores: pd.DataFrame, level: float) -> bool:
    """Whether intervals miss too often over all the outputs whose errors matter.

    Pooling can detect what no single output shows. Outputs miss together, so the unit is a run.
    """
    matter = (scores["nrmse"] > NEARLY_EXACT).to_numpy()
    held = column_means(values.covered[:, matter].T, values.tested[:, matter].T)
    held = held[~np.isnan(held)]
    if matter.sum() < 2 or len(held) < 5:
        return False
    margin = special.stdtrit(len(held) - 1, 1 - _FALSE_ALARMS) * held.std(ddof=1) / len(held) ** 0.5
    return bool(held.mean() < min(level - margin, _coverage_if_narrower(level, _NARROW)))


def _coverage_if_narrower(level: float, factor: float) -> float:
    return float(2 * special.ndtr(special.ndtri((1 + level) / 2) / factor) - 1)


def _intervals(values: HeldOutValues, level: float, alpha: float) -> dict[str, Array]:
    tested = values.tested
    runs, hits = tested.sum(axis=0), values.covered.sum(axis=0)
    reach, trials = special.ndtri((1 + level) / 2), np.maximum(runs, 1)
    narrow = (special.bdtr(hits, trials, level) < alpha) & (runs > 0)
    narrow &= hits < runs * _coverage_if_narrower(level, _NARROW)
    # Calling intervals far too narrow takes evidence that they are worse than a little narrow.
    far = (hits < runs * _coverage_if_narrower(level, _FAR_TOO_NARROW)) & narrow
    far &= special.bdtr(hits, trials, _coverage_if_narrower(level, _NARROW)) < 0.01
    rank = np.ceil(level * trials).astype(int) - 1
    sizes = np.sort(np.where(tested, np.abs(values.errors), np.nan), axis=0)
    stretch = sizes[rank, np.arange(len(runs))] / reach
    # Wide intervals miss nothing, which is weak evidence. Their central halves say more.
    outer = (np.abs(values.normal) > special.ndtri(0.75)).sum(axis=0)
    wide = (special.bdtr(outer, trials, 0.5) < alpha) & (stretch < 0.5)
    return {"stretch": stretch, "narrow": narrow, "far_too_narrow": far, "wide": wide}


def _joint_excess(joint: Iterable[JointErrors], outputs: int, alpha: float) -> Array:
    distance, expected, folds, least_p = *np.zeros((3, outputs)), np.ones(outputs)
    for one in joint:
        distance[one.output] += one.distance
        expected[one.output] += len(one.rows)
        folds[one.output] += 1
        if one.distance > len(one.rows):
            least_p[one.output] = min(least_p[one.output], one.p_value)
    excess = ratio(distance, expected)
    return np.where((least_p * folds < alpha) & (excess > 2), excess, 0.0)


def _noise_share(fit: Fit) -> Array:
    """The part of the predictive variance that is noise, between pairs of training runs."""
    if (training := fit.training) is None:
        return np.zeros(len(fit.outputs))
    points = training.runs.points[:, training.rows[:30]]
    continuous = list(fit.inputs.continuous)
    points[continuous] = (points[continuous] + np.roll(points[continuous], 1, axis=1)) / 2
    widths = (fit.posterior.width(points, noise) for noise in (False, True))
    signal, total = (np.hypot.reduce(width, axis=0) for width in widths)
    return 1 - ratio(signal, total) ** 2


def _skewed(fit: Fit, actual: Array) -> Array:
    """Positive outputs with a long upper tail and no transform yet."""
    values = actual if fit.training is None else fit.trained.runs.values
    seen = ~np.isnan(values)
    standard = ratio(values - column_means(values, seen), column_spreads(values))
    skewed = (column_means(standard**3, seen) > 1) & (np.fmin.reduce(values) > 0)
    for _, columns in fit.outputs.transforms:
        skewed[columns] = False
    return skewed
