"""Predictions beside the truth, and each output's scores."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from emulith._analysis.validation import scoring
from emulith._arrays import Array, Indices
from emulith._emulator.marginals import Marginals

_ROUNDING = 1e-14
_RUNS_FOR_A_SPREAD = 10
"""Fewer test runs than these may lie close together by chance."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays are (runs, outputs), on the user's scale unless they are standardised."""

    actual: Array
    mean: Array
    sd: Array
    lower: Array
    upper: Array
    errors: Array
    """Actual less predicted, in standard deviations on the transformed scale."""
    normal: Array
    """The errors mapped so that they are standard normal if the emulator is right."""

    @classmethod
    def of(cls, marginals: Marginals, actual: Array, level: float) -> "Cells":
        ends = marginals.quantile((1 - level) / 2), marginals.quantile((1 + level) / 2)
        errors = scoring.standardised_errors(marginals, actual)
        normal = scoring.normal_scores(errors, marginals.dof)
        return cls(actual, *marginals.moments, *ends, errors, normal)

    @classmethod
    def stack(cls, parts: Sequence["Cells"], order: Indices) -> "Cells":
        """The runs of all the parts, rearranged."""
        return cls(*(np.vstack([getattr(p, f.name) for p in parts])[order] for f in fields(cls)))

    @property
    def tested(self) -> Array:
        """Where there is both a value and a prediction."""
        return ~np.isnan(self.actual) & ~np.isnan(self.mean)

    @property
    def covered(self) -> Array:
        return ((self.lower <= self.actual) & (self.actual <= self.upper)) | self._constant_met

    @property
    def residuals(self) -> Array:
        """Actual less predicted."""
        return np.where(self._constant_met, 0.0, self.actual - self.mean)

    @property
    def _constant_met(self) -> Array:
        """A constant comes back from a transform only to within rounding."""
        close = np.abs(self.actual - self.mean) <= _ROUNDING * np.abs(self.actual)
        return close & (self.lower == self.upper)


def ratio(top: Array, bottom: Array) -> Array:
    """NaN where the bottom is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def column_means(values: Array, where: Array) -> Array:
    """NaN for a column with nothing to average."""
    return ratio(np.sum(values, axis=0, where=where), where.sum(axis=0))


def root_mean_squares(values: Array, where: Array) -> Array:
    """Of each column, even where the squares would overflow or underflow."""
    size = np.max(np.abs(values), axis=0, where=where & np.isfinite(values), initial=1e-300)
    return size * np.sqrt(column_means((np.where(where, values, 0.0) / size) ** 2, where))


def column_spreads(values: Array) -> Array:
    """Standard deviations that pass over gaps, and are exactly 0 for a constant."""
    seen = ~np.isnan(values)
    shifted = values - np.fmin.reduce(values)
    return root_mean_squares(shifted - column_means(shifted, seen), seen)


def score_table(cells: Cells, totals: Array, names: Sequence[str], spread: Array) -> pd.DataFrame:
    """`totals` are the sums of the scoring rules, and `spread` is that of the training runs."""
    tested = cells.tested
    runs, rmse = tested.sum(axis=0), root_mean_squares(cells.residuals, tested)
    own = column_spreads(np.where(tested, cells.actual, np.nan))
    spread = np.where((runs >= _RUNS_FOR_A_SPREAD) & (own > 0), own, np.fmax(own, spread))
    columns = {
        "runs": runs,
        "q2": 1 - ratio(rmse, own) ** 2,
        "rmse": rmse,
        "nrmse": ratio(rmse, spread),
        "mae": column_means(np.abs(cells.residuals), tested),
        "bias": -column_means(cells.residuals, tested),
        "coverage": column_means(cells.covered, tested),
        "interval_length": column_means(cells.upper - cells.lower, tested),
        **dict(zip(scoring.RULES, ratio(totals, runs), strict=True)),
    }
    return pd.DataFrame(columns, pd.Index(names, name="output"))
