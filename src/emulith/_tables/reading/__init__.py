"""The one reader of tables: bytes -> grid of cells -> layout -> typed columns."""

from emulith._tables.reading.files import read_run, read_table, read_tables

__all__ = ["read_run", "read_table", "read_tables"]
