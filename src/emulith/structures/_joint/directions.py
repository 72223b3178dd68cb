"""The directions in which complete outputs vary, which is where a joint likelihood exists."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emulith._arrays import Array
from emulith._gp.block import Block
from emulith._gp.task import Task
from emulith.structures._components import Components, principal_components
from emulith.structures._latent import LatentModel

_COLLINEAR = 1e-5
"""A joint likelihood heeds all directions alike, so those at the level of a file's rounding must
stay out of it."""


class Directions(NamedTuple):
    span: Components
    """Ordered by what the trend leaves of them, largest first."""
    rank: int
    """How many hold more than the trend and rounding."""


def directions_of(task: Task) -> Directions:
    scores, directions = principal_components(task.values)
    frame = np.linalg.qr(task.basis.T)[0]
    turn, sizes, _ = np.linalg.svd(scores - scores @ frame @ frame.T, full_matrices=False)
    turn *= np.where(((turn.T @ scores) ** 3).sum(axis=1) < 0, -1.0, 1.0)
    rank = max(1, int((sizes > _COLLINEAR * sizes[0]).sum()))
    return Directions(Components(turn.T @ scores, turn.T @ directions), rank)


def most_joint(task: Task) -> int:
    """How many directions these runs can estimate a full covariance matrix for."""
    return max(1, min((task.dof + 1) // 2, task.dof - 2))


def collinear_notes(rank: int, task: Task) -> tuple[str, ...]:
    if rank >= min(len(task.values), task.dof):
        return ()
    return (f"The outputs are collinear, so they are modelled in their span of rank {rank}.",)


def mixed_model(
    name: str,
    members: Sequence[tuple[Block, Array]],
    log_jacobian: float | None,
    notes: Sequence[str],
) -> LatentModel:
    """From blocks, each with the loadings (columns, outputs) of its columns."""
    blocks, loadings = zip(*members, strict=True)
    ends = np.cumsum([len(rows) for rows in loadings])
    columns = tuple(np.split(np.arange(ends[-1]), ends[:-1]))
    return LatentModel(
        name, blocks, columns, np.concatenate(loadings), None, log_jacobian, (*notes,)
    )
