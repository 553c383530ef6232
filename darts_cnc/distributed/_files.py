"""Parquet files at a path, as a dataset of Arrow. Their types may differ, so each is read alone."""

import os
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from glob import has_magic
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs

from darts_cnc._runtime.runner import split
from darts_cnc._tables.ids import WHOLE_NUMBER
from darts_cnc._tables.rows import Schema
from darts_cnc.distributed._running import call, computed, whole

PARTITION_ROWS = 1_000_000
LEAST_PARTITIONS = 16
# Hive and BigQuery write files without a suffix.
_NAMES = re.compile(r"[^.]*|.*\.(parquet|parq|pq)(\.(gz|gzip|snappy|zstd))?", re.IGNORECASE)
_FILES_PER_TASK = 50
_COMPACT_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


@dataclass(frozen=True)
class Files:
    """Some row groups of some files."""

    system: AbstractFileSystem
    folders: pa.Schema  # the columns that Hive-style folders stand for
    groups: dict[str, list[int]]  # by path

    def fragments(self) -> Iterator[ds.ParquetFileFragment]:
        """Yield each whole file, without opening it."""
        dataset = ds.dataset(
            list(self.groups),
            schema=self.folders,
            format="parquet",
            filesystem=self.system,
            partitioning=ds.HivePartitioning(self.folders),
        )
        return dataset.get_fragments()

    def tables(self, schema: Schema) -> Iterator[pd.DataFrame]:
        for file, groups in zip(self.fragments(), self.groups.values()):
            fields = self._fields(file)
            columns = schema.read_of(fields.names, file.path)
            rows = file.subset(row_group_ids=groups).to_table(fields, columns, use_threads=False)
            yield rows.to_pandas(date_as_object=False, ignore_metadata=True, use_threads=False)

    def footers(self, schema: Schema) -> list[tuple[dict[int, int], str | None]]:
        """Return each file's sizes of the row groups that have rows, and the zone of its times."""
        found: list[tuple[dict[int, int], str | None]] = []
        for file, path in zip(self.fragments(), self.groups):
            try:
                fields = self._fields(file)
            except pa.ArrowInvalid as error:
                if "." not in posixpath.basename(path) and not self._starts_as_parquet(path):
                    found.append(({}, None))  # A README, say.
                    continue
                raise ValueError(f"{path} is no Parquet file, or is damaged: {error}") from None
            sizes = {group.id: group.num_rows for group in file.row_groups if group.num_rows}
            zone = None
            if sizes:
                schema.read_of(fields.names, path)
                zone = getattr(fields.field(schema.columns.time).type, "tz", None)
            found.append((sizes, zone))
        return found

    def _fields(self, file: ds.ParquetFileFragment) -> pa.Schema:
        """Return a file's own columns, and those of its folders."""
        keys = ds.get_partition_keys(file.partition_expression).keys() - file.physical_schema.names
        return pa.schema([*file.physical_schema, *(self.folders.field(key) for key in keys)])

    def _starts_as_parquet(self, path: str) -> bool:
        """Say whether the file has Parquet's first four bytes, or as many of them as it is long."""
        return b"PAR1".startswith(self.system.cat_file(path, start=0, end=4))


def partitions(path: str | os.PathLike, schema: Schema) -> tuple[list[Files], set[str | None]]:
    """Return partitions of about equal size, and the zones of the files' times."""
    system, root = url_to_fs(os.fspath(path))
    system.invalidate_cache()
    paths = _listed(system, root)
    if not paths:
        raise FileNotFoundError(f"There is no Parquet file at {os.fspath(path)}.")
    folders = _folder_columns(paths, schema)
    runs = split(np.ones(len(paths)), _FILES_PER_TASK)
    shares = (Files(system, folders, {one: [] for one in paths[run]}) for run in runs)
    tasks = [call(Files.footers, whole(share), whole(schema)) for share in shares]
    footers = list(chain(*computed(tasks, "Files")))
    groups = [(one, k, n) for one, (sizes, _) in zip(paths, footers) for k, n in sizes.items()]
    sizes = np.array([size for *_, size in groups])
    found = []
    for run in split(sizes, min(PARTITION_ROWS, sizes.sum() / LEAST_PARTITIONS)):
        found.append(Files(system, folders, {}))
        for one, k, _ in groups[run]:
            found[-1].groups.setdefault(one, []).append(k)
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


def _folder_columns(paths: list[str], schema: Schema) -> pa.Schema:
    """Return the columns that folders such as ``day=2024-01-31`` stand for.

    Arrow would take the id 007, and the day 20240131, for integers. So they are first read as text.
    """
    names = list(map(str, schema.columns.all))
    as_text = ds.HivePartitioning(pa.schema([(name, pa.string()) for name in names]))
    found = [ds.get_partition_keys(as_text.parse(path)) for path in paths]
    fields = []
    for name in names:
        texts = {keys.get(name) for keys in found} - {None}
        are_days = name == schema.columns.time and all(map(_COMPACT_DAY.fullmatch, texts))
        are_integers = all(re.fullmatch(WHOLE_NUMBER, text) for text in texts)
        fields.append((name, pa.int64() if are_integers and not are_days else pa.string()))
    return pa.schema(fields)
