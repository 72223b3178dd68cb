"""TOML files to the library's own objects. Nothing in them is ever run."""
