"""Gamma rays leaving a waste container: our own stand-in for a Monte Carlo transport code.

It has the inputs of the application in Roustant et al., "Group kernels for Gaussian process
metamodels with categorical inputs", but none of its data. Plutonium-239 is spread evenly through
waste made of one element. Unscattered photons are traced to a small detector, through the waste
and a steel wall, with the mass attenuation coefficients of the `xraydb` package.

Inputs (the first four are scaled to [0, 1])
    distance    80 to 140 cm from the centre of the waste to the detector
    density     0.2 to 1 g/cm³
    width       15 to 45 cm
    surface     500 to 2,500 cm², on a logarithmic scale: the width times the height
    energy      keV, the six lines of plutonium-239, in order
    shape       "par", a square box seen face on; "cyl", the upright cylinder inside that box;
                "sph", the sphere inside a cube of the box's volume
    element     chemical symbol, hydrogen to plutonium

Output
    efficiency  the fraction of the emitted photons that reach the detector unscattered
"""

from functools import cache

import numpy as np
import pandas as pd
import xraydb

import emulith as em

ENERGIES = [94.66, 129.3, 203.6, 345.0, 375.1, 413.7]
SHAPES = ["sph", "cyl", "par"]
ELEMENTS = [xraydb.atomic_symbol(number) for number in range(1, 95)]
GROUPS = [
    ELEMENTS[:18],  # H to Ar: Compton scattering rules at every line
    ELEMENTS[18:36],  # K to Kr: photoelectric absorption takes over the lowest line
    ELEMENTS[36:54],  # Rb to Xe: it takes over the second, and reaches the third
    ELEMENTS[54:84],  # Cs to Po: it matters at every line
    ELEMENTS[84:],  # At to Pu: the K edge lies above the lowest line, which escapes again
]
INPUTS = {
    "distance": (0.0, 1.0),
    "density": (0.0, 1.0),
    "width": (0.0, 1.0),
    "surface": (0.0, 1.0),
    "energy": pd.CategoricalDtype(ENERGIES, ordered=True),
    "shape": SHAPES,
    "element": ELEMENTS,
}

DETECTOR_AREA = 50.0  # cm²
WALL = 0.787  # g/cm²: a millimetre of iron, crossed squarely
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def simulate(frame: pd.DataFrame) -> pd.DataFrame:
    """The efficiency for each row of inputs."""
    scaled = {name: frame[name].to_numpy(dtype=float) for name in list(INPUTS)[:4]}
    distance = 80 + 60 * scaled["distance"]
    width = 15 + 30 * scaled["width"]
    height = 500 * 5 ** scaled["surface"] / width
    line = _positions(frame["energy"].astype(float), ENERGIES)
    element = _positions(frame["element"], ELEMENTS)
    attenuation = _coefficients()[element, line] * (0.2 + 0.8 * scaled["density"])

    shape = _positions(frame["shape"], SHAPES)
    fluence = np.empty(len(frame))
    for position, through in enumerate([through_sphere, through_cylinder, through_box]):
        rows = shape == position
        fluence[rows] = through(attenuation[rows], distance[rows], width[rows], height[rows])
    wall = np.exp(-WALL * _coefficients()[ELEMENTS.index("Fe"), line])
    return pd.DataFrame({"efficiency": DETECTOR_AREA * wall * fluence}, index=frame.index)


def full_design(seed: int = 0) -> pd.DataFrame:
    """5,076 rows of inputs: each combination of levels three times, in a Latin hypercube."""
    combinations = len(ENERGIES) * len(SHAPES) * len(ELEMENTS)
    return em.design(INPUTS, 3 * combinations, method="sliced", seed=seed)


def training_rows(frame: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """Three random rows for each element. They keep their index: `frame.drop` gives the rest."""
    return frame.groupby("element", observed=True).sample(3, random_state=seed).sort_index()


# Each `through_` function takes arrays (n,) in cm and 1/cm, and gives the photons per cm² at the
# detector for one emitted. In spherical coordinates about the detector the inverse square cancels
# and the integral along a ray is exact, which leaves a quadrature over directions.


def through_sphere(attenuation, distance, width, height):
    """Fluence from a sphere of diameter (width² height)^(1/3)."""
    radius = np.cbrt(width**2 * height)[:, None] / 2
    sine, step, half_chord = _across_circle(radius, distance[:, None])
    along = _visible_length(attenuation[:, None], 2 * half_chord)
    volume = 4 / 3 * np.pi * radius[:, 0] ** 3
    return (along * sine * step).sum(axis=1) / (2 * volume)


def through_cylinder(attenuation, distance, width, height):
    """Fluence from an upright cylinder of diameter `width`."""
    sine, step, half_chord = _across_circle(width[:, None] / 2, distance[:, None])
    middle = distance[:, None] * np.sqrt(1 - sine**2)
    fan = _over_elevation(attenuation, middle - half_chord, middle + half_chord, height)
    return (fan * step).sum(axis=1) / (np.pi * np.pi / 4 * width**2 * height)


def through_box(attenuation, distance, width, height):
    """Fluence from a box with a square base of side `width`."""
    half, front, back = width / 2, distance - width / 2, distance + width / 2
    azimuth, step = _quadrature(0, np.arctan(half / back), np.arctan(half / front))
    near = front[:, None] / np.cos(azimuth)
    far = np.minimum(back[:, None] / np.cos(azimuth), half[:, None] / np.sin(azimuth))
    fan = _over_elevation(attenuation, near, far, height)
    return (fan * step).sum(axis=1) / (np.pi * width**2 * height)


def _across_circle(radius, distance):
    """Rays from a circle's centre to its rim: sines of their angles, weights, and half chords."""
    turn, step = _quadrature(0, np.pi / 2)  # this variable removes the square root at the rim
    sine, half_chord = radius * np.sin(turn) / distance, radius * np.cos(turn)
    return sine, step * half_chord / (distance * np.sqrt(1 - sine**2)), half_chord


def _over_elevation(attenuation, near, far, height):
    """Integrate over the upper half of a prism, entered and left at these distances in plan."""
    top = height[:, None] / 2
    elevation, step = _quadrature(0, np.arctan(top / far), np.arctan(top / near))
    leaves = np.minimum(far[..., None], top[..., None] / np.tan(elevation))
    chord = (leaves - near[..., None]) / np.cos(elevation)
    along = _visible_length(attenuation[:, None, None], chord)
    return (along * np.cos(elevation) * step).sum(axis=-1)


def _visible_length(attenuation, chord):
    return -np.expm1(-attenuation * chord) / attenuation


def _quadrature(*breaks):
    """Gauss-Legendre nodes and weights between successive breaks, along a new last axis."""
    edges = np.stack(np.broadcast_arrays(*breaks), axis=-1)[..., None]
    half = np.diff(edges, axis=-2) / 2
    shape = (*edges.shape[:-2], (len(breaks) - 1) * len(_NODES))
    nodes = edges[..., :-1, :] + half * (1 + _NODES)
    return nodes.reshape(shape), (half * _WEIGHTS).reshape(shape)


@cache
def _coefficients() -> np.ndarray:
    """Mass attenuation in cm²/g: (elements, energies)."""
    return np.array([xraydb.mu_elam(symbol, 1e3 * np.array(ENERGIES)) for symbol in ELEMENTS])


def _positions(column: pd.Series, levels: list) -> np.ndarray:
    positions = pd.Index(levels).get_indexer(column.to_numpy())
    if (positions < 0).any():
        raise ValueError(f"Unknown {column.name}: {column[positions < 0].iloc[0]}. See INPUTS.")
    return positions
