"""A loaded plate on an elastic foundation: our own stand-in for a finite-element code.

A thin (Kirchhoff) plate of 1.5 m by 1 m, simply supported on all four edges, rests on a Winkler
foundation: D ∇⁴w + k w = q. The load q is 10 kN, spread as a Gaussian about a point on the line
y = 0.45 m. The equation is solved by the 13-point finite-difference stencil on a 25 mm grid.

Inputs
    stiffness   kN m, the flexural rigidity D
    foundation  MN/m³, the foundation's modulus k
    load_x      m, the centre of the load
    load_width  m, its standard deviation

Outputs
    w0000 to w2300  mm, the downward displacement at the 59 by 39 inner points of the grid
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import solveh_banded

INPUTS = {
    "stiffness": (20.0, 100.0),
    "foundation": (5.0, 50.0),
    "load_x": (0.5, 1.0),
    "load_width": (0.05, 0.15),
}

LENGTH, BREADTH, SPACING = 1.5, 1.0, 0.025  # m
FORCE, LOAD_Y = 10e3, 0.45  # N, m
_X, _Y = (np.linspace(0, side, round(side / SPACING) + 1) for side in (LENGTH, BREADTH))
_INNER_X, _INNER_Y = np.meshgrid(_X[1:-1], _Y[1:-1], indexing="ij")
OUTPUTS = [f"w{point:04d}" for point in range(_INNER_X.size)]


def simulate(frame: pd.DataFrame) -> pd.DataFrame:
    """The displacement field for each row of inputs: (runs, 2301)."""
    fields = [_solve(*row).ravel() for row in frame[list(INPUTS)].to_numpy(dtype=float)]
    return pd.DataFrame(np.reshape(fields, (-1, len(OUTPUTS))), columns=OUTPUTS, index=frame.index)


def coordinates() -> pd.DataFrame:
    """Where each output lies: columns `x` and `y` in metres, indexed by the output's name."""
    return pd.DataFrame({"x": _INNER_X.ravel(), "y": _INNER_Y.ravel()}, index=OUTPUTS)


def discrepancy(locations: pd.DataFrame) -> np.ndarray:
    """What the "real" plate adds to the simulator at each `x` and `y`: a smooth warp, in mm."""
    x, y = locations["x"].to_numpy() / LENGTH, locations["y"].to_numpy() / BREADTH
    return 0.06 * np.sin(np.pi * x) * np.sin(np.pi * y) * (0.5 + np.cos(np.pi * (x + y)))


def measure(
    parameters: Mapping[str, float], locations: pd.DataFrame, noise_sd: float, seed: int = 0
) -> pd.DataFrame:
    """Synthetic measurements anywhere on the plate: simulator plus discrepancy plus noise.

    `parameters` holds the true value of each input. The result has the rows of `locations`,
    with the columns `x`, `y` and `displacement` (mm).
    """
    x, y = locations["x"], locations["y"]
    if not (x.between(0, LENGTH) & y.between(0, BREADTH)).all():
        raise ValueError(f"Locations must be on the plate: x in 0-{LENGTH}, y in 0-{BREADTH} m.")
    field = np.pad(_solve(*(parameters[name] for name in INPUTS)), 1)
    truth = RectBivariateSpline(_X, _Y, field).ev(x, y) + discrepancy(locations)
    noise = np.random.default_rng(seed).normal(0, noise_sd, len(locations))
    return locations[["x", "y"]].assign(displacement=truth + noise)


def _solve(stiffness: float, foundation: float, load_x: float, load_width: float) -> np.ndarray:
    squared_distance = (_INNER_X - load_x) ** 2 + (_INNER_Y - LOAD_Y) ** 2
    load = FORCE * np.exp(-squared_distance / (2 * load_width**2)) / (2 * np.pi * load_width**2)
    bands = 1e3 * stiffness * _biharmonic_bands()
    bands[0] += 1e6 * foundation
    return 1e3 * solveh_banded(bands, load.ravel(), lower=True).reshape(load.shape)


@cache
def _biharmonic_bands() -> np.ndarray:
    """The lower diagonals of ∇⁴. With w = ∇²w = 0 on the edges, it is the Laplacian squared."""
    along_x, along_y = (
        sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) / SPACING**2
        for size in _INNER_X.shape
    )
    laplacian = sparse.kronsum(along_y, along_x, format="csr")
    biharmonic = laplacian @ laplacian
    offsets = range(2 * along_y.shape[0] + 1)
    return np.array([np.pad(biharmonic.diagonal(-offset), (0, offset)) for offset in offsets])
