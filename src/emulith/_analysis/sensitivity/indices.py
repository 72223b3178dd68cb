"""Which inputs an output's variance comes from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from emulith._analysis.crashes import fails_in_a_region, failure_notes
from emulith._analysis.design.dependence import input_law
from emulith._analysis.design.distributions import Distributions, InputLaw, input_lines
from emulith._analysis.design.joint import Draws
from emulith._analysis.sensitivity.effects import MainEffects
from emulith._analysis.sensitivity.pick_freeze import PickFreeze, Variances
from emulith._analysis.sensitivity.propagation import as_json
from emulith._analysis.sensitivity.shapley import Permutations
from emulith._arrays import Array
from emulith._emulator.emulator import Emulator, Fit, fit_of
from emulith._emulator.prediction import require_probability
from emulith._emulator.recipe import require_count
from emulith._errors import InputError, listing, require_choice, warn
from emulith._notebook import Displayed
from emulith._progress import shows_progress
from emulith._tables.datasets import to_dataset
from emulith._tables.grids import Grids
from emulith._tables.outputs import Outputs
from emulith._wording import one_line, paragraph

Interval = tuple[pd.DataFrame, pd.DataFrame]
_COLUMNS = [
    kind + end for kind in ("first", "total", "shapley") for end in ("", "_lower", "_upper")
]
_WEIGHTS = {"equal": "each counting equally", "variance": "each weighted by its variance"}
_ROUNDING = 1e-13
_MOST_OUTPUTS = 8
"""A printed result of more outputs shows only their aggregate."""
_LEAST_DRAWS = 16
_VAGUE = 0.25
"""A note says so when the emulator's error has this share of an output's variance."""
_DEPENDENT = (
    "The inputs are dependent, so go by the Shapley effects, which sum to 1. A first-order index "
    "includes what an input says of the others, and a total index is only what they cannot say."
)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Displayed):
    """Sobol indices and Shapley effects. Frames have a row per input and a column per output."""

    first: pd.DataFrame
    """The share of an output's variance that an input explains alone."""
    total: pd.DataFrame
    """The share in which it has any part, interactions included."""
    first_interval: Interval
    """Lower and upper ends, from the emulator's uncertainty and the Monte Carlo error together."""
    total_interval: Interval
    shapley: pd.DataFrame | None
    """For dependent inputs, each one's fair share of the variance. Otherwise None."""
    shapley_interval: Interval | None
    aggregate: pd.DataFrame
    """Over the outputs: `first`, `total` and any `shapley`, each with `_lower` and `_upper`."""
    level: float
    weights: str
    distributions: dict[str, str]
    """How each input varies, in words."""
    notes: tuple[str, ...]
    _effects: MainEffects
    _grids: Grids

    @property
    def _frames(self) -> dict[str, pd.DataFrame]:
        frames = [self.first, *self.first_interval, self.total, *self.total_interval]
        if self.shapley is not None and self.shapley_interval is not None:
            frames += [self.shapley, *self.shapley_interval]
        return dict(zip(_COLUMNS, frames, strict=False))

    def table(self, output: str) -> pd.DataFrame:
        """One output's indices and intervals, with the columns of `aggregate`."""
        position = self._effects.posterior.outputs.position(output)
        return pd.DataFrame({c: f.iloc[:, position] for c, f in self._frames.items()})

    def main_effects(self, output: str) -> pd.DataFrame:
        """An output's mean over the other inputs, along each input that varies.

        The columns are `input`, its `value` or level, `mean`, `lower` and `upper`.
        """
        outputs = self._effects.posterior.outputs
        position = outputs.position(output)
        if outputs.names[position] in outputs.hopeless:
            raise InputError(f"Output {output!r} had too few values to emulate.")
        return self._effects.frame(position)

    def to_xarray(self) -> Any:
        """An xarray Dataset with NAME_first, NAME_total and the ends of their intervals, along
        `input` and each variable's own dimensions."""
        layers = {name: frame.to_numpy() for name, frame in self._frames.items()}
        inputs = self.first.index.rename("input")
        return to_dataset(self._grids, layers, rows=inputs, attrs={"interval_level": self.level})

    def to_dict(self) -> dict[str, Any]:
        """The indices by output and then by input, as strict JSON."""
        return {name: as_json(frame) for name, frame in self._frames.items()} | {
            "aggregate": as_json(self.aggregate),
            "level": self.level,
            "weights": self.weights,
            "distributions": dict(self.distributions),
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        names = list(self.first.columns)
        title = "Sobol indices" if self.shapley is None else "Shapley effects and Sobol indices"
        sections = [f"{title}, with {100 * self.level:g}% intervals"]
        if len(names) > 1:
            heading = f"All {len(names):,} outputs, {_WEIGHTS[self.weights]}"
            sections.append(_as_text(heading, self.aggregate))
        if len(names) <= _MOST_OUTPUTS:
            sections += [_as_text(one_line(name), self.table(name)) for name in names]
        return "\n\n".join(
            [*sections, input_lines(self.distributions), *map(paragraph, self.notes)]
        )


def layout_of(result: Sensitivity) -> Grids:
    return result._grids


def _as_text(heading: str, table: pd.DataFrame) -> str:
    if table.isna().any(axis=None):
        return f"{heading}\n  not known"
    table = table.rename(index=one_line)
    width = max(map(len, table.index))
    kinds = [kind for kind in ("shapley", "first", "total") if kind in table]
    lines = [heading, f"  {'':<{width}}  {''.join(f'{kind:<24}' for kind in kinds)}".rstrip()]
    order = "shapley" if "shapley" in table else "total"
    for name, row in table.sort_values(order, ascending=False, kind="stable").iterrows():
        cells = [
            f"{row[k]:.3f} ({row[k + '_lower']:.3f} to {row[k + '_upper']:.3f})" for k in kinds
        ]
        lines.append(f"  {name:<{width}}  {'  '.join(cells)}")
    return "\n".join(lines)


@shows_progress("Sensitivity")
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
    For dependent inputs, their Shapley effects too.

    Args:
        emulator: any emulator.
        distributions: by input name, a frozen `scipy.stats` distribution, a range `(low, high)`,
            a list of levels, their probabilities as a mapping, or a fixed value. Other inputs are
            uniform over the range, or the levels, of the runs. They are independent, except
            those in a table of draws or a multivariate distribution, which can be given in place
            of the mapping, or in it under a tuple of names.
        samples: rows of the quasi-Monte Carlo design, best a power of two. Each costs two
            predictions, and one more for every input, or three more if any are dependent.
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
    law = input_law(fit, distributions, "distributions")
    if not law.varying:
        raise InputError("Every input is fixed, so there is no variance to share. Let one vary.")
    law.warn_if_outside()
    if any(table.rows < _LEAST_DRAWS for table in law.tables):
        raise InputError(f"Shapley effects need a table of at least {_LEAST_DRAWS} draws.")
    method = Permutations if law.joints else PickFreeze
    estimator = method(fit.bulk_posterior, law, np.random.default_rng(seed))
    variances = estimator.variances(samples)
    sd = variances.unit * np.sqrt(np.maximum(variances.estimate[0], 0))
    varies = sd > _ROUNDING * np.abs(variances.mean)
    unexplained = np.where(varies, variances.error / np.maximum(variances.estimate[0], 1e-200), 0)
    angles = _misfit_angles(fit, unexplained, variances.kurtosis, level)
    bias = _neighbour_bias(estimator, variances, varies, samples)
    shares = _output_weights(sd, varies, weights)
    each, overall = _tables(variances, varies, shares, law, (angles, bias), level)
    frames = [
        pd.DataFrame(values, list(emulator.inputs), list(emulator.outputs)) for values in each
    ]
    crashes = []
    if fails_in_a_region(fit):
        sample = law.points(np.random.default_rng(seed).random((4096, len(law.varying))))
        crashes = failure_notes(fit, sample, "the inputs' distribution")
    return Sensitivity(
        first=frames[0],
        total=frames[3],
        first_interval=(frames[1], frames[2]),
        total_interval=(frames[4], frames[5]),
        shapley=frames[6] if law.joints else None,
        shapley_interval=(frames[7], frames[8]) if law.joints else None,
        aggregate=pd.DataFrame(overall.T, list(emulator.inputs), _COLUMNS[: len(overall)]),
        level=float(level),
        weights=weights,
        distributions=law.descriptions(),
        notes=(*_notes(law, fit.outputs, varies, unexplained, bias), *crashes),
        _effects=MainEffects(fit.bulk_posterior, law, variances.mean, level, seed),
        _grids=fit.grids,
    )


def _misfit_angles(fit: Fit, unexplained: Array, kurtosis: Array, level: float) -> Array:
    """How far each output's intervals must widen, on the scale `arcsin(sqrt(index))`.

    An index is the squared sine of the angle between the output and a space of functions. An error
    with a share r of the variance turns the output by up to about `sqrt(r)`. Posterior draws trust
    the fitted kernel, by which the error is mostly rough and turns it little. Without that trust,
    n runs rule out only a correlation of error and output above about `z sqrt(kurtosis / n)`.
    """
    runs = 1 if fit.training is None else np.sum(~np.isnan(fit.training.runs.values), axis=0)
    correlation = ndtri((1 + level) / 2) * np.sqrt(np.nan_to_num(kurtosis) / np.maximum(runs, 1))
    return np.sqrt(unexplained) * np.minimum(correlation, 1)


def _neighbour_bias(
    estimator: PickFreeze, variances: Variances, varies: Array, samples: int
) -> Array:
    """How far each index moves, beyond chance, when neighbours come from a thinner table."""
    law = estimator.law
    fine = _indices(variances.replicates, varies, law)
    if not (isinstance(estimator, Permutations) and any(isinstance(j, Draws) for j in law.joints)):
        return np.zeros(fine.shape[1:])
    coarse = _indices(estimator.thinned(samples), varies, law)
    error = np.sqrt((fine.var(axis=0, ddof=1) + coarse.var(axis=0, ddof=1)) / len(fine))
    change = np.abs(fine.mean(axis=0) - coarse.mean(axis=0))
    return np.where(change > 3 * error, change, 0)


def _output_weights(sd: Array, varies: Array, weights: str) -> Array:
    shares = varies.astype(float)
    if varies.any():
        shares[varies] = (sd[varies] / sd[varies].max()) ** 2 if weights == "variance" else 1
        shares /= shares.sum()
    return shares


def _tables(
    variances: Variances,
    varies: Array,
    shares: Array,
    law: InputLaw,
    margins: tuple[Array, Array],
    level: float,
) -> tuple[Array, Array]:
    """The columns for each output, (columns, inputs, outputs), and over all, (columns, inputs)."""
    estimate, draws = (_indices(v, varies, law) for v in (variances.estimate, variances.draws))
    (angles, bias), each = margins, np.zeros((3 * len(estimate), len(law.inputs), len(varies)))
    overall = np.zeros(each.shape[:2])
    each[:, law.varying] = _with_intervals(estimate, draws, angles, bias, level)
    overall[:, law.varying] = _with_intervals(
        estimate @ shares, draws @ shares, np.sqrt(angles**2 @ shares), bias @ shares, level
    )
    each[..., np.isnan(variances.mean)] = np.nan
    return each, overall


def _indices(variances: Array, varies: Array, law: InputLaw) -> Array:
    """Each kind of index, (..., kinds, varying inputs, outputs), kept to what can be."""
    ratios = np.where(varies, variances[..., 1:, :] / np.maximum(variances[..., :1, :], 1e-200), 0)
    indices = np.clip(ratios, 0, 1).reshape(*ratios.shape[:-2], -1, len(law.varying), len(varies))
    if len(law.varying) == 1:
        return np.broadcast_to(varies.astype(float), indices.shape)
    if law.joints:
        indices[..., 2, :, :] /= np.maximum(indices[..., 2, :, :].sum(-2, keepdims=True), 1e-200)
    else:
        indices[..., 0, :, :] = indices.min(axis=-3)
    return indices


def _with_intervals(
    estimate: Array, draws: Array, angles: Array, bias: Array, level: float
) -> Array:
    """The median is smoother than any draw, so an interval may need widening to hold its index."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    ends = [estimate]
    for sign, pick, end in ((-1, np.minimum, lower), (1, np.maximum, upper)):
        turned = np.arcsin(np.sqrt(np.clip(pick(end, estimate) + sign * bias, 0, 1)))
        turned += sign * angles * (estimate.shape[1] > 1)
        ends.append(pick(np.sin(np.clip(turned, 0, np.pi / 2)) ** 2, estimate))
    return np.stack(ends, axis=1).reshape(-1, *estimate.shape[1:])


def _notes(
    law: InputLaw, outputs: Outputs, varies: Array, unexplained: Array, bias: Array
) -> tuple[str, ...]:
    notes, names = [*law.notes, *[_DEPENDENT] * bool(law.joints)], np.array(outputs.names)
    if flat := [name for name in names[~varies] if name not in outputs.hopeless]:
        notes.append(f"Constant, so with indices of 0 and not in the aggregate: {listing(flat)}.")
    if vague := list(names[unexplained > _VAGUE]):
        notes.append(
            f"The emulator's error is large beside the variance of {listing(vague)}, so go by the "
            "intervals, and add runs."
        )
    if bias.max() > 0.01:
        notes.append(
            "The draws are too few to show fully how the inputs depend on one another. With a "
            f"quarter of them an index moves by {bias.max():.2f}, so its interval is wider."
        )
    if outputs.hopeless:
        notes.append(f"Indices are NaN for want of values: {listing(outputs.hopeless)}.")
        warn(notes[-1])
    return tuple(notes)
