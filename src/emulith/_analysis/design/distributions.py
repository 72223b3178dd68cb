"""How an emulator's inputs vary, independently of one another, and points that follow that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from emulith._analysis.design.space import as_range, distribution_of, quantiles
from emulith._analysis.wording import distribution_text, one_line
from emulith._arrays import Array
from emulith._errors import InputError, listing, warn
from emulith._tables.ranges import _MARGIN
from emulith._tables.schema import Categorical, Column, Continuous, Inputs
from emulith.kernels._parameters import is_number

Distributions = Mapping[str, Any] | None
"""By input name: a frozen scipy.stats distribution or its description, a range `(low, high)`, a
list of levels or values, their probabilities as a mapping, or one fixed value."""

_TAIL = 0.01
"""So much of a distribution may lie far outside the runs on either side without a warning."""


@dataclass(frozen=True, eq=False)
class Marginal:
    """One input's distribution, in its own units and with codes for levels."""

    description: str
    quantile: Callable[[Array], Array]
    support: Array | None = None
    """The possible values, where they were listed."""

    @property
    def fixed(self) -> bool:
        return self.support is not None and len(self.support) == 1


@dataclass(frozen=True, eq=False)
class InputLaw:
    """The joint distribution of an emulator's inputs."""

    inputs: Inputs
    marginals: tuple[Marginal, ...]

    @classmethod
    def of(cls, inputs: Inputs, given: Distributions, what: str) -> "InputLaw":
        """An input that is not named is uniform over the range, or the levels, of the runs."""
        if given is not None and not isinstance(given, Mapping):
            raise InputError(
                f"{what} must map input names to how they vary, as in {{'x': (0, 1)}}."
            )
        named = {inputs.position(name): form for name, form in (given or {}).items()}
        if len(named) < len(given or {}):
            raise InputError(f"{what} names one input twice, in different spellings.")
        return cls(inputs, tuple(_marginal(c, named.get(i)) for i, c in enumerate(inputs)))

    @cached_property
    def varying(self) -> list[int]:
        """The inputs that are not fixed, in an order that does not depend on the table's."""
        return [i for i in self.inputs.neutral_order if not self.marginals[i].fixed]

    def descriptions(self) -> dict[str, str]:
        return {c.name: m.description for c, m in zip(self.inputs, self.marginals, strict=True)}

    def settings(self, unit: Array) -> Array:
        """From (points, varying inputs) in the unit cube to (inputs, points) in their units."""
        fractions = np.full((len(self.inputs), len(unit)), 0.5)
        fractions[self.varying] = unit.T
        rows = [m.quantile(row) for m, row in zip(self.marginals, fractions, strict=True)]
        return np.array(rows, dtype=float)

    def points(self, unit: Array) -> Array:
        """As `settings`, but encoded."""
        return encoded(self.inputs, self.settings(unit))

    def warn_if_outside(self) -> None:
        ends = self.points(np.tile([[_TAIL], [1 - _TAIL]], len(self.varying)))
        for i, column in self.inputs.continuous.items():
            if well_outside(column, ends[i]).any():
                warn(
                    f"Input {column.name!r} is {self.marginals[i].description}, which reaches well "
                    f"outside its training range of {column.low:g} to {column.high:g}."
                )


def encoded(inputs: Inputs, settings: Array) -> Array:
    """From (inputs, points) in the user's units, with codes for levels, to encoded points."""
    origin, span = inputs.scaling
    return (settings - origin) / span


def input_lines(descriptions: Mapping[str, str]) -> str:
    """How each input varies, as the last paragraph of a printed result."""
    width = max(len(one_line(name)) for name in descriptions)
    lines = [f"  {one_line(name):<{width}}  {text}" for name, text in descriptions.items()]
    return "\n".join(["The inputs vary independently:", *lines])


def well_outside(column: Continuous, values: Array) -> Array:
    """Which encoded values lie far enough from the training range for a prediction to warn."""
    middle, reach = (0, 1e-9) if column.constant else (0.5, 0.5 + _MARGIN)
    return np.abs(values - middle) > reach


def _marginal(column: Column, form: Any) -> Marginal:
    if isinstance(form, pd.CategoricalDtype):
        form = list(form.categories)
    if isinstance(column, Categorical):
        return _over_levels(column, form)
    if form is None:
        form = column.low if column.constant else (column.low, column.high)
    if isinstance(form, tuple) or (isinstance(form, list | np.ndarray) and len(form) == 2):
        low, high = as_range(column.name, tuple(form))
        return Marginal(f"uniform from {low:.4g} to {high:.4g}", partial(_between, low, high))
    weighted = isinstance(form, Mapping | pd.Series) and "dist" not in form
    if weighted or is_number(form) or isinstance(form, list | range | np.ndarray):
        return _listed(column, form)
    distribution = distribution_of(column.name, form)
    return Marginal(distribution_text(distribution), partial(quantiles, distribution))


def _between(low: float, high: float, fractions: Array) -> Array:
    return np.interp(fractions, [0, 1], [low, high])


def _over_levels(column: Categorical, form: Any) -> Marginal:
    if hasattr(form, "ppf"):
        raise InputError(
            f"Input {column.name!r} has levels, so it takes no scipy.stats distribution. "
            "Give one level, a list of them, or a mapping from levels to probabilities."
        )
    if form is None:
        form = [level for level, runs in zip(column.levels, column.counts, strict=True) if runs]
    return _listed(column, form)


def _listed(column: Column, form: Any) -> Marginal:
    if hasattr(form, "items"):
        pairs = list(form.items())
    else:
        pairs = [(value, 1) for value in (form if np.ndim(form) == 1 else [form])]
    shares = np.array([share if is_number(share) else np.nan for _, share in pairs], dtype=float)
    if not (np.isfinite(shares).all() and shares.any() and shares.min() >= 0):
        raise InputError(
            f"Input {column.name!r} needs at least one value with a positive probability, and "
            "every probability must be a number that is not negative."
        )
    values = np.array([_setting(column, value) for value, _ in pairs])
    support, which = np.unique(values[shares > 0], return_inverse=True)
    shares = np.bincount(which, shares[shares > 0]) / shares.sum()
    edges = np.cumsum(shares)[:-1]
    return Marginal(
        _describe(column, support, shares),
        partial(_choose, support, edges),
        support,
    )


def _choose(support: Array, edges: Array, fractions: Array) -> Array:
    return support[np.searchsorted(edges, fractions, side="right")]


def _setting(column: Column, value: Any) -> float:
    if isinstance(column, Categorical):
        return float(column.code(value))
    if not (is_number(value) and np.isfinite(value)):
        raise InputError(f"Input {column.name!r} is numeric, so it cannot be {value!r}.")
    return float(value)


def _describe(column: Column, support: Array, shares: Array) -> str:
    names = [
        column.levels[int(value)] if isinstance(column, Categorical) else float(f"{value:.6g}")
        for value in support
    ]
    if len(names) == 1:
        return f"fixed at {listing(names)}"
    if np.allclose(shares, shares[0]):
        return f"equally likely to be {listing(names)}"
    return f"{listing(names)} with probabilities {listing(np.round(shares, 3).tolist())}"
