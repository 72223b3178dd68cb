"""Which inputs an output's variance comes from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emulith._analysis.design.distributions import Distributions, InputLaw, input_lines
from emulith._analysis.sensitivity.effects import MainEffects
from emulith._analysis.sensitivity.pick_freeze import PickFreeze, Variances
from emulith._analysis.sensitivity.propagation import as_json
from emulith._analysis.wording import one_line
from emulith._arrays import Array
from emulith._emulator.emulator import Emulator, fit_of
from emulith._emulator.prediction import require_probability
from emulith._emulator.recipe import require_count
from emulith._errors import InputError, listing, require_choice, warn
from emulith._tables.outputs import Outputs

Interval = tuple[pd.DataFrame, pd.DataFrame]
_COLUMNS = ("first", "first_lower", "first_upper", "total", "total_lower", "total_upper")
_WEIGHTS = {"equal": "each counting equally", "variance": "each weighted by its variance"}
_ROUNDING = 1e-13
_MOST_OUTPUTS = 8
"""A printed result of more outputs shows only their aggregate."""


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Sobol indices. The frames have a row per input and a column per output."""

    first: pd.DataFrame
    """The share of an output's variance that an input explains alone."""
    total: pd.DataFrame
    """The share in which it has any part, interactions included."""
    first_interval: Interval
    """Lower and upper ends, from the emulator's uncertainty and the Monte Carlo error together."""
    total_interval: Interval
    aggregate: pd.DataFrame
    """Over the outputs: `first` and `total` for each input, each with `_lower` and `_upper`."""
    level: float
    weights: str
    distributions: dict[str, str]
    """How each input varies, in words."""
    notes: tuple[str, ...]
    _effects: MainEffects

    def table(self, output: str) -> pd.DataFrame:
        """One output's indices and intervals, with the columns of `aggregate`."""
        position = self._effects.posterior.outputs.position(output)
        frames = (self.first, *self.first_interval, self.total, *self.total_interval)
        return pd.DataFrame({c: f.iloc[:, position] for c, f in zip(_COLUMNS, frames, strict=True)})

    def main_effects(self, output: str) -> pd.DataFrame:
        """An output's mean over the other inputs, along each input that varies.

        The columns are `input`, its `value` or level, `mean`, `lower` and `upper`.
        """
        outputs = self._effects.posterior.outputs
        position = outputs.position(output)
        if outputs.names[position] in outputs.hopeless:
            raise InputError(f"Output {output!r} had too few values to emulate.")
        return self._effects.frame(position)

    def to_dict(self) -> dict[str, Any]:
        """The indices by output and then by input, as strict JSON."""
        frames = (self.first, *self.first_interval, self.total, *self.total_interval)
        return {name: as_json(frame) for name, frame in zip(_COLUMNS, frames, strict=True)} | {
            "aggregate": as_json(self.aggregate),
            "level": self.level,
            "weights": self.weights,
            "distributions": dict(self.distributions),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        return f"<Sensitivity of {self.first.shape[1]} outputs to {len(self.first)} inputs>"

    def __str__(self) -> str:
        names = list(self.first.columns)
        sections = [f"Sobol indices, with {100 * self.level:g}% intervals"]
        if len(names) > 1:
            heading = f"All {len(names):,} outputs, {_WEIGHTS[self.weights]}"
            sections.append(_as_text(heading, self.aggregate))
        if len(names) <= _MOST_OUTPUTS:
            sections += [_as_text(one_line(name), self.table(name)) for name in names]
        return "\n\n".join([*sections, input_lines(self.distributions), *self.notes])


def _as_text(heading: str, table: pd.DataFrame) -> str:
    if table.isna().any(axis=None):
        return f"{heading}\n  not known"
    table = table.rename(index=one_line)
    width = max(map(len, table.index))
    lines = [heading, f"  {'':<{width}}  {'first':<22}  total"]
    for name, row in table.sort_values("total", ascending=False, kind="stable").iterrows():
        cells = "{:.3f} ({:.3f} to {:.3f})  {:.3f} ({:.3f} to {:.3f})".format(*row)
        lines.append(f"  {name:<{width}}  {cells}")
    return "\n".join(lines)


def sensitivity(
    emulator: Emulator,
    distributions: Distributions = None,
    *,
    samples: int = 8192,
    level: float = 0.95,
    weights: str = "equal",
    seed: int = 0,
) -> Sensitivity:
    """First-order and total Sobol indices of every output, without noise and in its own units.

    Args:
        emulator: any emulator.
        distributions: by input name, a frozen `scipy.stats` distribution, a range `(low, high)`,
            a list of levels, their probabilities as a mapping, or a fixed value. Other inputs are
            uniform over the range, or the levels, of the runs. All are independent.
        samples: rows of the quasi-Monte Carlo design, best a power of two. Each costs two
            predictions, and one more for every input.
        level: of the intervals.
        weights: how outputs count in the aggregate. "equal" suits outputs in different units.
            "variance" gives the shares of their summed variance, which suits a field.
        seed: the same seed gives the same result.
    """
    fit = fit_of(emulator, "sensitivity")
    require_count("samples", samples, least=64)
    require_count("seed", seed, least=0)
    require_probability("level", level)
    require_choice("weights", weights, _WEIGHTS)
    law = InputLaw.of(fit.inputs, distributions, "distributions")
    if not law.varying:
        raise InputError("Every input is fixed, so there is no variance to share. Let one vary.")
    law.warn_if_outside()
    posterior = fit.bulk_posterior
    variances = PickFreeze(posterior, law, np.random.default_rng(seed)).variances(samples)
    sd = variances.unit * np.sqrt(np.maximum(variances.estimate[0], 0))
    varies = sd > _ROUNDING * np.abs(variances.mean)
    each, overall = _tables(variances, varies, _output_weights(sd, varies, weights), law, level)
    frames = [
        pd.DataFrame(values, list(emulator.inputs), list(emulator.outputs)) for values in each
    ]
    return Sensitivity(
        first=frames[0],
        total=frames[3],
        first_interval=(frames[1], frames[2]),
        total_interval=(frames[4], frames[5]),
        aggregate=pd.DataFrame(overall.T, list(emulator.inputs), list(_COLUMNS)),
        level=float(level),
        weights=weights,
        distributions=law.descriptions(),
        notes=_notes(fit.outputs, varies),
        _effects=MainEffects(posterior, law, variances.mean, level, seed),
    )


def _output_weights(sd: Array, varies: Array, weights: str) -> Array:
    shares = varies.astype(float)
    if varies.any():
        shares[varies] = (sd[varies] / sd[varies].max()) ** 2 if weights == "variance" else 1
        shares /= shares.sum()
    return shares


def _tables(
    variances: Variances, varies: Array, shares: Array, law: InputLaw, level: float
) -> tuple[Array, Array]:
    """The six columns for each output, (6, inputs, outputs), and over them all, (6, inputs)."""
    estimate, draws = _indices(variances.estimate, varies), _indices(variances.draws, varies)
    each = np.zeros((6, len(law.inputs), len(varies)))
    overall = np.zeros(each.shape[:2])
    each[:, law.varying] = _with_intervals(estimate, draws, level)
    overall[:, law.varying] = _with_intervals(estimate @ shares, draws @ shares, level)
    each[..., np.isnan(variances.mean)] = np.nan
    return each, overall


def _indices(variances: Array, varies: Array) -> Array:
    """First-order and total indices, (..., 2, varying inputs, outputs), kept to what can be."""
    ratios = np.where(varies, variances[..., 1:, :] / np.maximum(variances[..., :1, :], 1e-200), 0)
    first, total = np.split(np.clip(ratios, 0, 1), 2, axis=-2)
    if first.shape[-2] == 1:
        first = total = np.broadcast_to(varies.astype(float), first.shape)
    return np.stack([np.minimum(first, total), total], axis=-3)


def _with_intervals(estimate: Array, draws: Array, level: float) -> Array:
    """The median is smoother than any draw, so an interval may need widening to hold its index."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    ends = [estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)]
    return np.stack(ends, axis=1).reshape(6, *estimate.shape[1:])


def _notes(outputs: Outputs, varies: Array) -> tuple[str, ...]:
    notes, hopeless = [], outputs.hopeless
    if flat := [
        n for n, v in zip(outputs.names, varies, strict=True) if not v and n not in hopeless
    ]:
        notes.append(f"Constant, so with indices of 0 and not in the aggregate: {listing(flat)}.")
    if hopeless:
        notes.append(f"Indices are NaN for want of values: {listing(hopeless)}.")
        warn(notes[-1])
    return tuple(notes)
