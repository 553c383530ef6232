"""Parquet files at a path. Each is read by itself, since their types may differ."""

import os
import posixpath
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from glob import has_magic
from itertools import chain
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs

from darts_cnc._panel.tables.ids import WHOLE_NUMBER
from darts_cnc._panel.tables.rows import Schema
from darts_cnc._runtime.batches import split
from darts_cnc.distributed._running import call, computed, whole

PARTITION_ROWS, LEAST_PARTITIONS = 1_000_000, 16
# Hive and BigQuery write files without a suffix.
_NAMES = re.compile(r"[^.]*|.*\.(parquet|parq|pq)(\.(gz|gzip|snappy|zstd))?", re.IGNORECASE)
_FILES_PER_TASK = 50
_COMPACT_DAY = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"


@dataclass(frozen=True)
class Slice:
    """Some row groups of one file."""

    path: str
    groups: list[int]
    folders: dict[Hashable, object]  # the columns that Hive-style folders stand for


@dataclass(frozen=True)
class Files:
    """What one partition is read from."""

    system: AbstractFileSystem
    slices: list[Slice]

    def tables(self, schema: Schema) -> Iterator[pd.DataFrame]:
        for one in self.slices:
            with self.system.open(one.path) as stream:
                file = pq.ParquetFile(stream)
                names = file.schema_arrow.names
                columns = schema.read_of(list(dict.fromkeys([*names, *one.folders])), one.path)
                stored = [name for name in columns if name in names]
                rows = file.read_row_groups(one.groups, stored, use_threads=False)
            table = rows.to_pandas(date_as_object=False, ignore_metadata=True, use_threads=False)
            yield table.assign(
                **{str(name): one.folders[name] for name in columns if name not in stored}
            )


def partitions(path: str | os.PathLike, schema: Schema) -> tuple[list[Files], set[str | None]]:
    """Return partitions of about equal size, and the zones of the files' times."""
    system, root = url_to_fs(os.fspath(path))
    system.invalidate_cache()
    if not (paths := _listed(system, root)):
        raise FileNotFoundError(f"There is no Parquet file at {os.fspath(path)}.")
    folders = dict(zip(paths, _folder_columns(paths, str(schema.columns.time))))
    runs = split(np.ones(len(paths)), _FILES_PER_TASK)
    shares = ({one: folders[one] for one in paths[run]} for run in runs)
    tasks = [call(_footers, whole((system, share, schema))) for share in shares]
    footers = list(chain(*computed(tasks, "Files")))
    groups = [(one, k, n) for one, (sizes, _) in zip(paths, footers) for k, n in sizes.items()]
    sizes, found = np.array([size for *_, size in groups]), []
    for run in split(sizes, min(PARTITION_ROWS, sizes.sum() / LEAST_PARTITIONS)):
        slices: dict[str, Slice] = {}
        for one, k, _ in groups[run]:
            slices.setdefault(one, Slice(one, [], folders[one])).groups.append(k)
        found.append(Files(system, list(slices.values())))
    return found, {zone for sizes, zone in footers if sizes}


def _listed(system: AbstractFileSystem, root: str) -> list[str]:
    if system.isfile(root):
        return [root]
    matched = has_magic(root) and not system.exists(root)
    base = posixpath.dirname(re.split(r"[*?[]", root)[0]) if matched else root
    found: dict[str, dict] = {}
    for top, entry in system.glob(root, detail=True).items() if matched else [(root, {})]:
        found |= {top: entry} if entry.get("type") == "file" else system.find(top, detail=True)
    paths = []
    for path, entry in sorted(found.items()):
        names = posixpath.relpath(path, base or ".").split("/")
        if "_delta_log" in names or path.endswith(".metadata.json"):
            raise ValueError(
                f"{root} is a Delta or Iceberg table, whose files may hold deleted rows. Read it "
                "with its own reader, and pass the Dask DataFrame."
            )
        hidden = any(name.startswith(("_", ".")) and "=" not in name for name in names)
        if entry["size"] and not hidden and _NAMES.fullmatch(names[-1]):
            paths.append(path)
    return paths


def _folder_columns(paths: list[str], time: str) -> list[dict[Hashable, object]]:
    """Read columns from names such as ``day=2024-01-31``.

    A column is of integers if all its values are, unless they are times such as 20240131.
    """
    pairs = ([name.split("=", 1) for name in path.split("/")[:-1] if "=" in name] for path in paths)
    texts = [{unquote(key): unquote(text) for key, text in own} for own in pairs]
    worded = {k for own in texts for k in own if not re.fullmatch(WHOLE_NUMBER, own[k])}
    if all(re.fullmatch(_COMPACT_DAY, own[time]) for own in texts if time in own):
        worded.add(time)

    def typed(key: str, text: str) -> object:
        return (
            None if text == "__HIVE_DEFAULT_PARTITION__" else text if key in worded else int(text)
        )

    return [{key: typed(key, text) for key, text in own.items()} for own in texts]


def _starts_as_parquet(system: AbstractFileSystem, path: str) -> bool:
    """Say whether the file has Parquet's first four bytes, or as many of them as it is long."""
    return b"PAR1".startswith(system.cat_file(path, start=0, end=4))


def _footers(task: tuple) -> list[tuple[dict[int, int], str | None]]:
    """Return each file's sizes of row groups that have rows, and the zone of its times."""
    system, folders, wanted = task
    found: list[tuple[dict[int, int], str | None]] = []
    for path, in_folders in folders.items():
        try:
            with system.open(path) as stream:
                file = pq.ParquetFile(stream)
                schema, footer = file.schema_arrow, file.metadata
        except pa.ArrowInvalid as error:
            if "." not in posixpath.basename(path) and not _starts_as_parquet(system, path):
                found.append(({}, None))  # A README, say.
                continue
            raise ValueError(f"{path} is no Parquet file, or is damaged: {error}") from None
        if footer.num_rows:
            wanted.read_of(list(dict.fromkeys([*schema.names, *in_folders])), path)
        sizes = {k: footer.row_group(k).num_rows for k in range(footer.num_row_groups)}
        kind = schema.field(time).type if (time := wanted.columns.time) in schema.names else None
        found.append(({k: n for k, n in sizes.items() if n}, getattr(kind, "tz", None)))
    return found
