"""Reading one file, or several side by side."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from emulith._errors import InputError, listing, require_choice, suggestion
from emulith._files import FilePath
from emulith._tables.reading.binary import read_npy, read_parquet
from emulith._tables.reading.content import decode_lines, read_bytes
from emulith._tables.reading.excel import read_excel
from emulith._tables.reading.layout import name_lines
from emulith._tables.reading.request import Request, Sheet
from emulith._tables.reading.text import read_lines


def read_table(
    source: FilePath,
    *,
    categorical: Iterable[str] = (),
    columns: Iterable[str] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, .xlsx, Parquet or .npy. Options left at None are detected.

    Args:
        source: A path, or "-" for standard input.
        categorical: Names or glob patterns of columns to keep as text. The file may lack them.
        columns: Names or glob patterns of the only columns to read. A file with no header
            gives all its columns.
        header: Whether a line names the columns. If none does, they are c0, c1, ...
        delimiter: One character, "tab", or "space" for any run of spaces and tabs.
        decimal: "." or ",".
        encoding: The name of a text encoding, such as "cp1251".
        sheet: A worksheet's name, or its number from 1.

    Returns:
        A frame (runs, columns) of doubles, with NaN for failed values, and of text. Its index
        holds the rows' lines in the file. `attrs["source"]` is the file's name, `attrs["header"]`
        whether it named its columns, and `attrs["notes"]` what was understood or skipped.
    """
    frame = read_tables(
        source,
        categorical=categorical,
        columns=columns,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    del frame.attrs["names"]
    return frame


def read_tables(
    *sources: FilePath,
    categorical: Iterable[str] = (),
    columns: Iterable[str] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Files with a row per run each, side by side. The options are those of `read_table`.

    The index holds the first file's lines. Unnamed columns are numbered on from file to file.
    `attrs["names"]` lists each file's columns, read or not.
    """
    if not sources:
        raise InputError("Name at least one file to read.")
    if decimal is not None:
        require_choice("--decimal", decimal, ".,")
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header must be True, False or None, not {header!r}.")
    wanted = None if columns is None else _as_names(columns)
    request = Request(_as_names(categorical), wanted, header, delimiter, decimal, encoding, sheet)
    sheets: list[Sheet] = []
    for source in sources:
        sheets.append(_read(source, replace(request, offset=sum(len(s.names) for s in sheets))))
    frame = _side_by_side(sheets).rename_axis("line")
    name = " and ".join(each.name for each in sheets)
    if frame.shape[1] == 0:
        known = [label for each in sheets for label in each.names]
        if wanted and known:
            raise InputError(
                f"{name} has no column {listing(wanted)}. {suggestion(wanted[0], known)}"
            )
        raise InputError(f"{name} has no columns of data.")
    notes = [f"{s.name}: {note}" if len(sheets) > 1 else note for s in sheets for note in s.notes]
    frame.attrs = {"source": name, "header": all(s.named for s in sheets), "notes": notes}
    frame.attrs["names"] = [list(each.names) for each in sheets]
    return frame


def _as_names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _read(source: FilePath, request: Request) -> Sheet:
    """The first bytes tell the format, because suffixes mislead and a pipe has none."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is read from a path or '-', not a {type(source).__name__}.")
    name = "standard input" if source == "-" else os.fspath(source)
    data = read_bytes(source, name)
    if data.startswith(b"PK\x03\x04"):
        return read_excel(data, name, request)
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return read_parquet(data, name, request)
    if data.startswith(b"\x93NUMPY"):
        return read_npy(data, name, request)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    notes: list[str] = []
    lines = decode_lines(data, name, request.encoding, notes)
    del data
    return read_lines(lines, name, request, notes)


def _side_by_side(sheets: Sequence[Sheet]) -> pd.DataFrame:
    if len(sheets) == 1:
        return sheets[0].frame
    longest = max(sheets, key=lambda sheet: len(sheet.frame))
    frames = [_with_rows_of(longest, sheet) for sheet in sheets]
    counts = Counter(name for frame in frames for name in frame.columns)
    if twice := [name for name, count in counts.items() if count > 1]:
        holders = " and ".join(sheet.name for sheet in sheets if twice[0] in sheet.frame.columns)
        raise InputError(
            f"{holders} each have a column {listing(twice)}. Rename or remove it in one of them."
        )
    _require_same_order([sheet for sheet in sheets if sheet.row_names])
    return pd.concat([frame.set_axis(frames[0].index) for frame in frames], axis=1)


def _with_rows_of(longest: Sheet, sheet: Sheet) -> pd.DataFrame:
    """In a file of outputs alone, a run that failed altogether is an empty row."""
    frame, missing = sheet.frame, len(longest.frame) - len(sheet.frame)
    if missing == 0:
        return frame
    before_last = sum(line < frame.index[-1] for line in sheet.empty_lines)
    if not before_last <= missing <= len(sheet.empty_lines):
        raise InputError(
            f"{longest.name} has {len(longest.frame)} rows and {sheet.name} has {len(frame)}. "
            "Both need one row per run, in the same order. Write NaN for a run that failed."
        )
    failed = sheet.empty_lines[:missing]
    sheet.notes[:] = [note for note in sheet.notes if not note.startswith("Skipped the empty")]
    sheet.notes.append(f"Read the empty {name_lines(failed)} as failed, to pair the rows.")
    return frame.reindex(sorted([*frame.index, *failed]))


def _require_same_order(sheets: Sequence[Sheet]) -> None:
    for sheet in sheets[1:]:
        first, labels = sheets[0].row_names, sheet.row_names
        if labels != first and sorted(labels) == sorted(first):
            raise InputError(
                f"{sheets[0].name} and {sheet.name} have the same row names in different orders. "
                "Rows are paired by position, so sort both alike."
            )
