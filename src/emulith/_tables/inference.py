"""Working out the schema of a table of runs."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from emulith._arrays import Array, Indices
from emulith._errors import InputError, listing, suggestion, warn
from emulith._tables.encoding import require_filled
from emulith._tables.frames import not_numbers, place, to_numbers
from emulith._tables.names import Lookup, level_key, level_name
from emulith._tables.schema import Categorical, Column, Continuous, Inputs
from emulith._tables.spellings import are_doubtful_dates, as_times

MOST_LEVELS = 2000


def infer_inputs(frame: pd.DataFrame, declared: Mapping[str, Sequence[object]]) -> Inputs:
    """The frame's columns. `declared` names categorical ones, with any levels known in advance."""
    lookup = Lookup(list(frame.columns))
    by_position: dict[int, list[object]] = {}
    for name, levels in declared.items():
        if (position := lookup.find(name)) is None:
            raise InputError(f"There is no input {name!r}. {suggestion(str(name), frame.columns)}")
        by_position.setdefault(position, []).extend(levels)
    columns = [_infer_column(frame[name], by_position.get(i)) for i, name in enumerate(frame)]
    return Inputs(tuple(columns), tuple(range(len(columns))))


def widened_inputs(inputs: Inputs, frame: pd.DataFrame) -> Inputs:
    """The schema with room for the frame's values. Earlier levels keep their codes."""
    columns: list[Column] = []
    for column, name in zip(inputs, frame, strict=True):
        if isinstance(column, Continuous):
            values = to_numbers(frame[[name]], "X", gaps=False).ravel()
            columns.append(_continuous(column.name, np.r_[column.low, column.high, values]))
        elif column.ordered:  # A new level would have no place in the order.
            columns.append(column)
        else:
            earlier = pd.Series(pd.Categorical([], column.levels), name=name)
            _require_levels(frame[name])
            columns.append(_categorical(earlier, frame[name].tolist()))
    return replace(inputs, columns=tuple(columns))


def _infer_column(cells: pd.Series, declared: Sequence[object] | None) -> Column:
    if declared is not None or _holds_levels(cells):
        return _categorical(cells, declared or ())
    return _continuous(str(cells.name), to_numbers(cells.to_frame(), "X", gaps=False))


def _continuous(name: str, values: Array) -> Continuous:
    low, high = float(values.min()), float(values.max())
    if not np.isfinite(high - low):
        raise InputError(f"The range of input {name!r} is too large. Change its units.")
    return Continuous(name, low, high)


def _holds_levels(cells: pd.Series) -> bool:
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype.kind == "b":
        return True
    if cells.dtype.kind in "fiucmM":
        return False
    if several := [row for row, cell in enumerate(cells) if not isinstance(cell, Hashable)]:
        where = place(cells, "X", several[0], cells.name)
        raise InputError(f"{where} holds more than one value. Give each a column of its own.")
    if as_times(cells) is not None:
        return False
    words = not_numbers(cells)
    if 0 < words.sum() < len(cells) / 2 and cells[~words].nunique() > 2 * cells[words].nunique():
        row = int(words.argmax())
        raise InputError(
            f"{place(cells, 'X', row, cells.name)}: {cells.iloc[row]!r} stands among numbers. "
            "Correct it, or name the column as categorical if these are levels."
        )
    return any(isinstance(cell, str | bytes | bool) for cell in cells) or bool(words.any())


def _require_levels(cells: pd.Series) -> None:
    blank = np.array([isinstance(cell, str) and not cell.strip() for cell in cells], dtype=bool)
    require_filled(cells.mask(blank), "X")


def _categorical(cells: pd.Series, declared: Sequence[object]) -> Categorical:
    _require_levels(cells)
    name, is_category = str(cells.name), isinstance(cells.dtype, pd.CategoricalDtype)
    if is_category:
        levels = list(dict.fromkeys(level_name(level) for level in cells.cat.categories))
    else:
        levels = _merge_spellings(name, [level_name(cell) for cell in cells])
    known = Lookup(levels, levels=True)
    further: dict[str, str] = {}
    for level in declared:
        if known.find(level) is None:
            further.setdefault(level_key(level), level_name(level))
    levels += further.values()
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"Input {name!r} has {len(levels)} levels and the limit is {MOST_LEVELS}. "
            "If it identifies the runs, leave it out of the inputs."
        )
    ordered = is_category and bool(cells.cat.ordered)
    return Categorical(name, tuple(levels), ordered, (0,) * len(levels), tuple(range(len(levels))))


def _merge_spellings(column: str, cells: Sequence[str]) -> list[str]:
    """One level for `Steel` and `steel`, under its commonest spelling, in natural order."""
    spellings: dict[str, list[str]] = {}
    for spelling, _ in sorted(Counter(cells).items(), key=lambda item: (-item[1], item[0])):
        spellings.setdefault(level_key(spelling), []).append(spelling)
    for variants in spellings.values():
        if len(variants) > 1:
            warn(
                f"In input {column!r}, {listing(variants)} are taken as one level. "
                "If they differ, rename one of them."
            )
    return sorted((variants[0] for variants in spellings.values()), key=_natural_key)


def _natural_key(level: str) -> tuple[float, list[str]]:
    try:
        value = float(level)
    except ValueError:
        value = np.inf
    parts = [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", level)]
    return (value if np.isfinite(value) else np.inf), parts


def neutral_layout(inputs: Inputs, points: Array, values: Array) -> tuple[Inputs, Indices]:
    """Orders for the columns, levels and runs that follow from the numbers alone.

    Random starts, subsets and folds all go by these orders. That is why a fit does not depend on
    how the table was arranged or named. `values` are standardised outputs, (runs, outputs).
    """
    filled = np.nan_to_num(values)
    signature = np.einsum("ij,ij->i", filled, filled + 0.618) / max(values.shape[1], 1)
    numeric = points[list(inputs.continuous)]
    signature = signature + np.sin(2.1 * numeric + 0.3).sum(axis=0)
    columns, keys = list(inputs.columns), np.cos(1.3 * points) @ signature
    tiebreak = np.zeros(len(signature))
    for i, column in inputs.categorical.items():
        codes = points[i].astype(int)
        counts = np.bincount(codes, minlength=len(column.levels))
        totals = np.bincount(codes, signature, minlength=len(column.levels))
        order = tuple(_stable_order(totals).tolist())
        columns[i] = replace(column, counts=tuple(counts.tolist()), neutral_order=order)
        keys[i] = totals @ totals
        tiebreak += np.sin(totals)[codes]
    for i in inputs.continuous:
        tiebreak += np.sin(keys[i] + points[i])
    arranged = Inputs(tuple(columns), tuple(_stable_order(keys).tolist()))
    return arranged, _stable_order(signature + 1e-3 * tiebreak)


def _stable_order(keys: Array) -> Indices:
    return np.argsort(np.round(keys, 8), kind="stable")


def warn_of_identifiers(inputs: Inputs, settings: Array) -> None:
    for i, column in inputs.categorical.items():
        used, runs = len(np.unique(settings[i])), settings.shape[1]
        if are_doubtful_dates(column.levels):
            warn(
                f"Input {column.name!r} is taken as levels, though {column.levels[0]!r} looks like "
                "a date. For a number of days, write dates as 2024-01-31."
            )
        elif runs >= 8 and used > 0.9 * runs:
            numeric = not not_numbers(pd.Series(column.levels)).any()
            warn(
                f"Input {column.name!r} has {used} different levels in {runs} runs, so it is "
                "probably an identifier. If so, leave it out of the inputs."
                + " If it is a quantity stored as text, convert it to numbers."
                * numeric
            )
