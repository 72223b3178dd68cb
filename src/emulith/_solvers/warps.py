"""The warping of one input: `(exp(b x) - 1) / b` for x within +-1/2, and straight beyond."""

import math

import numpy as np

from emulith._arrays import Array
from emulith._solvers.compiled import compiled, inlined


@inlined
def warp(offset: float, bend: float) -> tuple[float, float]:
    """The warped offset, and its derivative with respect to the bend."""
    inside = min(max(offset, -0.5), 0.5)
    t = bend * inside
    rise = math.expm1(t)
    if abs(t) < 1e-4:
        ratio, ratio_slope = 1 + t / 2 + t * t / 6, 0.5 + t / 3
    else:
        ratio = rise / t
        ratio_slope = (1 + rise - ratio) / t
    beyond = (offset - inside) * (1 + rise)
    return inside * ratio + beyond, inside * (inside * ratio_slope + beyond)


@compiled
def warp_rows(offsets: Array, bends: Array) -> tuple[Array, Array]:
    """`warp` of (inputs, points), with a bend for each input."""
    values, slopes = np.empty(offsets.shape), np.empty(offsets.shape)
    for i in range(len(offsets)):
        for j in range(offsets.shape[1]):
            values[i, j], slopes[i, j] = warp(offsets[i, j], bends[i])
    return values, slopes
