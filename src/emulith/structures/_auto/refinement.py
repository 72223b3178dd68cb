"""Richer kernels that start from the fit of a simpler one."""

import numpy as np

from emulith._arrays import Array
from emulith._gp.block import Block
from emulith._gp.task import Task, Theta
from emulith.kernels import Kernel, Stationary, Sum
from emulith.kernels._combined import ProductCovariance, SumCovariance
from emulith.kernels._covariance import Covariance
from emulith.kernels._ridge import Ridge
from emulith.kernels._stationary import StationaryCovariance

_DIRECTIONS = 3
_GRADIENT_POINTS = 200
_COMPOSITE = (ProductCovariance, SumCovariance)


def restyled(kernel: Kernel, family: type[Stationary], *, warp: bool) -> Kernel:
    """The kernel with its continuous parts of another family."""
    return kernel._map_leaves(
        lambda leaf: family(*leaf.columns, warp=warp) if isinstance(leaf, Stationary) else leaf
    )


def with_ridge(block: Block) -> Kernel:
    """The block's kernel plus a ridge along the directions in which its mean changes most.

    Those are the leading eigenvectors of the mean outer product of the gradient: the active
    subspace of Constantine, Dow and Wang (2014).
    """
    leaf, theta = _first_stationary(block.covariance, block.kernel_theta)
    features, points = leaf.features, block.points[:, :_GRADIENT_POINTS]
    unit = np.r_[np.zeros(features.count), theta[features.count :]]
    bends = features.recipe(theta)[0]
    spread = np.maximum(features(unit, block.points).std(axis=1), 1e-9)
    slopes = np.array([block.slope(points, column) for column in features.positions])
    slopes *= (spread[:, None] / features.stretch(unit, points))[:, :, None]
    flat = slopes.reshape(features.count, -1)
    directions = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, : min(_DIRECTIONS, features.count)].T
    # A spread like that of an input on [0, 1], so that the usual lengths suit.
    directions = directions / spread / np.sqrt(12) / np.sqrt(2)
    ridge = Ridge(
        tuple(features.positions.tolist()),
        tuple(bends.tolist()),
        tuple(map(tuple, directions.tolist())),
    )
    first = next(leaf for leaf in block.kernel._leaves() if isinstance(leaf, Stationary))
    return block.kernel._map_leaves(lambda leaf: Sum(leaf, ridge) if leaf is first else leaf)


def _first_stationary(covariance: Covariance, theta: Array) -> tuple[StationaryCovariance, Array]:
    pending = [(covariance, theta)]
    while not isinstance(found := pending[0][0], StationaryCovariance):
        pending[:1] = found.split(pending[0][1]) if isinstance(found, _COMPOSITE) else []
    return found, pending[0][1]


def carried_over(block: Block, task: Task) -> Array:
    """A start for a task whose kernel was made from the block's by one of the functions above."""
    start = _carry(block.covariance, block.kernel_theta, task.covariance)
    return Theta.of(block.theta)._replace(kernel=start).vector


def _carry(old: Covariance, theta: Array, new: Covariance) -> Array:
    if isinstance(old, _COMPOSITE) and isinstance(new, _COMPOSITE):
        parts = [
            _carry(*pair, part) for pair, part in zip(old.split(theta), new.parts, strict=True)
        ]
        return np.concatenate([*parts, theta[old.slices[-1].stop :]])
    start, common = new.parameters.start.copy(), min(len(theta), len(new.parameters))
    start[:common] = theta[:common]
    return start
