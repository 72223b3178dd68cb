"""The terms of the coregionalised and the convolved covariance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array
from emulith._tables.schema import Inputs
from emulith.kernels._base import Kernel
from emulith.kernels._parameters import Parameters
from emulith.structures._joint.loadings import Loadings, table_of
from emulith.structures._joint.terms import Family, MovingTerm, Term


class Process(NamedTuple):
    """A kernel, the parameters that it starts from, and the latents that have it."""

    label: str
    kernel: Kernel
    start: Array
    latents: slice


def _starting_at(parameters: Parameters, start: Array) -> Parameters:
    return replace(parameters, start=parameters.clip(start))


def _last(slopes: Array, parameters: int) -> Array:
    """Derivatives by the last parameters, as derivatives by all of them."""
    return np.concatenate([np.zeros((parameters - len(slopes), *slopes.shape[1:])), slopes])


class Coregional(Family):
    """`sum_j f_j f_j' c_j(x, x')`, which is separable if all the latents have one kernel."""

    def __init__(self, inputs: Inputs, processes: Sequence[Process], loadings: Loadings) -> None:
        self._inputs, self._processes, self._loadings = inputs, processes, loadings
        own = [_starting_at(p.kernel._bind(inputs).parameters, p.start) for p in processes]
        self.parameters = Parameters.join([*own, loadings.parameters])
        ends = np.cumsum([len(part) for part in own])
        *self._places, self._rest = np.split(np.arange(len(self.parameters)), ends)

    def terms(self, theta: Array) -> list[MovingTerm]:
        loadings, slopes = self._loadings(theta[self._rest])
        outputs, identity, terms = np.arange(loadings.shape[1]), np.eye(len(theta)), []
        for (label, kernel, _, latents), place in zip(self._processes, self._places, strict=True):
            table, table_slopes = table_of(loadings[latents], slopes[:, latents])
            term = Term(label, kernel, self._inputs, theta[place], outputs, table)
            terms.append(MovingTerm(term, identity[:, place], _last(table_slopes, len(theta))))
        return terms


class Convolved(Family):
    """Each output has its own lengths. Between two, the kernel has their root mean squares, and
    a factor `rho = prod(sqrt(l l') / rms)` that keeps the whole positive semidefinite.

    Args:
        lengths: which of the kernel's parameters are log lengths. The outputs share the rest.
        starts: the kernel's parameters for each output, (outputs, parameters).
    """

    def __init__(
        self,
        inputs: Inputs,
        labels: Sequence[str],
        kernel: Kernel,
        lengths: Array,
        starts: Array,
        loadings: Loadings,
    ) -> None:
        self._inputs, self._labels, self._kernel = inputs, labels, kernel
        self._loadings = loadings
        one = kernel._bind(inputs).parameters
        every = Parameters.join([_starting_at(one, start) for start in starts])
        source = np.where(lengths, np.arange(starts.size).reshape(starts.shape), range(len(one)))
        kept, places = np.unique(source, return_inverse=True)
        self._places, self._own = places.reshape(starts.shape), len(kept)
        self.parameters = Parameters.join([every[kept], loadings.parameters])

    def terms(self, theta: Array) -> list[MovingTerm]:
        table, slopes = table_of(*self._loadings(theta[self._own :]))
        slopes = _last(slopes, len(theta))
        pairs = combinations_with_replacement(range(len(table)), 2)
        return [self._term(theta, i, j, table[i, j], slopes[:, i, j]) for i, j in pairs]

    def _term(self, theta: Array, i: int, j: int, factor: float, slopes: Array) -> MovingTerm:
        first, second = theta[self._places[i]], theta[self._places[j]]
        # Where the two are equal, as the shared parameters are, all of this changes nothing.
        between = second + (np.logaddexp(2 * (first - second), 0.0) - np.log(2)) / 2
        between = np.where(first == second, first, between)
        share, each = np.exp(2 * (first - between)) / 2, np.arange(len(first))
        theta_slopes, by_log_rho = np.zeros((len(theta), len(first))), np.zeros(len(theta))
        for place, part in ((self._places[i], share), (self._places[j], 1 - share)):
            theta_slopes[place, each] += part
            by_log_rho[place] += 0.5 - part
        rho = np.exp(np.sum((first + second) / 2 - between))
        pattern, label = (np.ones((1, 1)), self._labels[i]) if i == j else (1 - np.eye(2), "")
        table, outputs = factor * rho * pattern, np.unique([i, j])
        table_slopes = rho * (slopes + factor * by_log_rho)[:, None, None] * pattern
        term = Term(label, self._kernel, self._inputs, between, outputs, table)
        return MovingTerm(term, theta_slopes, table_slopes)
