"""Analytic test functions from the literature on computer experiments, on their usual ranges."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Problem:
    """A test function: its inputs, and a formula that takes their columns by name."""

    inputs: Mapping[str, Any]
    formula: Callable[..., np.ndarray]

    def simulate(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The function's value for each row, in the column `y`."""
        columns = {name: frame[name].to_numpy(dtype=float) for name in self.inputs}
        return pd.DataFrame({"y": self.formula(**columns)}, index=frame.index)


def _borehole(rw, r, tu, hu, tl, hl, length, kw):
    """Flow of water between two aquifers, in m³ a year."""
    log_ratio = np.log(r / rw)
    resistance = log_ratio * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw)
    return 2 * np.pi * tu * (hu - hl) / resistance


def _robot_arm(**joints):
    """Distance from the shoulder to the end of a planar arm of four segments."""
    angles = np.cumsum([joints[f"angle{i}"] for i in range(1, 5)], axis=0)
    lengths = np.array([joints[f"length{i}"] for i in range(1, 5)])
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=0))


def _ishigami(x1, x2, x3):
    """Ishigami's function with a = 7 and b = 0.1."""
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def _otl_circuit(rb1, rb2, rf, rc1, rc2, gain):
    """Midpoint voltage of an output-transformerless push-pull circuit."""
    base = 12 * rb2 / (rb1 + rb2)
    load = gain * (rc2 + 9)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def _piston(mass, area, volume, spring, pressure, ambient, gas):
    """Cycle time of a piston, in seconds."""
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / swept**2))


def _wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    """Weight of a light aircraft's wing, in pounds."""
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def _example_1(x, u):
    """Cosines in two opposed groups: levels 1-9 and 10-13."""
    shift = np.where(u > 9, 0.4 + u / 15, 0)
    return np.cos(3.5 * np.pi * x + shift * np.pi - u / 20)


def _example_2(x, u):
    """Near-straight lines (levels 1-4) and two opposed groups of damped waves (5-7, 8-10)."""
    line = (x + 0.01 * (x - 0.5) ** 2) * u / 10
    wave = 0.9 * np.cos(2 * np.pi * (x + (u - 4) / 20)) * np.exp(-x)
    opposed = -0.7 * np.cos(2 * np.pi * (x + (u - 7) / 20)) * np.exp(-x)
    return np.select([u <= 4, u <= 7], [line, wave], opposed)


borehole = Problem(
    {
        "rw": (0.05, 0.15),
        "r": (100, 50_000),
        "tu": (63_070, 115_600),
        "hu": (990, 1110),
        "tl": (63.1, 116),
        "hl": (700, 820),
        "length": (1120, 1680),
        "kw": (9855, 12_045),
    },
    _borehole,
)
robot_arm = Problem(
    {f"angle{i}": (0, 2 * np.pi) for i in range(1, 5)}
    | {f"length{i}": (0, 1) for i in range(1, 5)},
    _robot_arm,
)
ishigami = Problem(dict.fromkeys(["x1", "x2", "x3"], (-np.pi, np.pi)), _ishigami)
otl_circuit = Problem(
    {
        "rb1": (50, 150),
        "rb2": (25, 70),
        "rf": (0.5, 3),
        "rc1": (1.2, 2.5),
        "rc2": (0.25, 1.2),
        "gain": (50, 300),
    },
    _otl_circuit,
)
piston = Problem(
    {
        "mass": (30, 60),
        "area": (0.005, 0.02),
        "volume": (0.002, 0.01),
        "spring": (1000, 5000),
        "pressure": (90_000, 110_000),
        "ambient": (290, 296),
        "gas": (340, 360),
    },
    _piston,
)
wing_weight = Problem(
    {
        "area": (150, 200),
        "fuel": (220, 300),
        "aspect": (6, 10),
        "sweep": (-10, 10),
        "pressure": (16, 45),
        "taper": (0.5, 1),
        "thickness": (0.08, 0.18),
        "load": (2.5, 6),
        "gross": (1700, 2500),
        "paint": (0.025, 0.08),
    },
    _wing_weight,
)
# The two examples of Roustant et al., "Group kernels for Gaussian process metamodels with
# categorical inputs".
example_1 = Problem({"x": (0, 1), "u": list(range(1, 14))}, _example_1)
example_2 = Problem({"x": (0, 1), "u": list(range(1, 11))}, _example_2)
