"""The sparse inverse Cholesky factor that conditioning on neighbours amounts to."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from emulith._arrays import Array, Indices, chunks
from emulith._limits import require_memory
from emulith._parallel import thread_map
from emulith._solvers import batched
from emulith._solvers.dense import LeastSquares, rounding_floor
from emulith._solvers.neighbours import NOBODY, coarse_to_fine, conditioning_sets
from emulith.kernels._local import Local

_PIECE_CELLS = 150_000
"""Pieces have a fixed size, so that sums over them do not depend on the number of threads."""

_IGNORED = 1e60
"""A run with so much noise tells nothing, which lets short sets be padded to the same size."""


def pieces_of(count: int, size: int) -> Iterator[slice]:
    """Slices over `count` sets whose matrices stay in cache."""
    return chunks(count, size**2, _PIECE_CELLS)


def factors_of(matrices: Array, nugget: Array, sets: Indices) -> Array:
    """The Cholesky factor of each set's packed matrix with its points' nuggets added."""
    extra = np.where(sets == NOBODY, _IGNORED, nugget[sets])
    return batched.factorise(matrices, extra, rounding_floor(sets.shape[1] - 1))


@dataclass(frozen=True, eq=False)
class Conditioning:
    """An order of the runs, and for each run the earlier ones that it is conditioned on."""

    order: Indices
    sets: Indices
    """(runs, neighbours + 1), each ending in the run itself."""

    @classmethod
    def of(cls, local: Local, runs: int, neighbours: int) -> "Conditioning":
        count = min(neighbours, runs - 1)
        require_memory(
            5 * runs * count + 8 * count**2,
            f"Conditioning {runs:,} runs on {count:,} neighbours each",
            "Use fewer neighbours.",
        )
        coordinates = local.coordinates(runs)
        order = coarse_to_fine(coordinates)
        return cls(order, conditioning_sets(coordinates, order, count))

    def pieces(self) -> list[slice]:
        return list(pieces_of(*self.sets.shape))

    def factor(self, local: Local, nugget: Array, basis: Array) -> "SparseFactor":
        weights = np.empty(self.sets.shape)

        def fill(piece: slice) -> None:
            sets = self.sets[piece]
            weights[piece] = batched.innovations(
                factors_of(local.matrices(sets).values, nugget, sets)
            )

        thread_map(fill, self.pieces())
        return SparseFactor(self, weights, basis)


@dataclass(frozen=True, eq=False)
class SparseFactor(LeastSquares):
    """U with `K^-1 = U'U` nearly, and a regression on the basis H. Runs lie along the last axis."""

    conditioning: Conditioning
    weights: Array
    """The entries of U, laid out as the sets."""
    basis: Array

    @property
    def least_variance(self) -> float:
        """The smallest variance of a run given its neighbours."""
        return float(self.weights[:, -1].max() ** -2)

    def log_determinant(self, *, restricted: bool) -> float:
        """`log |K|`, plus `log |H' K^-1 H|` if restricted."""
        basis = self.basis_log_determinant if restricted else 0.0
        return basis - 2 * float(np.log(self.weights[:, -1]).sum())

    def whiten(self, rows: Array) -> Array:
        """`U b` for each row b."""
        columns = np.ascontiguousarray(rows.T, float)
        return batched.combine(self.conditioning.sets, self.weights, columns).T

    def colour(self, rows: Array) -> Array:
        """`U^-1 b` for each row b."""
        order, sets = self.conditioning.order, self.conditioning.sets
        return batched.uncombine(sets, self.weights, order, np.ascontiguousarray(rows.T)).T
