"""The steps between the user's runs and a fitted model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from emulith._arrays import CHUNK_CELLS, Array, Indices
from emulith._discovery import discover, needs_discovery, plain_kernel
from emulith._emulator.recipe import Recipe
from emulith._emulator.transforms import settle_scales, tamer_transforms
from emulith._errors import InputError, listing
from emulith._gp.block import Block
from emulith._gp.holdout import distinct_points
from emulith._gp.noise import Noise
from emulith._gp.search import Search
from emulith._gp.trend import Trend
from emulith._limits import require_memory, room_for
from emulith._parallel import cores, one_blas_thread, using_cores
from emulith._tables.inference import neutral_layout
from emulith._tables.outputs import Outputs, Transforms
from emulith._tables.runs import Runs
from emulith._tables.schema import Inputs
from emulith.kernels import Matern52
from emulith.structures import Auto
from emulith.structures._components import representative_task
from emulith.structures._fixed import NothingToModel
from emulith.structures._model import Model
from emulith.structures._problem import Problem

_TOLERATED_MISS = 0.01
"""In standard deviations of an output: what still counts as interpolating."""


@dataclass(frozen=True, eq=False)
class Training:
    """What an emulator was made from."""

    runs: Runs
    recipe: Recipe
    rows: Indices
    """The runs that the model has, in its order: all but copies and the wholly failed."""
    log_jacobian: float
    """What standardising the outputs took from the log likelihood."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def train(
    runs: Runs, recipe: Recipe, n_jobs: int, warm: Mapping[str, Block] | None = None
) -> tuple[Inputs, Outputs, Model, Training]:
    n_jobs = _affordable_jobs(runs, recipe, n_jobs)
    with one_blas_thread(), using_cores(n_jobs), _blaming_the_settings(runs, recipe):
        problem, rows, copies = pose(runs, recipe, n_jobs, warm or {})
        problem, found = _with_kernel(problem)
        model = recipe.structure._fit(problem) if len(problem.values) else NothingToModel(len(rows))
        while (tamer := tamer_transforms(problem, model, runs)) is not None:
            problem = _rescaled(problem, runs.take(rows), tamer)
            model = recipe.structure._fit(problem)
        warnings = (*_warnings(runs, problem), *_missed_runs(problem, model))
    notes = (*found, *_notes(runs, problem, copies))
    training = Training(runs, recipe, rows, _log_jacobian(problem), notes, warnings)
    return problem.inputs, problem.outputs, model, training


def _affordable_jobs(runs: Runs, recipe: Recipe, n_jobs: int) -> int:
    """`n_jobs`, or fewer if each one's matrices would not fit in memory. Refuses if none would."""
    require_memory(8 * runs.values.size, "A fit to so many values", "Fit the outputs in parts.")
    count = int(_has_output(runs.values).sum())
    if recipe.neighbours_for(count):
        return n_jobs
    kernel = recipe.kernel or plain_kernel(runs.inputs)
    if isinstance(recipe.structure, Auto) and recipe.kernel is None:
        kernel += Matern52()  # As large as the ridge that it may add.
    numbers = (kernel._matrices() + 1) * count**2
    require_memory(numbers, f"An exact fit to {count:,} runs", "Use solver='vecchia'.")
    with using_cores(n_jobs):
        return n_jobs if cores() <= room_for(numbers) else room_for(numbers)


@contextmanager
def _blaming_the_settings(runs: Runs, recipe: Recipe) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        if recipe.kernel is None and recipe.variance is None and runs.noise_sd is None:
            raise
        raise InputError(
            f"The fit failed ({error}). Check the units of any lengths, noise and variance that "
            "you gave, and that a kernel of your own is positive definite."
        ) from error


def _has_output(values: Array) -> Array:
    return np.asarray(~np.isnan(values).all(axis=1))


