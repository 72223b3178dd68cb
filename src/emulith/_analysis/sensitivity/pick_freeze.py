"""Sobol indices by pick-freeze designs, with the estimators of Saltelli et al. (2010).

The emulator's median is cheap, so it gets a large design. Joint draws are costly, so they get
small ones, on which they measure only how far a draw's variances are from the median's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from emulith._analysis.design.distributions import InputLaw
from emulith._analysis.design.first import sobol
from emulith._arrays import Array, chunks
from emulith._caching import cached_property
from emulith._emulator.posterior import Posterior
from emulith._progress import track

REPLICATES = 8
"""Independently scrambled designs, whose scatter gives the Monte Carlo error."""

_DRAWS_PER_DESIGN = 25
_MEDIAN_CELLS, _DRAW_CELLS = 1_000_000, 16_000_000
_JOINT_POINTS, _FEW_KERNELS, _FEW_OUTPUTS = 1280, 8, 128
"""The points in one joint draw. Half as many for a model with more kernels or outputs."""


def median(posterior: Posterior, points: Array) -> Array:
    """(points, outputs). It is the mean too, except through a transform."""
    return posterior.outputs.inverse(posterior.centre(points))


@dataclass(frozen=True, eq=False)
class Variances:
    """Along the second axis from the end: the variance, then what each varying input explains
    alone, then what it has any part in. Outputs are last, each in a unit of its own."""

    estimate: Array
    replicates: Array
    """The estimates of the separate designs, along a first axis."""
    draws: Array
    """With draws along a first axis, from the emulator's and the Monte Carlo error together."""
    error: Array
    """The variance over the inputs of a draw's difference from the median, (outputs,)."""
    kurtosis: Array
    """Of the median over the inputs, (outputs,)."""
    mean: Array
    unit: Array


@dataclass(frozen=True, eq=False)
class Design:
    points: Array
    """Encoded, (inputs, blocks, rows). The first two blocks, A and B, are independent draws."""
    orders: Array
    """For Shapley effects, the order in which each row keeps the varying inputs."""

    def __getitem__(self, rows: slice | Array) -> "Design":
        return Design(self.points[:, :, rows], self.orders[rows])

    @property
    def flat(self) -> Array:
        return self.points.reshape(len(self.points), -1)


@dataclass(frozen=True, eq=False)
class PickFreeze:
    posterior: Posterior
    law: InputLaw
    rng: np.random.Generator

    def variances(self, samples: int) -> Variances:
        rows, found = -(-samples // REPLICATES), []
        for replicate in track(range(REPLICATES), "Sensitivity", REPLICATES):
            design = self._design(rows, replicate)
            found.append((self._large(design), *self._small(self._joint_design(design))))
        sums, corrections, moments = zip(*found, strict=True)
        pooled, replicates = np.mean(sums, axis=0), centred(np.array(sums))
        draws = np.concatenate(corrections)
        draws += self._sampling_errors(replicates, len(draws)) + centred(pooled)
        origin, unit = self._scaling
        error, second, fourth = np.mean(moments, axis=0)
        kurtosis, mean = fourth / np.maximum(second**2, 1e-300), origin + unit * pooled[0]
        return Variances(centred(pooled), replicates, draws, error, kurtosis, mean, unit)

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        """An origin and a unit for each output, which keep its squares exact and in range."""
        pilot = median(self.posterior, self.law.points(sobol(64, len(self.law.varying), self.rng)))
        origin = np.median(pilot, axis=0)
        unit = np.maximum(np.abs(pilot - origin).max(axis=0), 1e-6 * self.posterior.outputs.scale)
        return origin, np.where(unit > 0, unit, 1.0)

    def _design(self, rows: int, replicate: int) -> Design:
        """The blocks are A, B, and A with each varying input taken from B."""
        varying = self.law.varying
        unit = sobol(rows, 2 * len(varying), self.rng)
        a, b = self.law.points(unit[:, : len(varying)]), self.law.points(unit[:, len(varying) :])
        points = np.repeat(a[:, None], 2 + len(varying), axis=1)
        points[:, 1] = b
        points[varying, 2 + np.arange(len(varying))] = b[varying]
        return Design(points, np.zeros((rows, 0)))

    def _joint_design(self, large: Design) -> Design:
        """One that is small enough for joint draws."""
        return self._design(self._joint_rows(large.points.shape[1]), 0)

    def _joint_rows(self, blocks: int) -> int:
        kernels = self.posterior.model.factorisations(_DRAWS_PER_DESIGN)
        few = kernels <= _FEW_KERNELS and len(self.posterior.outputs) <= _FEW_OUTPUTS
        return 2 ** int(np.log2(max(_JOINT_POINTS // (1 if few else 2) // blocks, 16)))

    def _scaled(self, values: Array, design: Design) -> Array:
        """From (points, outputs) to (blocks, rows, outputs)."""
        origin, unit = self._scaling
        return ((values - origin) / unit).reshape(*design.points.shape[1:], -1)

    def _averages(self, values: Array, design: Design) -> Array:
        """From scaled values: the mean, the mean square, then each kind of variance."""
        plain, change = values[:2], values[2:] - values[0]
        mean, square = plain.mean(axis=(0, 1)), (plain**2).mean(axis=(0, 1))
        first = np.einsum("ro,iro->io", values[1], change) / values.shape[1]
        total = np.einsum("iro,iro->io", change, change) / (2 * values.shape[1])
        return np.vstack([mean, square, first, total])

    def _large(self, design: Design) -> Array:
        (_, blocks, rows), result = design.points.shape, np.zeros(1)
        for piece in chunks(rows, blocks * len(self.posterior.outputs), _MEDIAN_CELLS):
            part = design[piece]
            values = self._scaled(median(self.posterior, part.flat), part)
            result = result + self._averages(values, part) * (len(part.orders) / rows)
        return result

    def _small(self, design: Design) -> tuple[Array, Array]:
        """What each of some draws adds to the median's variances. Then the mean variance of their
        errors and the median's second and fourth central moments, (3, outputs)."""
        central, drawn, errors = self._scaled(median(self.posterior, design.flat), design), [], []
        for draw in self._draws(design.flat):
            values = self._scaled(draw, design)
            drawn.append(self._averages(values, design))
            errors.append(np.var(values[:2] - central[:2], axis=(0, 1)))
        squares = (central[:2] - central[:2].mean(axis=(0, 1))) ** 2
        moments = [np.mean(errors, axis=0), *(np.mean(squares**k, axis=(0, 1)) for k in (1, 2))]
        return centred(np.array(drawn)) - centred(self._averages(central, design)), np.array(
            moments
        )

    def _draws(self, points: Array) -> Iterator[Array]:
        cells = points.shape[1] * len(self.posterior.outputs)
        for piece in chunks(_DRAWS_PER_DESIGN, cells, _DRAW_CELLS):
            yield from self.posterior.sample(points, piece.stop - piece.start, self.rng, False)

    def _sampling_errors(self, replicates: Array, count: int) -> Array:
        """Student t errors of the replicates' mean, with their correlations kept."""
        dof = REPLICATES - 1
        weights = self.rng.standard_normal((count, REPLICATES))
        weights /= np.sqrt(REPLICATES * self.rng.chisquare(dof, (count, 1)))
        return np.tensordot(weights, replicates - replicates.mean(axis=0), axes=1)


def centred(averages: Array) -> Array:
    """With the variance in place of the mean and the mean square."""
    variances = averages[..., 1:, :].copy()
    variances[..., 0, :] -= averages[..., 0, :] ** 2
    return variances
