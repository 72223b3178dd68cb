"""Any locations as combinations of a field's modes, and what the modes leave unexplained there."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from emulith._arrays import Array, Indices, chunks
from emulith._limits import require_memory
from emulith._solvers.kronecker import kron_rows
from emulith._solvers.neighbours import tree_of
from emulith.structures._field.layout import DIGITS, distinct
from emulith.structures._field.posterior import FieldPosterior

_KEPT_CELLS = 20_000_000


class Sites:
    """The field at site n is `A[n] @ modes`, plus a leftover if it is not one of the locations."""

    def __init__(self, posterior: FieldPosterior, locations: Array) -> None:
        layout = posterior.task.layout
        self._posterior, self._points = posterior, layout.encode(locations)
        self._tree = tree_of(layout.points.T)
        apart, self.nearest = self._tree.query(self._points.T, p=np.inf)
        known = apart < 2 * 10.0**-DIGITS
        self.known, self.new = np.flatnonzero(known), np.flatnonzero(~known)

    def __len__(self) -> int:
        return len(self.nearest)

    def _rows(self, sites: Indices) -> Array:
        """Rows of A for new sites: their covariance with each mode, over its variance."""
        posterior, points = self._posterior, np.ascontiguousarray(self._points[:, sites])
        factors = posterior.task.layout.bound(posterior.at.locations)
        crosses = [
            covariance.matrix(theta, points, places) for covariance, theta, places in factors
        ]
        rotated = list(map(np.matmul, crosses, posterior.space.factor_vectors))
        return kron_rows(rotated) / (posterior.space.values + posterior.at.roughness)

    @cached_property
    def _all_rows(self) -> Array:
        return self._rows(self.new)

    def _pieces(self) -> Iterator[tuple[Indices, Array]]:
        modes = len(self._posterior.task.layout)
        if len(self.new) * modes > _KEPT_CELLS:
            for piece in chunks(len(self.new), modes, _KEPT_CELLS // 4):
                yield self.new[piece], self._rows(self.new[piece])
        elif len(self.new):
            yield self.new, self._all_rows

    def _combined(self, at_locations: Array, modes: Array, power: int) -> Array:
        result = at_locations[self.nearest]
        for sites, rows in self._pieces():
            result[sites] = rows**power @ modes
        return result

    def interpolate(self, columns: Array) -> Array:
        """Columns over the field's locations, kriged to the sites."""
        if not len(self.new):
            return columns[self.nearest]
        return self._combined(columns, self._posterior.space.to_modes(columns), 1)

    def from_modes(self, columns: Array) -> Array:
        """`A @ columns`."""
        return self._combined(self._posterior.space.from_modes(columns), columns, 1)

    def diagonals(self, columns: Array) -> Array:
        """The diagonal of `A diag(c) A'` for each column c."""
        return self._combined(self._posterior.space.diagonals(columns), columns, 2)

    def to_modes(self, columns: Array) -> Array:
        """`A' @ columns`."""
        shape = len(self._posterior.task.layout), columns.shape[1]
        require_memory(3 * shape[0] * shape[1], "That covariance", "Ask for fewer locations.")
        spread_out = np.zeros(shape)
        np.add.at(spread_out, self.nearest[self.known], columns[self.known])
        result = self._posterior.space.to_modes(spread_out)
        for sites, rows in self._pieces():
            result += rows.T @ columns[sites]
        return result

    @cached_property
    def explained(self) -> Array:
        """The share of each site's variance that the modes carry."""
        explained = np.ones(len(self))
        for sites, rows in self._pieces():
            explained[sites] = np.minimum(rows**2 @ self._posterior.shares, 1.0)
        return explained

    @property
    def same(self) -> Array:
        """Which pairs of sites are one place."""
        kind = distinct(self._points)[1]
        return kind[:, None] == kind

    @cached_property
    def leftover(self) -> Array:
        """The covariance of what the modes do not carry, among the new sites."""
        posterior, count = self._posterior, len(self.new)
        numbers = 3 * count * (count + len(posterior.task.layout))
        require_memory(numbers, f"A covariance of {count:,} new locations", "Ask for fewer.")
        if not count:
            return np.zeros((0, 0))
        points, smooth = np.ascontiguousarray(self._points[:, self.new]), np.ones((count, count))
        for covariance, theta, _ in posterior.task.layout.bound(posterior.at.locations):
            smooth *= covariance.matrix(theta, points, points)
        kind, roughness = distinct(points)[1], posterior.at.roughness
        rows = np.vstack([rows for _, rows in self._pieces()]) * np.sqrt(posterior.shares)
        leftover = (smooth + roughness * (kind[:, None] == kind)) / (1 + roughness) - rows @ rows.T
        np.fill_diagonal(leftover, 1 - self.explained[self.new])
        return leftover

    def local(self, sizes: Array, *, power: int = 2) -> Array:
        """Standard deviations at the field's locations, carried to the sites. Unlike kriging, an
        average of neighbours by inverse distance cannot turn negative."""
        result = sizes[self.nearest]
        if len(self.new):
            ranks = np.arange(min(2 ** len(self._points) + 2, 16, len(sizes))) + 1
            apart, neighbours = self._tree.query(self._points.T[self.new], ranks)
            variances = np.average(sizes[neighbours] ** 2, axis=1, weights=apart**-power)
            result[self.new] = np.sqrt(variances)
        return result
