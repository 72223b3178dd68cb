"""What an optimisation found."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emulith._analysis.optimisation.goal import Goal, Limit
from emulith._analysis.wording import aligned, counted, one_line, paragraph, percent, strict_json
from emulith._arrays import Array, evenly_spread
from emulith._emulator.emulator import Fit
from emulith._emulator.marginals import Marginals
from emulith._emulator.prediction import FAILURE_COLUMN, Prediction
from emulith._errors import listing

LIMITS_COLUMN = "limits_probability"
_MOST_PRINTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best inputs by an emulator. Get one from `optimise`."""

    goal: str
    """What was asked for, in words."""
    objectives: tuple[str, ...]
    points: pd.DataFrame
    """A column per input. With one objective, the best point and then some that are nearly as
    good. With several, the Pareto set, from the best in the first objective on."""
    predictions: pd.DataFrame
    """A row per point: NAME_mean, _sd, _lower and _upper of a run there, for the objectives and the
    outputs with limits. Where they apply, limits_probability and failure_probability follow."""
    ranges: dict[str, Any]
    """By input, over all that is nearly as good or on the Pareto set: `(low, high)`, or a list of
    levels. Not every combination of these is as good."""
    feasible: bool
    """Whether the limits are kept. If not, the one point is the nearest to keeping them."""
    tolerance: float | None
    """How much worse than the best counted as nearly as good. None for a Pareto set."""
    probability: float
    level: float
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """`points` beside `predictions`."""
        return pd.concat([self.points, self.predictions], axis=1)

    def to_dict(self) -> dict[str, Any]:
        """Everything as strict JSON."""
        tables = {
            n: getattr(self, n).astype(object).to_dict("records") for n in ("points", "predictions")
        }
        return strict_json(vars(self) | tables)

    def __repr__(self) -> str:
        return f"<Optimum: {one_line(self.goal)}>"

    def __str__(self) -> str:
        pareto = self.feasible and len(self.objectives) > 1
        heading = f"{'Pareto set' if pareto else 'Optimum'}: {one_line(self.goal)}"
        sections = [heading, *(self._pareto_text() if pareto else self._best_text())]
        return "\n\n".join([*sections, *map(paragraph, self.notes)])

    def _best_text(self) -> Iterable[str]:
        inputs = {"best" if self.feasible else "nearest": self.points.iloc[0].map(_cell)}
        if self.tolerance is not None:
            inputs[f"within {self.tolerance:.3g} of it"] = pd.Series(self.ranges).map(_extent)
        yield aligned(pd.DataFrame(inputs).rename_axis("input"))
        row = self.predictions.iloc[0]
        names = [name.removesuffix("_mean") for name in row.index if name.endswith("_mean")]
        intervals = [_extent((row[f"{name}_lower"], row[f"{name}_upper"])) for name in names]
        means = [_cell(row[f"{name}_mean"]) for name in names]
        table = {"mean": means, f"{percent(self.level)} interval": intervals}
        yield aligned(pd.DataFrame(table, pd.Index(names, name="output")))
        chances = {
            LIMITS_COLUMN: "A run there keeps the limits with a chance of at least {:.1%}.",
            FAILURE_COLUMN: "Its chance of failing is {:.1%}.",
        }
        if said := [text.format(row[name]) for name, text in chances.items() if name in row]:
            yield paragraph(" ".join(said))

    def _pareto_text(self) -> Iterable[str]:
        table = pd.concat(
            [self.points, self.predictions[[f"{n}_mean" for n in self.objectives]]], axis=1
        )
        rows = evenly_spread(np.arange(len(table)), _MOST_PRINTED)
        yield aligned(table.iloc[rows].astype(object).map(_cell).rename_axis("point"))
        yield f"That shows {len(rows)} of {counted(len(table), 'point')}."


def _cell(value: object) -> str:
    if pd.isna(value):
        return "inactive"
    return f"{value:.5g}" if isinstance(value, float) else one_line(str(value))


def _extent(values: tuple[float, float] | list[str]) -> str:
    if isinstance(values, list):
        return listing(values) or "inactive"
    return " to ".join(dict.fromkeys(_cell(value) for value in values))


def near_ranges(points: pd.DataFrame) -> dict[str, Any]:
    ranges: dict[str, Any] = {}
    for name, cells in points.items():
        if isinstance(cells.dtype, pd.CategoricalDtype):
            ranges[str(name)] = list(cells.cat.remove_unused_categories().cat.categories)
        else:
            ranges[str(name)] = float(cells.min()), float(cells.max())
    return ranges


def chance_within(marginals: Marginals, limits: Iterable[Limit]) -> Array:
    """A lower bound on the chance of keeping all the limits, (points,)."""
    broken = np.zeros(len(marginals.centre))
    for output, sign, value in limits:
        below = marginals.chance_below(output, marginals.outputs.limit(output, value, sign))
        broken += 1 - below if sign > 0 else below
    return np.maximum(1 - broken, 0)


def prediction_table(fit: Fit, goal: Goal, points: Array, level: float) -> pd.DataFrame:
    names = [fit.outputs.names[i] for i in goal.used]
    columns = [f"{name}_{end}" for name in names for end in ("mean", "sd", "lower", "upper")]
    table = Prediction(fit.posterior, points, True).to_frame(level)[columns].copy()
    if goal.limits:
        table[LIMITS_COLUMN] = chance_within(fit.posterior.marginals(points, True), goal.limits)
    if fit.failures is not None and fit.failures.rate:
        table[FAILURE_COLUMN] = fit.failures.probability(points)
    return table