def pose(
    runs: Runs, recipe: Recipe, n_jobs: int, warm: Mapping[str, Block]
) -> tuple[Problem, Indices, int]:
    """The problem, the runs that it has in its order, and the number of copies left out."""
    rows, copies = _distinct_rows(runs, interpolate=recipe.noise == 0)
    if len(rows) < 2:
        raise InputError("Fewer than 2 distinct runs have any output, so there is nothing to fit.")
    kept = runs if len(rows) == len(runs) else runs.take(rows)
    standard = Outputs.of(kept.output_names, kept.values).standardise(kept.values)
    inputs, order = neutral_layout(runs.inputs, kept.points, standard)
    if warm:  # Parameters are laid out by these orders, so a warm start must keep them.
        inputs = _laid_out_like(inputs, next(iter(warm.values())).inputs)
    if standard.shape[1]:
        order = order[_has_output(standard)[order]]
    del standard
    rows = rows[np.random.default_rng(recipe.seed).permutation(order)]
    kept = replace(runs.take(rows), inputs=inputs)

    def under(some: Runs, transforms: Transforms) -> Problem:
        return _problem(some, recipe, transforms, Search(recipe.seed, recipe.restarts, n_jobs))

    inputs, transforms = settle_scales(recipe, kept, under)
    return replace(under(replace(kept, inputs=inputs), transforms), warm=warm), rows, copies


def _problem(runs: Runs, recipe: Recipe, transforms: Transforms, search: Search) -> Problem:
    unscaled = Problem(
        runs.inputs,
        Outputs((), np.empty(0), np.empty(0)),
        np.ascontiguousarray(runs.points),
        np.empty((0, len(runs))),
        (),
        kernel=recipe.kernel or plain_kernel(runs.inputs),
        kernel_given=recipe.kernel is not None,
        trend=Trend.of(recipe.mean, runs.inputs),
        search=search,
        method=recipe.estimation,
        noise=Noise(recipe.noise),
        variance=recipe.variance,
        neighbours=recipe.neighbours_for(len(runs)),
        coordinates=recipe.coordinates,
    )
    return _rescaled(unscaled, runs, transforms)


def _rescaled(problem: Problem, runs: Runs, transforms: Transforms) -> Problem:
    """The problem with the values of its runs, transformed and standardised."""
    centred = problem.trend.intercept
    outputs = Outputs.of(runs.output_names, runs.values, transforms, centred=centred)
    return replace(
        problem,
        outputs=outputs,
        values=np.ascontiguousarray(outputs.standardise(runs.values).T),
        labels=tuple(outputs.names[i] for i in outputs.modelled),
        noise=replace(problem.noise, known=_known_variances(runs, outputs)),
    )


def _known_variances(runs: Runs, outputs: Outputs) -> Array | None:
    if runs.noise_sd is None:
        return None
    # The slope of a power is infinite at zero, so take it one standard deviation in.
    at = np.where(runs.values == 0, np.fmax(runs.noise_sd, 1e-300), runs.values)
    sd = (runs.noise_sd * outputs.slope(at))[:, outputs.modelled]
    return np.ascontiguousarray((sd / outputs.scale[outputs.modelled]).T ** 2)


def _log_jacobian(problem: Problem) -> float:
    terms = len(problem.trend.supported(problem.points)) * (problem.method != "ml")
    scales = problem.outputs.scale[problem.outputs.modelled]
    return -float((problem.seen.sum(axis=1) - terms) @ np.log(scales))


