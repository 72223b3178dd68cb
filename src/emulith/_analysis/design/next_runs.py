"""The next runs: those that take most from the emulator's variance, averaged over the inputs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from emulith._analysis.design.dependence import input_law
from emulith._analysis.design.distributions import Distributions, InputLaw, encoded
from emulith._analysis.design.first import sobol
from emulith._analysis.design.within import Region, restricted, runs_left, spread_out
from emulith._analysis.history import HistoryMatch
from emulith._arrays import Array
from emulith._emulator.emulator import Emulator, Fit, fit_of
from emulith._emulator.recipe import require_count
from emulith._errors import InputError
from emulith._tables.encoding import named_columns
from emulith.structures._model import Model

_CANDIDATES, _REFERENCE_POINTS, _MOST_RUNS = 1024, 1024, 500
_MOST_GROUPS, _MOST_MEMBERS = 8, 8
_WEIGHING_POINTS = 128
_LEAST_NOISE = 1e-6
"""Of a group's mean variance. It keeps rounding error at a known point from passing for a gain."""


def propose(
    emulator: Emulator,
    count: int,
    *,
    inputs: Distributions = None,
    within: Region | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Where to run the simulator next: `count` rows with a column per input, the best first.

    Each run is the candidate that most reduces the predictive variance, averaged over the inputs
    and summed over the standardised outputs, given the runs picked before it.

    `inputs` says where accuracy matters and runs may go, as `distributions` does for
    `sensitivity`. By default that is the range, and the levels, of the runs so far.

    `within` keeps the runs to what is left of the inputs. For a history match they are spread as
    far apart as they can be in the region that is not ruled out, since the next wave's emulator
    is fitted afresh there. For a calibration, or a frame of draws, the variance is averaged over
    the draws. `inputs` then matters only for the other inputs, such as controlled ones.

    The frame's `attrs["variance_left"]` is the share of that variance left after each run, if
    the kernel's parameters stay as they are. `attrs["notes"]` tells of any constraint kept.
    """
    fit = fit_of(emulator, "propose")
    _require_improvable(fit)
    require_count("count", count, least=1)
    require_count("seed", seed, least=0)
    given = inputs if within is None else restricted(fit.inputs, within, inputs)
    law, rng = input_law(fit, given, "inputs", new_runs=True), np.random.default_rng(seed)
    candidates = _candidates(law, count, rng)
    if isinstance(within, HistoryMatch):
        candidates = candidates[
            :, spread_out(fit.inputs, candidates, runs_left(fit, within), count)
        ]
    reference = law.points(sobol(_REFERENCE_POINTS, len(law.varying), rng))
    groups = list(_covariances(fit.model, encoded(law.inputs, candidates), reference, rng))
    picks, left = _pick(groups, count, in_order=isinstance(within, HistoryMatch))
    runs = named_columns(law.inputs, candidates[:, picks])
    runs.attrs["variance_left"] = left
    runs.attrs["notes"] = list(law.notes)
    return runs


def _require_improvable(fit: Fit) -> None:
    if fit.model.chained:
        raise InputError(
            "A linked emulator has no runs of its own to add to. Propose runs for each of the "
            "emulators that it links, update them, and link them again."
        )
    if not len(fit.outputs.modelled):
        raise InputError(
            "No output varies in the runs so far, so they cannot say where to run next. "
            "Spread more runs with em.design."
        )


def _candidates(law: InputLaw, count: int, rng: np.random.Generator) -> Array:
    """Distinct settings, (inputs, candidates)."""
    if count > _MOST_RUNS:
        raise InputError(
            f"A batch has at most {_MOST_RUNS} runs, not {count}. Update the emulator between "
            "smaller batches, or spread so many runs with em.design."
        )
    if not law.varying:
        raise InputError("Every input is fixed, so there is nothing to choose. Let one vary.")
    unit = sobol(max(_CANDIDATES, 4 * count), len(law.varying), rng)
    # An emulator knows least near the edges, which uniform points in many inputs rarely reach.
    joined = {i for joint in law.joints for i in joint.members}
    smooth = [law.marginals[i].support is None and i not in joined for i in law.varying]
    half = len(unit) // 2
    unit[half:, smooth] = np.sin(np.pi / 2 * unit[half:, smooth]) ** 2
    settings = law.settings(unit)
    settings = settings[:, np.sort(np.unique(settings, axis=1, return_index=True)[1])]
    if settings.shape[1] < count:
        raise InputError(
            f"The inputs allow only {settings.shape[1]} different runs, and {count} were asked for."
        )
    return settings


@dataclass
class _Covariance:
    """The posterior covariance of one output, or of a group, as runs are added."""

    among: Array
    """(candidates, candidates)."""
    across: Array
    """(candidates, reference points)."""
    noise: Array
    variance: float
    """The mean over the reference points, before any run is added."""

    def gains(self) -> Array:
        """What a run at each candidate would take from the mean variance."""
        observed = np.maximum(self.among.diagonal(), 0) + self.noise
        return np.vecdot(self.across, self.across) / (observed * self.across.shape[1])

    def observe(self, pick: int) -> None:
        effect = self.among[pick] / (max(self.among[pick, pick], 0) + self.noise[pick])
        self.across -= np.outer(effect, self.across[pick])
        self.among -= np.outer(effect, self.among[pick])


def _covariances(
    model: Model, candidates: Array, reference: Array, rng: np.random.Generator
) -> Iterator[_Covariance]:
    """One for each output, or where there are many, for each group of similar uncertainty.

    A random sum of a few members gives a group's covariance its shape, and all of them its size.
    """
    points, size = np.hstack([candidates, reference]), candidates.shape[1]
    few = reference[:, :_WEIGHING_POINTS]
    variances = model.variance(few, False).mean(axis=0)
    for group in np.array_split(np.argsort(variances), min(len(variances), _MOST_GROUPS)):
        members = rng.permutation(group)[:_MOST_MEMBERS]
        weights = np.zeros((len(variances), 1))
        weights[members, 0] = rng.standard_normal(len(members))
        joint = model.covariance(points, points.shape[1], weights, False)[0, :, 0, :, 0]
        noisy = model.covariance(candidates, 1, weights, True).ravel()
        spread = joint.diagonal()
        scale = variances[group].sum() / max(spread[size:][:_WEIGHING_POINTS].mean(), 1e-300)
        noise = np.maximum(noisy - spread[:size], max(_LEAST_NOISE * spread.mean(), 1e-100))
        yield _Covariance(
            scale * joint[:size, :size],
            scale * joint[:size, size:],
            scale * noise,
            scale * float(spread[size:].mean()),
        )


def _pick(
    groups: list[_Covariance], count: int, *, in_order: bool
) -> tuple[list[int], list[float]]:
    """The candidates in the order picked, and the share of the variance left after each."""
    picks: list[int] = []
    gained, total = [], sum(group.variance for group in groups)
    for _ in range(count):
        gains = np.sum([group.gains() for group in groups], axis=0)
        gains[picks] = -np.inf
        picks.append(len(picks) if in_order else int(gains.argmax()))
        gained.append(gains[picks[-1]])
        for group in groups:
            group.observe(picks[-1])
    return picks, np.maximum(1 - np.cumsum(gained) / total, 0).tolist()
