"""The distribution of the outputs when the inputs are uncertain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emulith._analysis.design.distributions import Distributions, InputLaw, input_lines
from emulith._analysis.design.first import sobol
from emulith._analysis.wording import one_line, strict_json
from emulith._arrays import Array, chunks
from emulith._emulator.emulator import Emulator, fit_of
from emulith._emulator.marginals import Marginals
from emulith._emulator.prediction import require_probability
from emulith._emulator.recipe import require_count
from emulith._errors import InputError, listing, warn
from emulith._limits import require_memory
from emulith._tables.outputs import Outputs
from emulith.kernels._parameters import is_number

Threshold = float | Mapping[str, float] | None


@dataclass(frozen=True, eq=False, repr=False)
class Propagation:
    """Each output's distribution, from the inputs' uncertainty and the emulator's together."""

    mean: pd.Series
    sd: pd.Series
    emulator_sd: pd.Series
    """The part of `sd` that knowing the inputs would not remove. The two parts add in squares."""
    quantiles: pd.DataFrame
    """A row per output and a column per probability."""
    threshold: pd.Series
    """For the outputs that were given one."""
    exceedance: pd.Series
    """The chance that each of those is above its threshold."""
    distributions: dict[str, str]
    """How each input varies, in words."""
    _draws: pd.DataFrame
    """Each column follows its output's distribution. The rows are not joint draws."""

    def to_frame(self) -> pd.DataFrame:
        """A row per output."""
        columns = {"mean": self.mean, "sd": self.sd, "emulator_sd": self.emulator_sd}
        columns |= {f"{100 * float(p):g}%": self.quantiles[p] for p in self.quantiles.columns}
        if len(self.threshold):
            columns |= {"threshold": self.threshold, "exceedance": self.exceedance}
        return pd.DataFrame(columns, index=self.mean.index)

    def to_dict(self) -> dict[str, Any]:
        """Each quantity by output, as strict JSON."""
        names = ("mean", "sd", "emulator_sd", "quantiles", "threshold", "exceedance")
        quantities = {name: as_json(getattr(self, name)) for name in names}
        return quantities | {"distributions": dict(self.distributions)}

    def __repr__(self) -> str:
        return f"<Propagation to {len(self.mean)} outputs>"

    def __str__(self) -> str:
        table = (
            self.to_frame()
            .rename(index=one_line)
            .to_string(float_format="{:.4g}".format, na_rep="-", max_rows=24)
        )
        return f"Outputs under uncertain inputs\n\n{table}\n\n{input_lines(self.distributions)}"


def propagate(
    emulator: Emulator,
    distributions: Distributions = None,
    *,
    threshold: Threshold = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    samples: int = 8192,
    noise: bool = False,
    seed: int = 0,
) -> Propagation:
    """The mean, spread and quantiles of every output when the inputs are uncertain.

    Args:
        emulator: any emulator.
        distributions: how the inputs vary, as for `sensitivity`.
        threshold: one for all outputs, or some by name. The result has the chance of passing it.
        quantiles: the probabilities at which to report quantiles.
        samples: quasi-Monte Carlo points, best a power of two. A chance below about
            `10 / samples` rests on too few of them to trust.
        noise: include the noise of a new run.
        seed: the same seed gives the same result.
    """
    fit = fit_of(emulator, "propagate")
    require_count("samples", samples, least=64)
    require_count("seed", seed, least=0)
    outputs, names = fit.outputs, list(emulator.outputs)
    wanted = [require_probability("A quantile", p) for p in np.atleast_1d(quantiles).tolist()]
    limits = _thresholds(threshold, outputs)
    law = InputLaw.of(fit.inputs, distributions, "distributions")
    law.warn_if_outside()
    if outputs.hopeless:
        warn(f"Results are NaN for want of values: {listing(outputs.hopeless)}.")
    require_memory(5 * samples * len(names), "Propagating so many samples", "Ask for fewer.")
    unit = sobol(samples, len(law.varying) + 1, np.random.default_rng(seed))
    points, (means, sds, draws) = law.points(unit[:, 1:]), np.empty((3, samples, len(names)))
    above, given = np.zeros(len(names)), ~np.isnan(limits)
    posterior = fit.bulk_posterior
    for piece in chunks(samples, len(names), cells=3_000_000):
        marginals = posterior.marginals(points[:, piece], noise)
        means[piece], sds[piece] = marginals.moments
        draws[piece] = _at_probabilities(marginals, unit[piece, :1])
        if given.any():
            above += _chance_above(marginals, limits).sum(axis=0)
    mean, own = means.mean(axis=0), _root_mean_square(sds)
    return Propagation(
        mean=pd.Series(mean, names),
        sd=pd.Series(np.hypot(_root_mean_square(means - mean), own), names),
        emulator_sd=pd.Series(own, names),
        quantiles=pd.DataFrame(np.quantile(draws, wanted, axis=0).T, names, wanted),
        threshold=pd.Series(limits, names)[given],
        exceedance=pd.Series(above / samples, names)[given],
        distributions=law.descriptions(),
        _draws=pd.DataFrame(draws, columns=names, copy=True),
    )


def draws_of(result: Propagation) -> pd.DataFrame:
    """For histograms: a column for each output that follows its distribution."""
    return result._draws


def as_json(values: pd.Series | pd.DataFrame) -> dict[str, Any]:
    """By label, columns outermost, with null for a number that does not exist."""
    if isinstance(values, pd.DataFrame):
        return {str(name): as_json(column) for name, column in values.items()}
    return strict_json(dict(zip(map(str, values.index), values.tolist(), strict=True)))


def _thresholds(threshold: Threshold, outputs: Outputs) -> Array:
    """One for each output, NaN where there is none."""
    limits = np.full(len(outputs), np.nan)
    if threshold is None:
        return limits
    named: Any = (
        threshold if hasattr(threshold, "items") else dict.fromkeys(outputs.names, threshold)
    )
    for name, value in named.items():
        if not (is_number(value) and np.isfinite(value)):
            raise InputError(
                f"threshold must be a finite number, or such numbers by output name, not {value!r}."
            )
        limits[outputs.position(name)] = value
    return limits


def _at_probabilities(marginals: Marginals, probabilities: Array) -> Array:
    """Each point's quantiles at a probability of its own, inverting each distinct t only once."""
    distinct, which = np.unique(marginals.dof, return_inverse=True)
    plain = Outputs(("",) * len(distinct), np.zeros(len(distinct)), np.ones(len(distinct)))
    standard = Marginals(plain, plain.centre, plain.scale, distinct)
    scores = standard.quantile(np.clip(probabilities, 1e-12, 1 - 1e-12))  # type: ignore[arg-type]
    return marginals.outputs.inverse(marginals.centre + marginals.width * scores[:, which])


def _chance_above(marginals: Marginals, limits: Array) -> Array:
    certain = marginals.width == 0
    return np.where(certain, marginals.moments[0] > limits, 1 - marginals.cdf(limits))


def _root_mean_square(values: Array) -> Array:
    size = np.maximum(np.abs(values).max(axis=0), 1e-300)  # Keeps the squares in range.
    return size * np.sqrt(np.mean((values / size) ** 2, axis=0))
