"""An emulator faced with runs that it has not seen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulith._arrays import Array, Indices
from emulith._emulator.marginals import Marginals
from emulith._emulator.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Trial:
    posterior: Posterior
    points: Array
    """Encoded, (inputs, runs)."""
    actual: Array
    """(runs, outputs), with NaN for a gap."""
    noise_sd: Array | None = None
    """The known noise of each cell, which then replaces that of an average run."""

    @cached_property
    def _known_sd(self) -> Array:
        """On the transformed scale, taken as in training."""
        if self.noise_sd is None:
            return np.broadcast_to(0.0, self.actual.shape)
        outputs = self.posterior.outputs
        at = np.where(self.actual == 0, np.fmax(self.noise_sd, 1e-300), self.actual)
        with np.errstate(all="ignore"):
            sd = np.abs(self.noise_sd * outputs.slope(at))
        return np.where(np.isfinite(sd), sd, 0.0)

    @cached_property
    def units(self) -> Array:
        """Of each output in covariances, which would overflow in the user's own."""
        scale = self.posterior.outputs.scale
        return np.where(scale > 0, scale, 1.0)

    @cached_property
    def marginals(self) -> Marginals:
        own = self.posterior.marginals(self.points, noise=self.noise_sd is None)
        return replace(own, width=np.hypot(own.width, self._known_sd))

    def between_runs(self, rows: Indices, columns: Indices) -> Array:
        """Each output's covariance on the transformed scale, in `units`, (columns, rows, rows)."""
        covariance = np.einsum("aibi->iab", self._covariance(rows, len(rows), columns)[0])
        return _plus_diagonal(covariance, self._known_variance(rows, columns).T)

    def between_outputs(self, rows: Indices, columns: Indices) -> Array:
        """Each run's covariance on the transformed scale, in `units`, (rows, columns, columns)."""
        covariance = self._covariance(rows, 1, columns)[:, 0, :, 0]
        return _plus_diagonal(covariance, self._known_variance(rows, columns))

    def _covariance(self, rows: Indices, group: int, columns: Indices) -> Array:
        weights = self.posterior.selector(columns) / self.units[columns]
        return self.posterior.gaussian_covariance(
            self.points[:, rows], group, weights, self.noise_sd is None
        )

    def _known_variance(self, rows: Indices, columns: Indices) -> Array:
        return (self._known_sd[np.ix_(rows, columns)] / self.units[columns]) ** 2


def _plus_diagonal(matrices: Array, diagonals: Array) -> Array:
    return matrices + diagonals[:, :, None] * np.eye(diagonals.shape[1])


def evenly_spread(items: Indices, most: int) -> Indices:
    """All the items, or `most` of them at equal steps."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def some_outputs(posterior: Posterior, most: int) -> Indices:
    """Modelled outputs, picked by name so that the order of the columns does not matter."""
    outputs = posterior.outputs
    by_name = np.array(sorted(outputs.modelled, key=outputs.names.__getitem__), dtype=np.intp)
    return np.sort(evenly_spread(by_name, most))
