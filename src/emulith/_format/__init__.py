"""The model file: its schema, its container, and a reader for each earlier version."""

from emulith._format import schema, schema_families  # noqa: F401  (they declare the record types)
