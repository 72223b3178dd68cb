"""Sobol indices by pick-freeze designs, with the estimators of Saltelli et al. (2010).

The emulator's median is cheap, so it gets a large design. Joint draws are costly, so they get
small ones, on which they measure only how far a draw's variances are from the median's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emulith._analysis.design.distributions import InputLaw
from emulith._analysis.design.first import sobol
from emulith._arrays import Array, chunks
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
    draws: Array
    """With draws along a first axis, from the emulator's and the Monte Carlo error together."""
    mean: Array
    unit: Array


@dataclass(frozen=True, eq=False)
class PickFreeze:
    posterior: Posterior
    law: InputLaw
    rng: np.random.Generator

    def variances(self, samples: int) -> Variances:
        rows = -(-samples // REPLICATES)
        rounds = track(range(REPLICATES), "Sobol indices", REPLICATES)
        sums, corrections = zip(*((self._large(rows), self._small()) for _ in rounds), strict=True)
        pooled = np.mean(sums, axis=0)
        draws = np.concatenate(corrections)
        draws += self._sampling_errors(_centred(np.array(sums)), len(draws)) + _centred(pooled)
        origin, unit = self._scaling
        return Variances(_centred(pooled), draws, origin + unit * pooled[0], unit)

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        """An origin and a unit for each output, which keep its squares exact and in range."""
        pilot = median(self.posterior, self.law.points(sobol(64, len(self.law.varying), self.rng)))
        origin = np.median(pilot, axis=0)
        unit = np.maximum(np.abs(pilot - origin).max(axis=0), 1e-6 * self.posterior.outputs.scale)
        return origin, np.where(unit > 0, unit, 1.0)

    def _design(self, rows: int) -> Array:
        """(inputs, 2 + varying, rows): A, B, and A with each varying input taken from B."""
        varying = self.law.varying
        unit = sobol(rows, 2 * len(varying), self.rng)
        a, b = self.law.points(unit[:, : len(varying)]), self.law.points(unit[:, len(varying) :])
        design = np.repeat(a[:, None], 2 + len(varying), axis=1)
        design[:, 1] = b
        design[varying, 2 + np.arange(len(varying))] = b[varying]
        return design

    def _averages(self, values: Array, design: Array) -> Array:
        """From (points, outputs): the mean, the mean square, then the two kinds of variance."""
        origin, unit = self._scaling
        values = ((values - origin) / unit).reshape(*design.shape[1:], -1)
        plain, change = values[:2], values[2:] - values[0]
        mean, square = plain.mean(axis=(0, 1)), (plain**2).mean(axis=(0, 1))
        first = np.einsum("ro,iro->io", values[1], change) / design.shape[2]
        total = np.einsum("iro,iro->io", change, change) / (2 * design.shape[2])
        return np.vstack([mean, square, first, total])

    def _large(self, rows: int) -> Array:
        design, result = self._design(rows), np.zeros(1)
        for piece in chunks(rows, design.shape[1] * len(self.posterior.outputs), _MEDIAN_CELLS):
            part = design[:, :, piece]
            values = median(self.posterior, part.reshape(len(part), -1))
            result = result + self._averages(values, part) * (part.shape[2] / rows)
        return result

    @cached_property
    def _joint_rows(self) -> int:
        kernels = self.posterior.model.factorisations(_DRAWS_PER_DESIGN)
        few = kernels <= _FEW_KERNELS and len(self.posterior.outputs) <= _FEW_OUTPUTS
        points = _JOINT_POINTS // (1 if few else 2)
        return 2 ** int(np.log2(max(points // (2 + len(self.law.varying)), 16)))

    def _small(self) -> Array:
        """What each of some draws adds to the median's variances."""
        design = self._design(self._joint_rows)
        points = design.reshape(len(design), -1)
        central = self._averages(median(self.posterior, points), design)
        drawn = np.array([self._averages(draw, design) for draw in self._draws(points)])
        return _centred(drawn) - _centred(central)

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


def _centred(averages: Array) -> Array:
    """With the variance in place of the mean and the mean square."""
    variances = averages[..., 1:, :].copy()
    variances[..., 0, :] -= averages[..., 0, :] ** 2
    return variances
