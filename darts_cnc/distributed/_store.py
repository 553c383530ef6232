"""A distributed model on disk: a manifest, and a file per partition that its worker writes."""

import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import dask
import pandas as pd

from darts_cnc._saving import files as _persistence
from darts_cnc.distributed._tasks import Part

_MANIFEST = "manifest.pkl"
_PARTS = re.compile(r"parts-[0-9a-f]{16}")


def save(folder: str | os.PathLike, state: dict[str, Any], parts: list) -> None:
    """The parts go to a new folder, and the manifest turns to it only when all are written."""
    folder = Path(folder).resolve()
    earlier = (
        _read(folder / _MANIFEST, False, ("folder",))["folder"]
        if (folder / _MANIFEST).exists()
        else ""
    )
    fresh = folder / f"parts-{secrets.token_hex(8)}"
    fresh.mkdir(parents=True)
    try:
        _write(fresh / "model.pkl", state)
        dask.compute(
            *(dask.delayed(_write_part)(part, fresh / f"{k}.pkl") for k, part in enumerate(parts))
        )
        _write(folder / _MANIFEST, {"folder": fresh.name, "count": len(parts)})
    except BaseException:
        shutil.rmtree(fresh, ignore_errors=True)
        raise
    if _PARTS.fullmatch(earlier):
        shutil.rmtree(folder / earlier, ignore_errors=True)


def load(folder: str | os.PathLike, trusted: bool) -> tuple[dict[str, Any], list]:
    folder = Path(folder).resolve()
    manifest = _read(folder / _MANIFEST, False, ("folder", "count"))
    paths = [folder / manifest["folder"] / f"{k}.pkl" for k in range(manifest["count"])]
    state = _read(folder / manifest["folder"] / "model.pkl", trusted, ())
    return state, [dask.delayed(_read_part)(path, trusted) for path in paths]


def _write(path: Path, content: dict[str, Any]) -> None:
    _persistence.write({"format": _persistence.FORMAT} | _persistence.encode(content), path, {})


def _read(path: Path, trusted: bool, keys: tuple[str, ...]) -> dict[str, Any]:
    content = _persistence.read(path, trusted, dict)
    if not content.keys() >= {"format", *keys}:
        raise ValueError(f"{path} is not part of a saved DistributedCnCModel.")
    _persistence.check_format(content)
    return _persistence.decode(content)


def _write_part(part: Part, path: Path) -> None:
    _write(path, {"ids": part[0].tolist(), "model": part[1]})


def _read_part(path: Path, trusted: bool) -> Part:
    content = _read(path, trusted, ("ids", "model"))
    return pd.Index(content["ids"]), content["model"]
