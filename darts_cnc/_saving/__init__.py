"""Saved models: the schema, migrations to it, checksums and atomic files."""

from darts_cnc._saving import moved  # noqa: F401
