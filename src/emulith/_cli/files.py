"""The files of one command. It knows what was read, and so never writes over it."""

import difflib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import emulith as em
from emulith._cli.config.document import Node, read_toml
from emulith._cli.console import remark, stdout_taken
from emulith._cli.options import Reading, numbers_by_name, split_names
from emulith._errors import InputError, listing
from emulith._files import atomic_write, descriptor_named
from emulith._tables.names import Lookup
from emulith._tables.reading import read_tables
from emulith._tables.writing import require_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = {
    "model": (".emu",),
    "table": (".csv", ".tsv", ".xlsx", ".parquet", ".txt", ".dat", ".npy"),
    "report": (".html", ".htm"),
    "plot": (".png", ".svg", ".pdf"),
    "history match": (".match",),
    "TOML file": (".toml",),
}


class Files:
    def __init__(self, reading: Reading | None = None) -> None:
        self._flags = asdict(reading or Reading())
        self.categorical = split_names(self._flags.pop("categorical"))
        self._read: list[str] = []
        self._claimed: set[Path] = set()

    def model(self, path: str) -> "em.Emulator":
        self._read.append(path)
        return em.load(path)

    def match(self, path: str) -> "em.HistoryMatch":
        self._read.append(path)
        return em.HistoryMatch.load(path)

    def toml(self, path: str) -> Node:
        self._read.append(path)
        return read_toml(path)

    def tables(
        self,
        paths: Sequence[str],
        *,
        columns: Sequence[str] | None = None,
        categorical: Sequence[str] = (),
    ) -> tuple[pd.DataFrame, list[list[str]]]:
        """The files side by side, and the names of all the columns in each, read or not."""
        self._read += paths
        if "-" in paths and (sys.stdin is None or paths.count("-") > 1):
            raise InputError("Standard input must be open, and can give only one table.")
        levels = [*self.categorical, *categorical]
        frame = read_tables(*paths, columns=columns, categorical=levels, **self._flags)
        return frame, frame.attrs.pop("names")

    def table_for(
        self,
        emulator: "em.Emulator",
        paths: Sequence[str],
        needed: Sequence[str],
        *,
        text: Sequence[str] = (),
    ) -> pd.DataFrame:
        """The columns that a model needs, and as `text` any others that are wanted.

        The rest of the file is not parsed, so it may hold anything.
        """
        levels = [*levels_of(emulator), *text]
        frame, names = self.tables(paths, columns=[*needed, *text], categorical=levels)
        remark_on(frame)
        if not frame.attrs["header"] and not set(needed) <= set(frame.columns):
            return _by_position(frame, needed)
        lookup, known = Lookup(list(frame.columns)), [name for each in names for name in each]
        if missing := [name for name in needed if lookup.find(name) is None]:
            spare = [name for name in known if name not in frame.columns]
            near = difflib.get_close_matches(missing[0], spare, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"It needs {listing(needed, 12)}."
            raise InputError(f"{frame.attrs['source']} has no column {listing(missing)}. {hint}")
        return frame

    def side_table(self, path: str) -> pd.DataFrame:
        """Coordinates or noise. The flags describe the main table, so they are a last resort."""
        self._read.append(path)
        try:
            frame = em.read_table(path)
        except InputError:
            frame = em.read_table(path, **self._flags)
        remark_on(frame)
        return frame

    def deviations(self, text: str | None, flag: str) -> Any:
        """Standard deviations as a flag gives them: a number, `a=0.1,b=2`, or a table's path."""
        if text is None:
            return None
        try:
            return numbers_by_name(text, flag)
        except InputError as error:
            if os.access(text, os.F_OK):
                return self.side_table(text)
            raise InputError(f"{error} Nor is there a file {text!r}.") from None

    def claim(self, kind: str, *paths: str | None, replacing: str | None = None) -> None:
        """Refuse, before the work, what could not or should not be written after it.

        Call it once everything is read. `replacing` is an input that may be written over.
        """
        for path in (path for path in paths if path is not None):
            with _writing(path):
                for source in set(self._read) - {replacing}:
                    if _same_file(path, source):
                        raise InputError(
                            f"{path} is read by this command, so it will not be written over. "
                            "Choose another name."
                        )
                if Path(path).resolve() in self._claimed:
                    raise InputError(f"{path} is named for two results. Give each its own file.")
                self._claimed.add(Path(path).resolve())
                _require_kind(kind, path)
                _require_writable(path)
                if descriptor_named(path) == 1:
                    stdout_taken.set()


def levels_of(emulator: "em.Emulator") -> list[str]:
    """The names of the categorical inputs."""
    from emulith._emulator.emulator import fit_of

    return [column.name for column in fit_of(emulator).inputs.categorical.values()]


def save_plot(figure: "Figure", path: str) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())


def _by_position(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    source = frame.attrs["source"]
    if frame.shape[1] != len(names):
        raise InputError(
            f"{source} has {frame.shape[1]} columns and no header, where {len(names)} are "
            f"expected: {listing(names, 12)}. Add a line of names."
        )
    remark(f"{source}: Took the columns to be {listing(names, 12)}.")
    return frame.set_axis(list(names), axis=1)


def remark_on(frame: pd.DataFrame) -> None:
    for note in frame.attrs["notes"]:
        remark(f"{frame.attrs['source']}: {note}")


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # The second is pathlib's, for a loop of links.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}.") from error


def _same_file(path: str, source: str) -> bool:
    with suppress(OSError):
        read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
        return Path(path).is_file() and os.path.samestat(Path(path).stat(), read)
    return False


def _require_kind(kind: str, path: str) -> None:
    """The suffix of another kind of file usually means a slip, as in `--report test.csv`."""
    suffix, own = Path(path).suffix.lower(), _SUFFIXES[kind]
    foreign = any(suffix in theirs for theirs in _SUFFIXES.values() if theirs is not own)
    if foreign or (kind == "plot" and suffix not in own) or (path == "-" and kind != "table"):
        raise InputError(
            f"{path} is no name for a {kind}. Give one that ends in {' or '.join(own[:4])}."
        )
    if kind == "table":
        require_format(path)


def _require_writable(path: str) -> None:
    target = Path(path)
    if path == "-":
        return
    if (descriptor := descriptor_named(path)) is not None:
        os.write(descriptor, b"")  # Fails unless it is open for writing.
        return
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise InputError(f"Cannot write {path}: it is a folder. Add a file's name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
    if target.exists() and not target.is_file():  # A pipe or device.
        return
    if not target.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    tempfile.TemporaryFile(dir=target.resolve().parent).close()
