"""Saved models: records as plain values, checksums and atomic files. Start at ``state.py``."""

from darts_cnc._saving.documents import SavedModel
from darts_cnc._saving.files import PathOrFile, read, write
from darts_cnc._saving.state import pack, unpack

__all__ = ["PathOrFile", "SavedModel", "pack", "read", "unpack", "write"]
