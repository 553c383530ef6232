"""A checksum of a whole pickle, at its head.

The head is itself pickle code, which pushes a string of bytes and drops it again. So any
unpickler reads a sealed file as it would the bare one.
"""

import hashlib
import io
import pickle
import struct
from typing import IO

from darts_cnc._saving.errors import DamagedError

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
    if len(fields := _read(file, _FIELDS.size).getvalue()) < _FIELDS.size:
        raise DamagedError("it is truncated")
    length, digest = _FIELDS.unpack(fields)
    content = _read(file, length)
    if (found := content.tell()) < length:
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
