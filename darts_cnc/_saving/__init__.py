"""Saved models: the schema, migrations to it, checksums and atomic files."""

from darts_cnc._saving.documents import SavedModel
from darts_cnc._saving.files import PathOrFile, read, write
from darts_cnc._saving.legacy import moved  # noqa: F401
from darts_cnc._saving.state import pack, unpack

__all__ = ["PathOrFile", "SavedModel", "pack", "read", "unpack", "write"]
