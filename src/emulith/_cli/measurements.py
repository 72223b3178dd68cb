"""A file of measurements, and the tables that go with it, as `calibrate` takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from emulith._cli.files import Files, levels_of, remark_on
from emulith._cli.runs import select
from emulith._emulator.emulator import Emulator
from emulith._errors import InputError
from emulith._tables.encoding import select_columns
from emulith._tables.frames import Table, to_numbers
from emulith._tables.names import Lookup
from emulith._tables.patterns import matching


@dataclass(frozen=True, eq=False)
class Observed:
    files: Files
    emulator: Emulator
    values: Table
    locations: pd.DataFrame | None
    """Where the file has a row for each location of a field, and a column for each sample."""

    @classmethod
    def read(
        cls, files: Files, emulator: Emulator, path: str, axes: Sequence[str], ignore: Sequence[str]
    ) -> "Observed":
        table, (names,) = files.tables([path], categorical=[*levels_of(emulator), *ignore])
        source = table.attrs["source"]
        remark_on(table)
        table = table.drop(columns=select(ignore, names, source, "out"))
        if not axes:
            return cls(files, emulator, table, None)
        locations = table[select(axes, list(table.columns), source, "as an axis")]
        return cls(files, emulator, _by_sample(table, list(locations.columns)), locations)

    def deviations(self, text: str | None, flag: str) -> Any:
        """A table of them is laid out as the measurements are."""
        given = self.files.deviations(text, flag)
        if self.locations is None or not isinstance(given, pd.DataFrame):
            return given
        return _by_sample(given, list(self.locations.columns))

    def covariance(self, path: str) -> pd.DataFrame:
        """A matrix whose rows and columns are in one order. Text that names the rows is dropped."""
        return self.files.side_table(path).select_dtypes("number")

    def targets(self, path: str) -> dict[str, pd.DataFrame]:
        """The arguments of `Calibration.predict`: locations, or settings of controlled inputs."""
        table = self.files.side_table(path)
        if self.locations is not None:
            return {"at": select_columns(table, list(self.locations.columns), "at", "axis")}
        assert isinstance(self.values, pd.DataFrame)
        measured = Lookup(list(self.values.columns))
        controlled = [name for name in self.emulator.inputs if measured.find(name) is not None]
        return {"X": select_columns(table, controlled, "X", "x")} if controlled else {"at": table}


def _by_sample(table: pd.DataFrame, axes: Sequence[str]) -> Table:
    """(samples, locations), from a row for each location."""
    samples = table.drop(columns=matching(axes, list(table.columns)))
    if not samples.shape[1]:
        raise InputError(f"{table.attrs['source']} has no column of values beside its axes.")
    return to_numbers(samples, "observed", gaps=True).T
