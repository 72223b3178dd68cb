"""The three ways to validate: held-out runs, folds that fit again, and leave-one-out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from emulith._analysis.validation.cells import Cells
from emulith._analysis.validation.folds import Fold, input_points, refit, split
from emulith._analysis.validation.joint import MOST_OUTPUTS, MOST_RUNS, JointErrors, joint_errors
from emulith._analysis.validation.result import Validation
from emulith._analysis.validation.scoring import total_scores
from emulith._analysis.validation.trial import Trial, some_outputs
from emulith._analysis.wording import counted
from emulith._arrays import Array, Indices
from emulith._emulator.emulator import Emulator, fit_of
from emulith._emulator.marginals import Marginals
from emulith._emulator.prediction import require_probability
from emulith._emulator.recipe import require_count, require_jobs
from emulith._emulator.training import Training
from emulith._errors import InputError, listing
from emulith._limits import require_memory
from emulith._parallel import one_blas_thread, parallel_map, using_cores
from emulith._tables.encoding import select_columns
from emulith._tables.frames import (
    Table,
    as_frame,
    has_names,
    require_same_rows,
    row_labels,
    source,
    to_numbers,
)
from emulith._tables.names import Lookup


@dataclass(frozen=True, eq=False)
class _Outcome:
    """What is kept of one trial."""

    cells: Cells
    totals: Array
    joint: Sequence[JointErrors] = ()

    @classmethod
    def of(cls, marginals: Marginals, actual: Array, level: float) -> "_Outcome":
        return cls(Cells.of(marginals, actual, level), total_scores(marginals, actual))


def validate(
    emulator: Emulator,
    X: Table,
    Y: Table,
    *,
    folds: int | str,
    level: float,
    seed: int,
    n_jobs: int,
) -> Validation:
    """See `Emulator.validate`."""
    level = float(require_probability("level", level))
    require_count("seed", seed, least=0)
    require_jobs(n_jobs)
    if not (isinstance(folds, str) and folds == "loo"):
        require_count("folds, unless it is 'loo',", folds, least=2)
    if X is None and Y is not None:
        raise InputError("Y was given without X. Give the inputs of the held-out runs too.")
    if X is None and fit_of(emulator).training is None:
        raise InputError(
            "This emulator was derived from others, so it has no runs to cross-validate. "
            "Give it held-out runs: validate(X, Y)."
        )
    with one_blas_thread(), using_cores(n_jobs):
        if X is not None:
            return _held_out(emulator, X, Y, level)
        _require_room(fit_of(emulator).trained.runs.values)
        if folds == "loo":
            return _leave_one_out(emulator, level)
        return _cross_validate(emulator, int(folds), level, seed, n_jobs)


def _require_room(actual: Array) -> None:
    require_memory(20 * actual.size, "That validation", "Validate on fewer held-out runs.")


def _assess(trial: Trial, level: float, outputs: Indices) -> _Outcome:
    outcome = _Outcome.of(trial.marginals, trial.actual, level)
    return replace(outcome, joint=joint_errors(trial, outputs))


def _held_out(emulator: Emulator, X: Table, Y: Table, level: float) -> Validation:
    x = select_columns(X, emulator.inputs, "X", "x")
    y = _held_out_outputs(emulator, X, Y)
    require_same_rows(x, y)
    actual = to_numbers(y, "Y", gaps=True)
    if np.isnan(actual).all():
        raise InputError(f"{source(y, 'Y')} has no output values, so there is nothing to test.")
    _require_room(actual)
    trial = Trial(fit_of(emulator).posterior, fit_of(emulator).encode(x), actual)
    outputs = some_outputs(fit_of(emulator).posterior, MOST_OUTPUTS)
    outcome = _assess(trial, level, outputs)
    return Validation(
        emulator,
        method="held-out runs",
        level=level,
        _cells=outcome.cells,
        _totals=outcome.totals,
        _joint=(tuple(outcome.joint),),
        _index=x.index,
        _labels=row_labels(x),
        _remarks=(*_held_out_notes(fit_of(emulator).training, trial), *_subsets(emulator, len(x))),
    )


def _held_out_outputs(emulator: Emulator, X: Table, Y: Table) -> pd.DataFrame:
    if Y is not None:
        return select_columns(Y, emulator.outputs, "Y", "y")
    frame = as_frame(X, "X", "x")
    lookup = Lookup(list(X.index if isinstance(X, pd.Series) else frame.columns))
    if (has_names(X) or isinstance(X, pd.Series)) and any(
        lookup.find(name) is not None for name in emulator.outputs
    ):
        return select_columns(X, emulator.outputs, "X", "y")
    raise InputError(
        f"{source(frame, 'X')} has no column for the outputs ({listing(emulator.outputs)}). "
        "Validation needs their true values, in the same table or as Y."
    )


def _held_out_notes(training: Training | None, trial: Trial) -> Iterator[str]:
    if training is None:
        return
    runs = training.runs
    known = {row.tobytes() for row in _fingerprints(runs.points, runs.values)}
    if seen := sum(row.tobytes() in known for row in _fingerprints(trial.points, trial.actual)):
        yield f"The emulator was trained on {seen:,} of the test runs, which flatters it."
    if runs.noise_sd is not None and (np.fmax.reduce(runs.noise_sd) > runs.noise_sd).any():
        yield "The test runs are taken to have the average noise of the training runs."


def _fingerprints(points: Array, values: Array) -> Array:
    return np.hstack([np.round(points.T, 10), np.nan_to_num(values[:, :20])]) + 0.0


def _subsets(emulator: Emulator, runs: int) -> Iterator[str]:
    parts = []
    if (outputs := len(fit_of(emulator).outputs.modelled)) > MOST_OUTPUTS:
        parts.append(f"{MOST_OUTPUTS} of the {outputs:,} outputs")
    if runs > MOST_RUNS:
        parts.append(f"{MOST_RUNS} of the {runs:,} runs predicted together")
    if parts:
        yield f"Mahalanobis distances and pivoted errors use a subset: {' and '.join(parts)}."


def _cross_validate(
    emulator: Emulator, count: int, level: float, seed: int, n_jobs: int
) -> Validation:
    training = fit_of(emulator).trained
    folds = split(training, count, seed)
    job = training, level, some_outputs(fit_of(emulator).posterior, MOST_OUTPUTS), n_jobs
    outcomes = parallel_map(
        _assess_fold, job, folds, n_jobs=n_jobs, runs=len(training.rows), label="Folds"
    )
    notes = list(_subsets(emulator, max(len(fold.held_out) for fold in folds)))
    if len(folds) != count:
        notes.append(f"So few distinct runs call for {len(folds)} folds, not {count}.")
    if _has_replicates(training):
        notes.append("Runs with the same inputs were held out together.")
    method = f"{len(folds)}-fold cross-validation"
    return _of_training_runs(emulator, method, level, outcomes, [f.held_out for f in folds], notes)


def _assess_fold(job: tuple[Training, float, Indices, int], fold: Fold) -> _Outcome:
    training, level, outputs, n_jobs = job
    try:
        trial = refit(training.runs, training.recipe, fold, n_jobs)
    except InputError as error:
        raise InputError(
            f"The fit cannot be repeated on the {counted(len(fold.kept), 'run')} of a fold: "
            f"{error} To validate this emulator, use more folds, folds='loo' or held-out runs."
        ) from error
    return _assess(trial, level, outputs)


def _leave_one_out(emulator: Emulator, level: float) -> Validation:
    training = fit_of(emulator).trained
    actual = training.runs.values[training.rows]
    outcome = _Outcome.of(fit_of(emulator).posterior.leave_one_out(), actual, level)
    notes = [
        "Leave-one-out keeps the fitted parameters, which flatters a model that has many, and "
        "gives no Mahalanobis distances. Folds that fit again, such as folds=5, are stricter."
    ]
    if _has_replicates(training):
        notes.append("Some runs are predicted from others with the same inputs.")
    return _of_training_runs(emulator, "leave-one-out", level, [outcome], [training.rows], notes)


def _has_replicates(training: Training) -> bool:
    return bool(input_points(training).max() + 1 < len(training.rows))


def _of_training_runs(
    emulator: Emulator,
    method: str,
    level: float,
    outcomes: Sequence[_Outcome],
    held_out: Sequence[Indices],
    notes: list[str],
) -> Validation:
    """With the runs back in the user's order."""
    runs, order = fit_of(emulator).trained.runs, np.argsort(np.concatenate(held_out))
    rows = np.concatenate(held_out)[order]
    if left_out := len(runs) - len(rows):
        notes.append(f"Not tested, as exact copies or without output: {counted(left_out, 'run')}.")
    with np.errstate(invalid="ignore"):
        totals = np.sum([outcome.totals for outcome in outcomes], axis=0)
    return Validation(
        emulator,
        method=method,
        level=level,
        _cells=Cells.stack([outcome.cells for outcome in outcomes], order),
        _totals=totals,
        _joint=tuple(
            tuple(replace(one, rows=np.searchsorted(rows, held[one.rows])) for one in outcome.joint)
            for outcome, held in zip(outcomes, held_out, strict=True)
        ),
        _index=pd.Index(rows),
        _labels=tuple(runs.labels[row] for row in rows),
        _remarks=tuple(notes),
    )
