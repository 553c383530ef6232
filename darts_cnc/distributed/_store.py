"""A distributed model at any fsspec URL: a manifest, and a file per part that its worker writes.

The parts go to a new folder, and the manifest turns to it last. Not every store replaces a file
atomically, so a spare copy of the manifest stands in while that is written.
"""

import hashlib
import io
import os
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from darts.utils.serialization.base import UnpicklingError
from dask.delayed import Delayed
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from darts_cnc import _saving
from darts_cnc._saving.documents import Manifest, SavedDriver
from darts_cnc._saving.errors import DamagedError
from darts_cnc._saving.files import file_pieces, replace_file
from darts_cnc._tables.parts import Part
from darts_cnc.distributed._running import call, computed, persisted, whole

T = TypeVar("T")
_MANIFEST = "manifest.pkl"
_SPARE = "manifest.next.pkl"
_PARTS = re.compile(r"parts-[0-9a-f]{16}")


@dataclass(frozen=True)
class _Place:
    system: AbstractFileSystem
    path: str

    @staticmethod
    def of(url: str | os.PathLike) -> "_Place":
        system, path = url_to_fs(os.fspath(url))
        system.invalidate_cache()
        return _Place(system, path.rstrip("/"))

    def __truediv__(self, name: str) -> "_Place":
        return _Place(self.system, f"{self.path}/{name}")

    def write(self, document: object) -> str:
        """Write the file, and return its digest."""
        content = b"".join(file_pieces(_saving.pack(document), {}))
        if isinstance(self.system, LocalFileSystem):
            replace_file(self.path, [content])
        else:
            self.system.pipe_file(self.path, content)
        return hashlib.sha256(content).hexdigest()

    def read(self, expected: type[T], trusted: bool = False, digest: str | None = None) -> T:
        """Read one file. One that has the ``digest`` is our own, and so is trusted."""
        try:
            file = io.BytesIO(self.system.cat_file(self.path))
        except FileNotFoundError:
            raise DamagedError(f"The saved model is damaged: {self.path} doesn't exist.") from None
        if digest is not None and hashlib.sha256(file.getbuffer()).hexdigest() != digest:
            raise DamagedError(f"{self.path} has changed since it was saved.")
        file.name = self.path
        state = _saving.read(file, trusted or digest is not None, dict)
        try:
            return _saving.unpack(state, expected)
        except DamagedError as error:
            raise DamagedError(f"{self.path}: {error}") from error

    def remove(self) -> None:
        with suppress(OSError):
            self.system.rm(self.path, recursive=True)


def save(
    url: str | os.PathLike, driver: SavedDriver, parts: list[Delayed]
) -> tuple[list[Delayed], Callable[[], None]]:
    """Write the parts. Return them as read back, and what then completes the save."""
    folder = _Place.of(url)
    fresh = folder / f"parts-{secrets.token_hex(8)}"
    places = [fresh / f"{k}.pkl" for k in range(len(parts))]
    try:
        folder.system.makedirs(fresh.path, exist_ok=True)
        (fresh / "model.pkl").write(driver)
        tasks = [call(_Place.write, whole(place), part) for place, part in zip(places, parts)]
        digests = computed(tasks, "Saving")
        folder.system.invalidate_cache()
        if len(folder.system.ls(fresh.path)) <= len(parts):
            raise ValueError(f"The workers' {url} is not the driver's. Choose a shared folder.")
        tasks = [
            call(_Place.read, whole(place), Part, False, one) for place, one in zip(places, digests)
        ]
        parts = persisted(tasks, "Reading back")
    except BaseException:
        fresh.remove()
        raise
    return parts, partial(_turn, folder, Manifest(fresh.path.rpartition("/")[2], len(parts)))


def _turn(folder: _Place, manifest: Manifest) -> None:
    current, spare = (_whole_manifest(folder / name) for name in (_MANIFEST, _SPARE))
    if spare and not current:  # An earlier save stopped halfway, and the spare is all there is.
        (folder / _MANIFEST).write(spare)
    (folder / _SPARE).write(manifest)
    (folder / _MANIFEST).write(manifest)
    (folder / _SPARE).remove()
    for earlier in filter(None, (current, spare)):
        (folder / earlier.folder).remove()


def load(url: str | os.PathLike, trusted: bool) -> tuple[SavedDriver, list[Delayed]]:
    folder = _Place.of(url)
    manifest = _whole_manifest(folder / _MANIFEST) or _whole_manifest(folder / _SPARE)
    if manifest is None and not folder.system.exists((folder / _MANIFEST).path):
        raise ValueError(f"The file {(folder / _MANIFEST).path} doesn't exist.")
    manifest = manifest or _manifest(folder / _MANIFEST)
    driver = (folder / manifest.folder / "model.pkl").read(SavedDriver, trusted)
    routes, firsts, sizes = np.unique(driver.routing.routes, return_index=True, return_counts=True)
    if len(routes) != manifest.count or not np.array_equal(routes, np.arange(len(routes))):
        raise DamagedError(f"{url} is damaged: its files disagree on the number of parts.")
    ids = driver.routing.ids
    parts = folder / manifest.folder
    tasks = [
        call(_read_part, whole(parts / f"{k}.pkl"), trusted, str(ids[first]), int(size))
        for k, (first, size) in enumerate(zip(firsts, sizes))
    ]
    return driver, persisted(tasks, "Loading")


def _manifest(place: _Place) -> Manifest:
    manifest = place.read(Manifest)
    if not _PARTS.fullmatch(manifest.folder):
        raise DamagedError(f"{place.path} is damaged: it names no folder of parts.")
    return manifest


def _whole_manifest(place: _Place) -> Manifest | None:
    try:
        return _manifest(place)
    except (ValueError, UnpicklingError):
        return None


def _read_part(place: _Place, trusted: bool, first_id: str, size: int) -> Part:
    part = place.read(Part, trusted)
    if len(part.ids) != size or str(part.ids[0]) != first_id:
        raise DamagedError(
            f"The saved model is damaged: {place.path} holds other series than it should."
        )
    return part
