"""What the emulator says of some cells, as a function of the calibrated inputs.

`theta` is (states, calibrated inputs), encoded. Predictions are of a new run, nugget included: in
a deterministic simulator the nugget stands for what the emulator could not learn.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from emulith._analysis.calibration.cells import OFF_GRID, Experiment, Observables, distinct
from emulith._arrays import Array, Indices
from emulith._emulator.emulator import Emulator, fit_of
from emulith._emulator.posterior import Posterior
from emulith._errors import InputError
from emulith._limits import require_memory
from emulith.structures._auto.average import AverageModel

if TYPE_CHECKING:
    from emulith.structures._field.calibration import FieldTerms

_FEW_KERNELS = 40
_PROBES = 4
"""The settings whose variances say how the emulator's uncertainty changes with theta."""


class Simulator(ABC):
    @abstractmethod
    def mean(self, theta: Array) -> Array:
        """(states, cells)."""

    @abstractmethod
    def moments(self, theta: Array) -> tuple[Array, Array]:
        """The means and variances, each (states, cells)."""

    @abstractmethod
    def covariance(self, theta: Array) -> Array:
        """A new array (states, cells, cells)."""


class Proportional(Simulator):
    """One whose covariance is `fixed + spread(theta) * scaled`."""

    @property
    @abstractmethod
    def matrices(self) -> tuple[Array, Array]:
        """`fixed` and `scaled`."""

    @abstractmethod
    def spread(self, theta: Array) -> Array:
        """(states,)."""

    def features(self, theta: Array) -> Array:
        """What the mean is linear in, (states, features)."""
        return self.mean(theta)

    def projection(self, matrix: Array) -> tuple[Array, Array]:
        """With which `mean(theta) @ matrix` is `centre + features(theta) @ weights`."""
        return np.zeros(matrix.shape[1]), matrix

    def moments(self, theta: Array) -> tuple[Array, Array]:
        fixed, scaled = self.matrices
        return self.mean(theta), np.diag(fixed) + self.spread(theta)[:, None] * np.diag(scaled)

    def covariance(self, theta: Array) -> Array:
        fixed, scaled = self.matrices
        covariance = self.spread(theta)[:, None, None] * scaled
        covariance += fixed
        return covariance


@dataclass(frozen=True, eq=False)
class GeneralSimulator(Simulator):
    """For any emulator."""

    experiment: Experiment
    posterior: Posterior
    settings: Array
    """Distinct, (rows, controlled inputs)."""
    rows: Indices
    outputs: Indices
    """With `rows`, where each cell is."""

    def mean(self, theta: Array) -> Array:
        return self._cells(self.posterior.mean(self._points(theta), noise=True))

    def moments(self, theta: Array) -> tuple[Array, Array]:
        mean, sd = self.posterior.marginals(self._points(theta), True).moments
        return self._cells(mean), self._cells(sd) ** 2

    def covariance(self, theta: Array) -> Array:
        selector, places = self._selection
        size = len(self.settings) * selector.shape[1]
        require_memory(3 * size**2, "The measurements' covariance", "Use fewer rows or outputs.")
        joint = self.posterior.covariance(self._points(theta), len(self.settings), selector, True)
        return joint.reshape(len(theta), size, size).take(places, axis=1).take(places, axis=2)

    def typical_variance(self, theta: Array, units: Array) -> Array:
        """The mean of a few settings' variances, each over its unit, (states,)."""
        probes = np.unique(np.linspace(0, len(self.settings) - 1, _PROBES).astype(int))
        kept = np.isin(self.rows, probes)
        rows = np.searchsorted(probes, self.rows[kept])
        few = GeneralSimulator(
            self.experiment, self.posterior, self.settings[probes], rows, self.outputs[kept]
        )
        return np.mean(few.moments(theta)[1] / units[kept], axis=1)

    def _points(self, theta: Array) -> Array:
        return self.experiment.points(theta, self.settings)

    def _cells(self, values: Array) -> Array:
        return values.reshape(-1, len(self.settings), values.shape[1])[:, self.rows, self.outputs]

    @cached_property
    def _selection(self) -> tuple[Array, Indices]:
        used, which = np.unique(self.outputs, return_inverse=True)
        return self.posterior.selector(used), self.rows * len(used) + which


@dataclass(frozen=True, eq=False)
class Frozen(Proportional):
    """Any emulator, with its covariance held at a reference. If it `follows`, only the shape is
    held, and the size follows the emulator's variance."""

    source: GeneralSimulator
    reference: Array
    follows: bool

    @classmethod
    def near(cls, source: GeneralSimulator, theta: Array, *, follows: bool) -> "Frozen":
        """With the mean covariance over some states."""
        total = sum(source.covariance(theta[[i]])[0] for i in range(len(theta)))
        return cls(source, np.asarray(total) / len(theta), follows)

    @cached_property
    def matrices(self) -> tuple[Array, Array]:
        return np.broadcast_to(0.0, self.reference.shape), self.reference

    def mean(self, theta: Array) -> Array:
        return self.source.mean(theta)

    def spread(self, theta: Array) -> Array:
        if not self.follows:
            return np.ones(len(theta))
        return self.source.typical_variance(theta, np.maximum(np.diag(self.reference), 1e-300))


@dataclass(frozen=True, eq=False)
class FieldSimulator(Proportional):
    """A field whose model gives its covariance in this form, at any locations."""

    terms: "FieldTerms"

    @property
    def matrices(self) -> tuple[Array, Array]:
        return self.terms.fixed, self.terms.scaled

    def mean(self, theta: Array) -> Array:
        return self.terms.mean(np.ascontiguousarray(theta.T))

    def spread(self, theta: Array) -> Array:
        return self.terms.spread(np.ascontiguousarray(theta.T))

    def features(self, theta: Array) -> Array:
        return self.terms.field.posterior.features(np.ascontiguousarray(theta.T))

    def projection(self, matrix: Array) -> tuple[Array, Array]:
        return self.terms.projected(matrix)._linear


def _used_whole(emulator: Emulator, cells: Observables) -> bool:
    """An average is better than its outer-product member, but slower, and only on the grid."""
    model = fit_of(emulator).model
    if not isinstance(model, AverageModel) or (cells.outputs == OFF_GRID).any():
        return False
    return len(model.parts()) <= _FEW_KERNELS


def simulator_for(experiment: Experiment, cells: Observables) -> GeneralSimulator | FieldSimulator:
    emulator, outputs = experiment.emulator, cells.outputs
    if experiment.refitted is not None:
        return FieldSimulator(replace(experiment.refitted, locations=cells.locations))
    if experiment.is_field and not experiment.controlled and not _used_whole(emulator, cells):
        terms = fit_of(emulator).model.field_terms(cells.locations, fit_of(emulator).outputs)
        if terms is not None:
            return FieldSimulator(terms)
    if (outputs == OFF_GRID).any():
        first, outputs = distinct(cells.locations)
        try:
            emulator = emulator.at(cells.locations[first])
        except InputError as error:
            where = ", ".join(f"{x:g}" for x in cells.locations[cells.outputs == OFF_GRID][0])
            raise InputError(f"The emulator has no output at ({where}). {error}") from error
    first, rows = distinct(cells.settings)
    return GeneralSimulator(
        experiment, fit_of(emulator).bulk_posterior, cells.settings[first], rows, outputs
    )
