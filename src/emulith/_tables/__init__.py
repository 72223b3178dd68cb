"""Files and frames to a schema and clean arrays."""
