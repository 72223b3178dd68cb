"""The user's choice of output transforms, with whatever it leaves open settled by the data."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import log_ndtr

from emulith._arrays import Array
from emulith._emulator.recipe import OneTransform, TransformChoice
from emulith._errors import InputError, suggestion
from emulith._tables.outputs import Transforms
from emulith._tables.patterns import matching
from emulith._tables.runs import Runs
from emulith._tables.transforms import Logit, Power, Transform
from emulith.kernels import Bounds
from emulith.kernels._parameters import is_number
from emulith.structures import Shared
from emulith.structures._components import with_plain_kernel
from emulith.structures._problem import Problem

Candidates = tuple[Transform | None, ...]
_NAMED: dict[str, Candidates] = {
    "none": (None,),
    "log": (Power(0.0),),
    "logit": (Logit(0.0, 1.0),),
    "boxcox": tuple(Power(power) for power in (1.0, 0.75, 0.5, 0.25, 0.0)),
    "auto": (None, Power(0.5), Power(0.0), Logit(0.0, 1.0)),
}
_CLEAR_GAIN = 2.0
"""In log score over all runs: what a candidate needs to displace the first, the plainest."""


def settle_transforms(
    choice: TransformChoice, runs: Runs, under: Callable[[Transforms], Problem]
) -> Transforms:
    """`under` poses the problem with given transforms, so that candidates can be tried."""
    if choice is None:
        return ()
    options = [
        _possible(candidates, runs, i) for i, candidates in enumerate(_by_output(choice, runs))
    ]
    rounds = max(map(len, options))
    if rounds == 1:
        return _grouped([candidates[0] for candidates in options])
    trials = [[c[min(i, len(c) - 1)] for c in options] for i in range(rounds)]
    scores = np.array([_log_scores(under(_grouped(trial)), runs.values) for trial in trials])
    scores[0] += _CLEAR_GAIN
    return _grouped([trials[best][i] for i, best in enumerate(scores.argmax(axis=0))])


def _by_output(choice: TransformChoice, runs: Runs) -> list[Candidates]:
    names = runs.output_names
    if not isinstance(choice, Mapping):
        return [_candidates(choice)] * len(names)
    candidates = dict.fromkeys(names, _NAMED["none"])
    for pattern, one in choice.items():
        if not (matches := matching([str(pattern)], names, tell=True)):
            raise InputError(
                f"transform names no output with {pattern!r}. {suggestion(str(pattern), names)}"
            )
        candidates.update(dict.fromkeys(matches, _candidates(one)))
    return list(candidates.values())


def _candidates(choice: OneTransform) -> Candidates:
    if choice is None or (isinstance(choice, str) and choice in _NAMED):
        return _NAMED[choice or "none"]
    if isinstance(choice, Bounds) and 0 < choice.high - choice.low < np.inf:
        return (Logit(choice.low, choice.high),)
    if is_number(choice) and (choice == 0 or 0.01 <= choice <= 4):
        return (Power(float(choice)),)
    raise InputError(
        f"transform cannot be {choice!r}. Give one of {', '.join(map(repr, _NAMED))}, "
        "a Box-Cox power (0, or 0.01 to 4), or finite Bounds for a logit."
    )


def _possible(candidates: Candidates, runs: Runs, output: int) -> Candidates:
    values = runs.values[:, output]
    possible = tuple(t for t in candidates if t is None or not t.outside(values).any())
    if not possible:
        transform = candidates[0]
        assert transform is not None
        row = int(transform.outside(values).argmax())
        raise InputError(
            f"Output {runs.output_names[output]!r} is {values[row]:g} in {runs.labels[row]}, but "
            f"its transform ({transform}) needs values {transform.domain}."
        )
    return possible


def _grouped(chosen: list[Transform | None]) -> Transforms:
    columns: dict[Transform, list[int]] = {}
    for i, transform in enumerate(chosen):
        if transform is not None:
            columns.setdefault(transform, []).append(i)
    return tuple((transform, np.array(outputs)) for transform, outputs in columns.items())


def _log_scores(problem: Problem, values: Array) -> Array:
    """Each output's leave-one-out log density on the user's scale, under a shared kernel.

    A zero in an output that is never negative is scored as the probability of zero or less.
    """
    outputs, scores = problem.outputs, np.zeros(values.shape[1])
    if not len(problem.values):
        return scores
    mean, variance = Shared()._fit(with_plain_kernel(problem)).leave_one_out()
    errors = (problem.values.T - mean) / np.sqrt(variance)
    at_zero = (values == 0) & ~(values < 0).any(axis=0)
    slopes = outputs.slope(np.where(at_zero, 1.0, values))[:, outputs.modelled]
    stretch = slopes / (outputs.scale[outputs.modelled] * np.sqrt(2 * np.pi * variance))
    cells = np.where(
        at_zero[:, outputs.modelled], log_ndtr(errors), np.log(stretch) - errors**2 / 2
    )
    scores[outputs.modelled] = np.nansum(cells, axis=0)
    return scores
