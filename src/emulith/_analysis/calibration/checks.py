"""What a reader of a calibration must be told."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtr

from emulith._analysis.calibration.diagnostics import GOOD_R_HAT
from emulith._analysis.calibration.inference import Sample
from emulith._analysis.calibration.likelihood import Dense, Spectral, whiten
from emulith._analysis.calibration.problem import CalibrationProblem
from emulith._analysis.calibration.shortcuts import Sketched
from emulith._analysis.calibration.simulators import FieldSimulator, Frozen
from emulith._analysis.calibration.space import Levels
from emulith._arrays import Array
from emulith._emulator.emulator import fit_of
from emulith._errors import listing
from emulith.structures._auto.average import AverageModel

_LIKE_THE_PRIOR = 0.08
"""The largest gap between the two distribution functions of a parameter that learnt nothing."""
_BEYOND_THE_RUNS = 0.1
_POOR_FIT = 1e-3


def warnings_for(sample: Sample, mode: Array) -> tuple[str, ...]:
    problem, states = sample.likelihood.problem, sample.states
    return (
        *_of_sampling(sample),
        *_of_fit(problem, mode),
        *_of_priors(problem, states),
        *_of_ranges(problem, states),
    )


def notes_for(sample: Sample) -> tuple[str, ...]:
    """How the posterior was computed, wherever that is not simply exact."""
    likelihood, notes = sample.likelihood, []
    if likelihood.problem.experiment.refitted is not None:
        notes.append("The emulator's parameters were estimated from runs and measurements jointly.")
    averaged = isinstance(fit_of(likelihood.problem.experiment.emulator).model, AverageModel)
    if averaged and isinstance(likelihood.simulator, FieldSimulator):
        notes.append("Of the models that the emulator averages, only the outer product was used.")
    if isinstance(likelihood, Spectral) and len(likelihood.problem.misfit.space):
        notes.append(
            f"The nuisance parameters are averaged over {len(likelihood.nodes)} values from their "
            "posterior, so their own intervals are coarse."
        )
    if isinstance(likelihood.simulator, Frozen):
        held = "The emulator's covariance was held near the posterior while sampling"
        if isinstance(likelihood.simulator, Sketched):
            held += ", its mean was interpolated there"
        notes.append(
            f"{held}, and importance weights of efficiency {sample.efficiency:.0%} undid that."
            if sample.efficiency is not None
            else f"{held}, but for its size. That moves the log likelihood by about "
            f"{sample.log_error:.2g}."
        )
    return tuple(notes)


def _of_sampling(sample: Sample) -> Iterator[str]:
    r_hat, size = sample.quality["r_hat"], sample.quality["ess"]
    if not sample.converged:
        yield (
            f"The sampler has NOT CONVERGED after {sample.chains.steps.max()} steps, so do not "
            f"rely on these draws. R-hat reaches {r_hat.max():.3f} for {r_hat.idxmax()!r} (it "
            f"should be under {GOOD_R_HAT}), and the effective size falls to {size.min():.0f} for "
            f"{size.idxmin()!r}. Raise max_steps, narrow the priors, or hold some inputs."
        )
    if (sample.log_error or 0.0) > 1:
        yield (
            "The posterior is approximate: with so many measurements the shape of the emulator's "
            f"covariance is held, which moves the log likelihood by about {sample.log_error:.2g}. "
            "Add runs near the posterior, so that the emulator's uncertainty matters less."
        )


def _of_fit(problem: CalibrationProblem, mode: Array) -> Iterator[str]:
    _, residuals, covariances = Dense(problem, problem.simulator).moments(mode)
    squares, count = whiten(covariances, residuals)[0][0], len(problem.measurements)
    if chdtrc(count, squares) < _POOR_FIT:
        remedy = "the units" if problem.misfit.has_discrepancy else "try discrepancy=True"
        yield (
            f"Even the best inputs do not fit: chi-squared is {squares:.4g} for {count} "
            f"measurements, so the intervals are too narrow. Check the noise, and {remedy}."
        )


def prior_quantiles(
    problem: CalibrationProblem, states: Array
) -> Iterator[tuple[str, Array, bool]]:
    """Where each continuous parameter's draws lie in its prior, and whether that is bounded."""
    space = problem.unknowns.space
    for i, bounded in zip(space.continuous, space.bounded, strict=True):
        yield space.free[i].name, states[:, i] if bounded else ndtr(states[:, i]), bounded
    if problem.scale_is_free:
        scale = problem.scale
        yield scale.name, scale.cdf(problem.scales(states)), scale.bounded


def _of_priors(problem: CalibrationProblem, states: Array) -> Iterator[str]:
    at_bound, in_tail, unmoved = [], [], []
    for name, quantiles, bounded in prior_quantiles(problem, states):
        side = "lower" if np.median(quantiles) < 0.5 else "upper"
        gaps = quantiles if side == "lower" else 1 - quantiles
        if bounded and np.median(gaps) < 0.15 and np.quantile(gaps, 0.05) < 0.25 * gaps.std():
            at_bound.append(f"{name!r} ({side})")
        elif not bounded and np.median(gaps) < 1e-3:
            in_tail.append(name)
        elif np.abs(np.sort(quantiles) - np.linspace(0, 1, len(states))).max() < _LIKE_THE_PRIOR:
            unmoved.append(name)
    for i, parameter in problem.unknowns.space.levels.items():
        if _total_variation(parameter, states[:, i]) < _LIKE_THE_PRIOR:
            unmoved.append(parameter.name)
    if at_bound:
        yield (
            f"The posterior piles up at a bound for {', '.join(at_bound)}. The best value may lie "
            "beyond it: run the simulator there, or look for a fault in the simulator."
        )
    if in_tail:
        yield f"The measurements conflict with the prior of {listing(in_tail, 20)}."
    if unmoved:
        yield (
            f"The measurements say next to nothing about {listing(unmoved, 20)}: the posterior "
            "repeats the prior."
        )


def _total_variation(parameter: Levels, positions: Array) -> float:
    shares = np.bincount(positions.astype(int), minlength=len(parameter.codes)) / len(positions)
    return float(np.abs(shares - parameter.chances).sum() / 2)


def _of_ranges(problem: CalibrationProblem, states: Array) -> Iterator[str]:
    inputs, theta = problem.unknowns.inputs, problem.unknowns.theta(states)
    outside = np.mean(np.abs(theta - 0.5) > 0.5 + _BEYOND_THE_RUNS, axis=0)
    if names := [column.name for i, column in inputs.continuous.items() if outside[i] > 0.1]:
        yield (
            f"The posterior reaches outside the training runs for {listing(names)}, where the "
            "emulator extrapolates. Add runs there."
        )
