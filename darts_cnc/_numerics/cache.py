"""Compiled loops on disk. A stale, damaged, full or read-only cache costs a compile at most.

numba's own cache checks only the file in which a loop is written, and not the files that the loop
calls. It also trusts whatever it reads, and raises an error where it cannot write.
"""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_SEAL_BYTES = hashlib.sha256().digest_size


class _SealedFiles:
    """One file for each signature of a loop. It opens with a digest of its content and sources."""

    def __init__(self, folder: str, loop: Callable, sources: bytes) -> None:
        self._stem = Path(folder, f"{loop.__module__}.{loop.__name__}")
        self._sources = sources

    def load(self, key: tuple) -> object:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            content = stored[_SEAL_BYTES:]
            if stored[:_SEAL_BYTES] == self._seal(content):
                return pickle.loads(content)
        _announce()
        return None

    def save(self, key: tuple, compiled: object) -> None:
        path = self._path(key)
        content = dumps(compiled)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:12]}")
        try:
            partial.write_bytes(self._seal(content) + content)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: tuple) -> Path:
        """Name the file by the signature, the processor and Python. New sources overwrite it."""
        name = hashlib.sha256(repr((key[:2], sys.implementation.cache_tag)).encode()).hexdigest()
        return Path(f"{self._stem}.{name[:16]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        versions = f"{numba.__version__} {llvmlite.__version__}".encode()
        return hashlib.sha256(self._sources + versions + content).digest()


class _Cache(FunctionCache):
    def __init__(self, loop: Callable, sources: bytes) -> None:
        super().__init__(loop)
        self._cache_file = _SealedFiles(self.cache_path, loop, sources)

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Callable, loop: Callable, sources: bytes) -> None:
    """Cache what numba compiles of a loop, for as long as the digest of its ``sources`` holds."""
    try:
        vars(dispatcher)["_cache"] = _Cache(loop, sources)
    except (RuntimeError, OSError):  # No folder can be written.
        _announce()


@cache
def _announce() -> None:
    """Tell the user of the wait, once."""
    logging.getLogger("darts_cnc").warning(
        "darts_cnc is compiling its loops, which takes some seconds. They are cached; to keep the "
        "cache between containers, set NUMBA_CACHE_DIR to a folder that lasts."
    )
