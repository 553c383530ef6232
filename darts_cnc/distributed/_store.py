"""A distributed model on disk: a manifest, and a file per partition that its worker writes."""

import os
import re
import secrets
import shutil
from pathlib import Path
from typing import TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from darts_cnc import _saving
from darts_cnc._saving.documents import Manifest, Part, SavedDriver
from darts_cnc._saving.errors import DamagedError

T = TypeVar("T")
_MANIFEST = "manifest.pkl"
_PARTS = re.compile(r"parts-[0-9a-f]{16}")


def save(folder: str | os.PathLike, driver: SavedDriver, parts: list[Delayed]) -> None:
    """The parts go to a new folder, and the manifest turns to it only when all are written."""
    folder = Path(folder).resolve()
    earlier = _manifest(folder) if (folder / _MANIFEST).exists() else None
    fresh = folder / f"parts-{secrets.token_hex(8)}"
    fresh.mkdir(parents=True)
    try:
        _write(driver, fresh / "model.pkl")
        dask.compute(
            *(dask.delayed(_write)(part, fresh / f"{k}.pkl") for k, part in enumerate(parts))
        )
        _write(Manifest(fresh.name, len(parts)), folder / _MANIFEST)
    except BaseException:
        shutil.rmtree(fresh, ignore_errors=True)
        raise
    if earlier is not None:
        shutil.rmtree(folder / earlier.folder, ignore_errors=True)


def load(folder: str | os.PathLike, trusted: bool) -> tuple[SavedDriver, list[Delayed]]:
    folder = Path(folder).resolve()
    manifest = _manifest(folder)
    driver = _read(folder / manifest.folder / "model.pkl", trusted, SavedDriver)
    routes, firsts, sizes = np.unique(driver.routing.routes, return_index=True, return_counts=True)
    if len(routes) != manifest.count or not np.array_equal(routes, np.arange(len(routes))):
        raise DamagedError(f"{folder} is damaged: its files disagree on the number of parts.")
    read, ids = dask.delayed(_read_part), driver.routing.ids
    return driver, [
        read(folder / manifest.folder / f"{k}.pkl", trusted, repr(ids[first]), int(size))
        for k, (first, size) in enumerate(zip(firsts, sizes))
    ]


def _manifest(folder: Path) -> Manifest:
    if not (folder / _MANIFEST).exists():
        raise ValueError(f"The file {folder / _MANIFEST} doesn't exist.")
    manifest = _read(folder / _MANIFEST, False, Manifest)
    if not _PARTS.fullmatch(manifest.folder):
        raise DamagedError(f"{folder / _MANIFEST} is damaged: it names no folder of parts.")
    return manifest


def _write(document: object, path: Path) -> None:
    _saving.write(_saving.pack(document), path, {})


def _read(path: Path, trusted: bool, expected: type[T]) -> T:
    if not path.exists():
        raise DamagedError(f"The saved model is damaged: {path} doesn't exist.")
    state = _saving.read(path, trusted, dict)
    try:
        return _saving.unpack(state, expected)
    except DamagedError as error:
        raise DamagedError(f"{path}: {error}") from error


def _read_part(path: Path, trusted: bool, first_id: str, size: int) -> Part:
    part = _read(path, trusted, Part)
    if len(part.ids) != size or repr(part.ids[0]) != first_id:
        raise DamagedError(f"The saved model is damaged: {path} holds other series than it should.")
    return part
