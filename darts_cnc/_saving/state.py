"""A document as the state that pickle stores, in any format that has been released."""

import hashlib
import io
import pickle
from collections import ChainMap
from typing import NoReturn, TypeVar

from darts_cnc._runtime.call import Options
from darts_cnc._saving.errors import DamagedError, FormatError, require
from darts_cnc._saving.legacy import migrated
from darts_cnc._saving.values import decode, encode
from darts_cnc._saving.walk import as_plain, from_plain

T = TypeVar("T")
FORMAT = 4


def pack(document: object) -> Options:
    """Return the state to pickle.

    The document is kept as bytes with a checksum of their own, so that it is verified also
    where the file is not: by Darts' ``load``, inside an ensemble, or in a plain pickle.

    Objects of other libraries stay outside those bytes, for the caller's unpickler to judge.
    """
    objects: list = []
    content = pickle.dumps(
        encode({"class": type(document).__name__} | as_plain(document, type(document)), objects),
        protocol=4,
    )
    digest = hashlib.sha256(content).hexdigest()
    return {"format": FORMAT, "sha256": digest, "document": content, "objects": objects}


def unpack(state: Options, expected: type[T]) -> T:
    try:
        document = _document(state)
        require(document["class"] == expected.__name__, "a file stands in another one's place")
        return from_plain(document, expected, ChainMap())
    except (FormatError, ImportError, MemoryError):
        raise
    except Exception as error:
        problem = error if isinstance(error, DamagedError) else f"{type(error).__name__}: {error}"
        raise DamagedError(f"The saved model is damaged ({problem}).") from error


def _document(state: Options) -> Options:
    """Return the document, in today's format."""
    version = state["format"]
    require(type(version) is int and version > 0, "its format has no number")
    if version > FORMAT:
        raise FormatError(
            f"The model was saved in format {version}, and this release of darts-cnc reads up to "
            f"format {FORMAT}. Upgrade darts-cnc to open it."
        )
    if version < FORMAT:
        return migrated(state, _written)
    return _written(state)


def _written(state: Options) -> Options:
    content = state["document"]
    require(hashlib.sha256(content).hexdigest() == state["sha256"], "its checksum differs")
    return decode(_BuiltInsOnly(io.BytesIO(content)).load(), lambda tag: state["objects"][tag[1]])


class _BuiltInsOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise DamagedError("its document names a class")
