"""The implausibility of inputs, and the region in which it is small."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from emulith._analysis.calibration.measurements import read_measurements
from emulith._analysis.calibration.priors import Priors, by_name
from emulith._analysis.calibration.problem import Unknowns, require_unknowns
from emulith._analysis.calibration.simulators import Simulator, simulator_for
from emulith._analysis.wording import one_line
from emulith._arrays import Array, chunks
from emulith._emulator.emulator import Emulator
from emulith._emulator.recipe import require_count
from emulith._errors import InputError, listing, warn
from emulith._progress import track
from emulith._tables.encoding import encode
from emulith._tables.frames import Table
from emulith._tables.schema import Inputs
from emulith.kernels._parameters import is_number


@dataclass(frozen=True, eq=False)
class _Implausibility:
    simulator: Simulator
    values: Array
    variances: Array
    """Of noise and discrepancy together."""
    rank: int

    def __call__(self, theta: Array) -> Array:
        result, pieces = np.empty(len(theta)), list(chunks(len(theta), 4 * len(self.values)))
        for piece in track(pieces, "History matching", len(pieces)):
            mean, variance = self.simulator.moments(theta[piece])
            apart, sd = np.abs(self.values - mean), np.sqrt(self.variances + variance)
            sd = np.maximum(sd, 1e-12 * (np.abs(self.values) + apart) + 1e-300)
            result[piece] = np.partition(apart / sd, -self.rank, axis=1)[:, -self.rank]
        return result


@dataclass(frozen=True, eq=False, repr=False)
class HistoryMatch:
    """Which inputs the measurements rule out. Make one with `history_match`."""

    points: pd.DataFrame
    """Drawn from the priors, a column for each calibrated input."""
    implausibility: Array
    """(points,)."""
    cutoff: float
    _unknowns: Unknowns
    _measure: _Implausibility

    @property
    def not_ruled_out(self) -> pd.DataFrame:
        """The points whose implausibility is within the cutoff: candidates for the next runs."""
        return self.points[self.implausibility <= self.cutoff]

    @property
    def fraction(self) -> float:
        """The share of the prior that is not ruled out."""
        return len(self.not_ruled_out) / len(self.points)

    @property
    def region(self) -> dict[str, Any]:
        """The range `(low, high)` or the levels of each input that remain, in the form that
        `design` and `priors` take. Empty if nothing remains."""
        left = self.not_ruled_out
        return {
            str(name): list(column.cat.remove_unused_categories().cat.categories)
            if isinstance(column.dtype, pd.CategoricalDtype)
            else (float(column.min()), float(column.max()))
            for name, column in left.items()
            if len(left)
        }

    def implausibility_at(self, X: Table) -> Array:
        """At any values of the calibrated inputs, (points,)."""
        unknowns = self._unknowns
        free = [unknowns.inputs.position(name) for name in self.points.columns]
        columns = tuple(unknowns.inputs.columns[i] for i in free)
        given = encode(Inputs(columns, tuple(range(len(free)))), X).T
        theta = unknowns.theta(np.full((len(given), len(free)), 0.5))
        theta[:, free] = given
        return self._measure(theta)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the points, as strict JSON holds it."""
        return {
            "points": len(self.points),
            "cutoff": self.cutoff,
            "fraction": self.fraction,
            "least_implausibility": float(self.implausibility.min()),
            "region": {name: list(left) for name, left in self.region.items()},
        }

    def __repr__(self) -> str:
        return f"<HistoryMatch: {self.fraction:.2%} not ruled out>"

    def __str__(self) -> str:
        lines = [
            f"{len(self.not_ruled_out):,} of {len(self.points):,} points ({self.fraction:.2%}) are "
            f"not ruled out at an implausibility of {self.cutoff:.3g}. "
            f"The least is {self.implausibility.min():.3g}."
        ]
        for name, left in self.region.items():
            shown = (
                listing(left, 12) if isinstance(left, list) else "{:.4g} to {:.4g}".format(*left)
            )
            lines.append(f"  {one_line(name)}: {shown}")
        return "\n".join(lines)


def history_match(
    emulator: Emulator,
    observed: Table,
    *,
    noise_sd: Table,
    discrepancy_sd: Table = 0.0,
    at: Table | None = None,
    priors: Priors | None = None,
    cutoff: float | None = None,
    rank: int = 1,
    points: int = 20_000,
    seed: int = 0,
) -> HistoryMatch:
    """Rule out the inputs at which the simulator is far from the measurements.

    The implausibility of a measurement is its distance from the emulator's mean, in standard
    deviations of emulator, noise and discrepancy together. A point's is the largest of them.

    Args:
        emulator, observed, noise_sd, at, priors, seed: as for `calibrate`.
        discrepancy_sd: how far off the simulator may be, in the forms that `noise_sd` takes.
        cutoff: by default 3, or for many measurements what keeps the chance of ruling out the
            truth under 5%.
        rank: 2 takes the second largest, which forgives one bad measurement, and so on.
        points: how many are drawn from the priors.
    """
    require_count("points", points, least=1)
    require_count("rank", rank, least=1)
    require_count("seed", seed, least=0)
    if cutoff is not None and not (is_number(cutoff) and 0 < cutoff < np.inf):
        raise InputError(f"cutoff must be a positive number, such as 3, not {cutoff!r}.")
    if noise_sd is None:
        raise InputError("History matching needs noise_sd. Only calibrate can infer the noise.")
    experiment, measured = read_measurements(emulator, observed, at, noise_sd, None)
    if rank > len(measured):
        raise InputError(f"rank is {rank}, but there are {len(measured)} distinct measurements.")
    names = [emulator.inputs[i] for i in experiment.calibrated]
    unknowns = Unknowns.of(experiment, by_name(priors, names, experiment.controls.names))
    require_unknowns(unknowns.space)
    variances = measured.noise + measured.per_cell(discrepancy_sd, "discrepancy_sd") ** 2
    simulator = simulator_for(experiment, measured.cells)
    measure = _Implausibility(simulator, measured.values, variances, rank)
    states = unknowns.space.draw(points, np.random.default_rng(seed))
    limit = float(cutoff or max(3.0, -ndtri(0.025 / len(measured))))
    found = HistoryMatch(
        unknowns.frame(states), measure(unknowns.theta(states)), limit, unknowns, measure
    )
    if not found.fraction:
        warn(
            f"All {points:,} points are ruled out: the least implausibility is "
            f"{found.implausibility.min():.3g}. Either the simulator cannot match the measurements "
            "(raise discrepancy_sd), or the region is tiny (raise points, or narrow the priors)."
        )
    return found
