"""Sealed files, which are replaced atomically.

The seal is a checksum of the whole pickle, at its head. The head is itself pickle code, which
pushes a string of bytes and drops it again. So any unpickler reads a sealed file as a bare one.
"""

import hashlib
import io
import os
import pickle
import secrets
import shutil
import struct
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import pandas as pd
from darts.utils.serialization.base import UnpicklingError, restricted_pickle_load

from darts_cnc._runtime.call import Options
from darts_cnc._saving.errors import DamagedError, FormatError

T = TypeVar("T")
PathOrFile: TypeAlias = str | os.PathLike | IO[bytes]


class _Portable(pickle.Pickler):
    """A Darts model inside keeps names in an index, whose type of text pandas 2 cannot read."""

    def reducer_override(self, value: Any) -> tuple:
        if type(value) is pd.Index and isinstance(value.dtype, pd.StringDtype):
            return value.astype(object).__reduce__()
        return NotImplemented


def file_pieces(value: object, options: Options) -> list[bytes]:
    # Darts' unpickler refuses what protocol 5 makes of NumPy arrays.
    options = {"protocol": 4} | options
    content = io.BytesIO()
    _Portable(content, **options).dump(value)
    return sealed(content.getvalue())


def write(value: object, path: PathOrFile, options: Options) -> None:
    if not (isinstance(path, str | os.PathLike) or hasattr(path, "write")):
        raise ValueError(f"`path` must be a path or a binary file, not {type(path).__name__}.")
    pieces = file_pieces(value, options)
    if not isinstance(path, str | os.PathLike):
        for piece in pieces:
            path.write(piece)
        return
    replace_file(path, pieces)


def replace_file(path: str | os.PathLike, pieces: list[bytes]) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and not (target.is_file() or target.is_dir()):  # A pipe or a device.
        target.write_bytes(b"".join(pieces))
        return
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(temporary, "xb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: PathOrFile, trusted: bool, expected: type[T]) -> T:
    if isinstance(path, str | os.PathLike):
        if not os.path.isfile(path):
            raise ValueError(f"The file {path} doesn't exist.")
        with open(path, "rb") as file:
            return read(file, trusted, expected)
    if not hasattr(path, "read"):
        raise ValueError(f"`path` must be a path or a binary file, not {type(path).__name__}.")
    name = getattr(path, "name", "The file")
    try:
        content = verified(path)
    except DamagedError as error:
        raise DamagedError(f"{name} is damaged: {error}. Restore it, or fit again.") from None
    try:
        value = restricted_pickle_load(content, trusted=trusted)
    except (FormatError, ImportError, OSError):
        raise
    except DamagedError as error:
        raise DamagedError(f"{name}: {error}") from error
    except UnpicklingError as error:
        raise UnpicklingError(
            f"{name} holds more than plain arrays and settings, such as a torch model, a function "
            "or a class of your own, or it is not a saved model. Only if you trust where it came "
            f"from, load it with `trusted=True`. Darts says: {error}"
        ) from error
    except MemoryError as error:
        if content is not path:
            raise
        raise DamagedError(f"{name} is damaged, or too large for this machine.") from error
    except Exception as error:
        raise DamagedError(
            f"{name} is truncated, damaged or not a saved model ({type(error).__name__}: {error})."
        ) from error
    if not isinstance(value, expected):
        raise ValueError(f"{name} holds a {type(value).__name__}, not a {expected.__name__}.")
    return value


_MAGIC = b"darts-cnc: length and SHA-256 of the rest:"
_FIELDS = struct.Struct("<Q32s")
_START = (
    pickle.PROTO + b"\x04" + pickle.SHORT_BINBYTES + bytes([len(_MAGIC) + _FIELDS.size]) + _MAGIC
)
_PIECE = 1 << 26


def sealed(content: bytes) -> list[bytes]:
    """Return the pieces of the file, in order."""
    digest = hashlib.sha256(pickle.POP)
    digest.update(content)
    return [_START + _FIELDS.pack(len(content) + 1, digest.digest()) + pickle.POP, content]


def verified(file: IO[bytes]) -> IO[bytes]:
    """Return the pickle, if it is as it was sealed.

    One without a seal, as of format 1, goes unchecked.
    """
    start = _read(file, len(_START)).getvalue()
    # A seal with a few wrong bytes must not pass for none at all.
    if 2 * sum(a == b for a, b in zip(start, _START)) < len(start):
        if file.seekable():
            file.seek(-len(start), io.SEEK_CUR)
            return file
        return io.BytesIO(start + file.read())
    fields = _read(file, _FIELDS.size).getvalue()
    if len(fields) < _FIELDS.size:
        raise DamagedError("it is truncated")
    length, digest = _FIELDS.unpack(fields)
    content = _read(file, length)
    found = content.tell()
    if found < length:
        raise DamagedError(f"it is truncated, to {found:,} of {length:,} bytes")
    if start != _START or hashlib.sha256(content.getbuffer()).digest() != digest:
        raise DamagedError("its checksum differs")
    content.seek(len(pickle.POP))
    return content


def _read(file: IO[bytes], length: int) -> io.BytesIO:
    """Read up to ``length`` bytes in pieces, since a damaged length must not be allocated."""
    content = io.BytesIO()
    while piece := file.read(min(length - content.tell(), _PIECE)):
        content.write(piece)
    return content
