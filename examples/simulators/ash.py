"""Ash carried downwind of an eruption: our own stand-in for dispersal codes such as Puff.

A plume releases ash steadily about its neutral height. A fixed prevailing wind carries it towards
a town 40 km away, while turbulence spreads it and each size of grain settles at its own speed,
faster in thin air. Along the wind, u ∂C/∂x = K ∂²C/∂z² + ∂(w C)/∂z is solved by finite volumes
for every size; across the wind the spread is Gaussian. It is not meant for hazard assessment.

Inputs (the first three are outputs of `plume`)
    neutral_height  km, the centre of the release
    neutral_radius  km; the release has half this as its sd across the wind, a quarter vertically
    ash_flux        kilotonnes a second
    grain_size      the median on the phi scale (a diameter of 2^-phi mm), with an sd of 1

Output
    ash_fall        kg/m² an hour that land on the town
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

INPUTS = {
    "neutral_height": (2.0, 13.0),
    "neutral_radius": (0.3, 4.2),
    "ash_flux": (0.01, 26.0),
    "grain_size": (0.5, 3.0),
}

DISTANCE, WIND = 40e3, 12.0  # m, m/s
TRAVEL_TIME = DISTANCE / WIND
VERTICAL_DIFFUSIVITY, CROSSWIND_DIFFUSIVITY = 200.0, 3000.0  # m²/s
GRAIN_DENSITY, AIR_VISCOSITY = 1500.0, 1.7e-5  # kg/m³, Pa s
SIZE_STEP, CELL = 0.125, 100.0  # phi, m
SIZES = np.arange(-1.5, 7, SIZE_STEP)  # coarser grains land before the town, finer ones beyond it
FLOORS = np.arange(0, 20e3, CELL)
HEIGHTS = FLOORS + CELL / 2


def simulate(frame: pd.DataFrame) -> pd.DataFrame:
    """The ash fall for each row of inputs."""
    height, radius, flux, median = frame[list(INPUTS)].to_numpy(dtype=float).T
    height, radius, flux = 1e3 * height, 1e3 * radius, 1e6 * flux
    by_height = np.exp(-0.5 * ((HEIGHTS - height[:, None]) / (radius[:, None] / 4)) ** 2)
    by_height /= by_height.sum(axis=1, keepdims=True)
    by_size = SIZE_STEP * np.exp(-0.5 * (SIZES - median[:, None]) ** 2) / np.sqrt(2 * np.pi)
    per_metre = ((by_size @ _landing()) * by_height).sum(axis=1)
    breadth = np.sqrt(2 * np.pi * (radius**2 / 4 + 2 * CROSSWIND_DIFFUSIVITY * TRAVEL_TIME))
    return pd.DataFrame({"ash_fall": 3600 * flux * per_metre / breadth}, index=frame.index)


def settling_speed(size: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Terminal speed in m/s of grains of a size in phi, with the drag coefficient 24/Re + 1."""
    diameter, air_density = 1e-3 * 2.0**-size, 1.225 * np.exp(-height / 8500)
    viscous = 12 * AIR_VISCOSITY / (air_density * diameter)
    return np.sqrt(viscous**2 + 4 * 9.81 * diameter * GRAIN_DENSITY / (3 * air_density)) - viscous


def ground_concentration(settling: np.ndarray) -> np.ndarray:
    """The town's concentration (1/m) from a unit column load released in each cell.

    `settling` is the speed through each cell's floor. It and the result are (sizes, cells).
    Solving the adjoint equation, backwards from the town, serves all release heights at once.
    """
    mixing, falling = VERTICAL_DIFFUSIVITY / CELL**2, settling[:, 1:] / (2 * CELL)

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        response = state.reshape(settling.shape)
        jump = np.diff(response, axis=1)
        change = np.zeros_like(response)
        change[:, :-1] += (mixing - falling) * jump
        change[:, 1:] -= (mixing + falling) * jump
        change[:, 0] -= settling[:, 0] / CELL * response[:, 0]  # deposit on the ground
        return change.ravel()

    at_town = np.zeros(settling.shape)
    at_town[:, 0] = 1 / CELL
    solution = solve_ivp(
        rates, (0, TRAVEL_TIME), at_town.ravel(), t_eval=[TRAVEL_TIME], rtol=1e-6, atol=1e-12
    )
    return solution.y.reshape(settling.shape)


@cache
def _landing() -> np.ndarray:
    """The share of a release that lands on a metre of ground at the town: (sizes, cells)."""
    settling = settling_speed(SIZES[:, None], FLOORS)
    return ground_concentration(settling) * settling[:, :1] / WIND