def _with_kernel(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    given = problem.kernel_given
    if not len(problem.values) or not needs_discovery(problem.kernel, problem.inputs, given=given):
        return problem, ()
    found = discover(representative_task(problem), problem.search, given=given)
    problem = replace(problem, kernel=found.kernel, alternatives=found.alternatives)
    return replace(problem, discovered=found.freedom), found.notes


def _distinct_rows(runs: Runs, *, interpolate: bool) -> tuple[Indices, int]:
    """The runs with some output, and how many exact copies were left out.

    Where every repeat agrees, the simulator is deterministic and a copy is no new evidence:
    counting it would drive the noise to zero and flatter cross-validation.
    """
    rows = np.flatnonzero(_has_output(runs.values))
    place = distinct_points(runs.points[:, rows])
    first = np.unique(place, return_index=True)[1]
    later = np.flatnonzero(first[place] != np.arange(len(rows)))
    if not len(later):
        return rows, 0
    copy, original = runs.values[rows[later]], runs.values[rows[first[place[later]]]]
    ranges = np.fmax.reduce(runs.values) - np.fmin.reduce(runs.values)
    differs = np.abs(copy - original) > 1e-8 * ranges
    if runs.noise_sd is not None:
        exact = runs.noise_sd == 0
        differs &= exact[rows[later]] & exact[rows[first[place[later]]]]
    elif not differs.any():
        redundant = later[~(np.isnan(original) & ~np.isnan(copy)).any(axis=1)]
        return np.delete(rows, redundant), len(redundant)
    if interpolate and differs.any():
        i, column = np.argwhere(differs)[0]
        raise InputError(
            f"{runs.labels[rows[first[place[later[i]]]]].capitalize()} and "
            f"{runs.labels[rows[later[i]]]} have the same inputs but differ in "
            f"{runs.output_names[column]!r}, so no emulator can interpolate both. Use noise='auto'."
        )
    return rows, 0


def _laid_out_like(inputs: Inputs, earlier: Inputs) -> Inputs:
    columns = list(inputs.columns)
    for i, column in inputs.categorical.items():
        columns[i] = replace(column, neutral_order=earlier.categorical[i].neutral_order)
    return Inputs(tuple(columns), earlier.neutral_order)


def _notes(runs: Runs, problem: Problem, copies: int) -> list[str]:
    notes, outputs = [], problem.outputs
    if copies:
        notes.append(f"Runs that exactly repeat another count once: {copies} left out.")
    if logs := [c.name for c in problem.inputs.continuous.values() if c.logarithmic]:
        notes.append(f"On a log scale, with lengths given at mid-scale: {listing(logs)}.")
    if logs or any(transform.implicit for transform, _ in outputs.transforms):
        notes.append("Held-out runs favoured those scales. For none, ask for the transform 'none'.")
    if fixed := [column.name for column in problem.inputs if column.constant]:
        notes.append(f"Constant in the runs, so taken to have no effect: {listing(fixed)}.")
    if flat := np.flatnonzero((outputs.scale == 0) & ~np.isnan(outputs.centre)).tolist():
        notes.append(f"Constant, and predicted so: {listing(outputs.names[i] for i in flat)}.")
    for column in problem.inputs.categorical.values():
        if unseen := [
            level for level, n in zip(column.levels, column.counts, strict=True) if not n
        ]:
            notes.append(f"Levels of {column.name!r} with no runs: {listing(unseen)}.")
    return notes


def _warnings(runs: Runs, problem: Problem) -> tuple[str, ...]:
    warnings, inputs, trend = [], problem.inputs, problem.trend
    if failed := [runs.labels[i] for i in np.flatnonzero(~_has_output(runs.values))]:
        warnings.append(f"Runs with no output at all were left out: {listing(failed)}.")
    if hopeless := problem.outputs.hopeless:
        warnings.append(
            f"Outputs with fewer than 2 values are predicted as NaN: {listing(hopeless)}."
        )
    used = problem.kernel._positions(inputs) | {*trend.slopes, *(i for i, _ in trend.offsets)}
    if unused := [name for i, name in enumerate(inputs.names) if i not in used]:
        warnings.append(
            f"Inputs that are in neither kernel nor mean are ignored: {listing(unused)}."
        )
    if len(trend) > 1 and len(trend.supported(problem.points)) == 1:
        warnings.append(f"{problem.runs} runs cannot support that mean, so it is constant instead.")
    return tuple(warnings)


def _missed_runs(problem: Problem, model: Model) -> tuple[str, ...]:
    """Jitter or too few components can defeat `noise=0`. A large table is only sampled."""
    if not problem.noise.absent or not len(problem.values):
        return ()
    some = slice(min(2000, max(10, CHUNK_CELLS // len(problem.values))))
    errors = model.mean(np.ascontiguousarray(problem.points[:, some])).T - problem.values[:, some]
    misses = np.abs(np.nan_to_num(errors)).max(axis=1)
    if misses.max() < _TOLERATED_MISS:
        return ()
    size = misses.max() * problem.outputs.scale[problem.outputs.modelled[misses.argmax()]]
    return (
        f"Despite noise=0, the emulator misses runs of {problem.labels[misses.argmax()]!r} by up "
        f"to {size:.2g}. Close runs may disagree, or the model is too smooth or has too few "
        "components. Consider noise='auto'.",
    )
