"""A document as the state that pickle stores, in any format that has been released."""

import hashlib
import io
import pickle
from typing import NoReturn, TypeVar

from darts_cnc._runtime.call import Options
from darts_cnc._saving.errors import DamagedError, FormatError, require
from darts_cnc._saving.legacy import format_1, format_2, format_3
from darts_cnc._saving.schema import DOCUMENT
from darts_cnc._saving.values import decode, encode

T = TypeVar("T")
FORMAT = 4


def pack(document: object) -> Options:
    """Return the state to pickle.

    The document is kept as bytes with a checksum of their own, so that it is verified also
    where the file is not: by Darts' ``load``, inside an ensemble, or in a plain pickle.

    Objects of other libraries stay outside those bytes, for the caller's unpickler to judge.
    """
    objects: list = []
    content = pickle.dumps(encode(DOCUMENT.write(document), objects), protocol=4)
    digest = hashlib.sha256(content).hexdigest()
    return {"format": FORMAT, "sha256": digest, "document": content, "objects": objects}


def unpack(state: Options, expected: type[T]) -> T:
    try:
        document = DOCUMENT.read(_migrated(state), {})
    except (FormatError, ImportError, MemoryError):
        raise
    except Exception as error:
        problem = error if isinstance(error, DamagedError) else f"{type(error).__name__}: {error}"
        raise DamagedError(f"The saved model is damaged ({problem}).") from error
    if not isinstance(document, expected):
        raise DamagedError("The saved model is damaged (a file stands in another one's place).")
    return document


def _migrated(state: Options) -> Options:
    document = _document(state)
    # A Dask part of format 1 held a whole model, which was migrated as it was unpickled.
    if state["format"] == FORMAT or (state["format"], document["kind"]) == (1, "part"):
        return document
    return format_3.migrate(document if state["format"] == 3 else format_2.migrate(document))


def _document(state: Options) -> Options:
    """Return the document as it was written, or in format 2 if it is older."""
    version = state["format"]
    require(type(version) is int and version > 0, "its format has no number")
    if version > FORMAT:
        raise FormatError(
            f"The model was saved in format {version}, and this release of darts-cnc reads up to "
            f"format {FORMAT}. Upgrade darts-cnc to open it."
        )
    if version == 1:
        return format_1.migrate(state, _document)
    content = state["document"]
    require(hashlib.sha256(content).hexdigest() == state["sha256"], "its checksum differs")
    return decode(_BuiltInsOnly(io.BytesIO(content)).load(), lambda tag: state["objects"][tag[1]])


class _BuiltInsOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise DamagedError("its document names a class")
