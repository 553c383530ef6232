"""A long table on the workers, as the driver sees it. The driver holds none of its rows."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from darts_cnc._runtime.caveats import Caveats
from darts_cnc.distributed import _files, _survey
from darts_cnc.distributed._files import Files
from darts_cnc.distributed._rows import Schema, read_rows
from darts_cnc.distributed._running import call, computed, whole
from darts_cnc.distributed._survey import Survey

Data: TypeAlias = dd.DataFrame | str | os.PathLike
_JOINED_AT_ONCE = 8


@dataclass(frozen=True)
class Table:
    """A *piece* of it is a DataFrame of ``series`` (a place among some ids), ``stamp``, and the
    numbers under their positions. Each piece is checked against the survey when it is read.
    """

    sources: list[Delayed]  # one for each partition
    schema: Schema
    survey: Survey

    @staticmethod
    def of(data: Data, argument: str, schema: Schema, caveats: Caveats) -> "Table":
        """Survey a table.

        Without a zone in the schema, times keep their wall clock if they all have one zone.
        """
        sources, zones = _sources(data, argument, schema.columns)
        schema = replace(schema, zone=_zone(zones, schema.zone, argument, caveats))
        sent = whole(schema)
        surveys = [call(_survey.survey, source, sent, k) for k, source in enumerate(sources)]
        while len(surveys) > _JOINED_AT_ONCE:
            firsts = range(0, len(surveys), _JOINED_AT_ONCE)
            surveys = [call(_survey.joined, surveys[k : k + _JOINED_AT_ONCE]) for k in firsts]
        if (survey := _survey.joined(computed(surveys, "Survey"))) is None:
            raise ValueError(f"`{argument}` has no rows.")
        return Table(sources, schema, survey)

    @cached_property
    def has_whole_series(self) -> bool:
        return sum(one.n_series for one in self.survey.contents.values()) == len(self.survey.ids)

    def pieces(self, ids: pd.Index, routes: np.ndarray | None = None) -> list[Delayed]:
        """Return the pieces, with the rows of these ids alone.

        ``routes`` adds the column ``part``.
        """
        sent = whole((self.schema, ids, routes))
        contents = self.survey.contents.items()
        return [call(_piece, self.sources[k], sent, str(one.checksum)) for k, one in contents]

    def selected(self, ids: pd.Index) -> Delayed:
        """Return one piece of a few series."""
        return call(pd.concat, self.pieces(ids))

    def shuffled(self, ids: pd.Index, routes: np.ndarray, count: int) -> list[Delayed]:
        """Return so many pieces, with each series in the one that ``routes`` names."""
        if count == 1:
            return [self.selected(ids)]
        types: dict[str, type] = {"series": np.int64, "stamp": np.int64, "part": np.int32}
        types |= {str(k): np.float64 for k in range(len(self.schema.columns) - 2)}
        like = pd.DataFrame({name: np.zeros(0, kind) for name, kind in types.items()})
        frame = dd.from_delayed(self.pieces(ids, routes), like, verify_meta=False)
        return frame.set_index("part", divisions=list(range(count + 1))).to_delayed()


def _piece(source: Files | pd.DataFrame, sent: tuple, checksum: str) -> pd.DataFrame:
    schema, ids, routes = sent
    if (rows := read_rows(source, schema)) is None or str(rows.checksum()) != checksum:
        raise ValueError(
            "The table has changed since it was first read, so a part that a worker has lost or "
            "has yet to make cannot be made from it. Load a saved model, or start again."
        )
    series = ids.get_indexer(rows.ids)[rows.series].astype(np.int64)
    kept = slice(None) if series.min() >= 0 else np.flatnonzero(series >= 0)
    columns = {"series": series[kept], "stamp": rows.stamps[kept]}
    if routes is not None:
        columns["part"] = routes[series[kept]].astype(np.int32)
    return pd.DataFrame(columns | {str(k): x[kept] for k, x in enumerate(rows.numbers)}, copy=False)


def _sources(
    data: Data, argument: str, columns: list[str]
) -> tuple[list[Delayed], set[str | None]]:
    if isinstance(data, str | os.PathLike):
        files, zones = _files.partitions(data, columns)
        return list(map(whole, files)), zones
    if not isinstance(data, dd.DataFrame):
        raise ValueError(
            f"`{argument}` must be a Dask DataFrame or the path of Parquet files, not a "
            f"{type(data).__name__}. For a table that fits in memory, use CnCModel."
        )
    if data.index.name in columns and data.index.name not in data.columns:
        data = data.reset_index()
    if missing := [name for name in columns if name not in data.columns]:
        raise ValueError(
            f"`{argument}` has no column {missing}. Its columns are {list(data.columns)}."
        )
    kind = data.dtypes[columns[1]]
    zone = getattr(getattr(kind, "pyarrow_dtype", kind), "tz", None)
    return data[columns].to_delayed(), {zone and pa.timestamp("us", zone).tz}


def _zone(
    zones: set[str | None], wanted: str | None, argument: str, caveats: Caveats
) -> str | None:
    named = sorted(filter(None, zones))
    if None in zones and set(named) - {"UTC", "+00:00", "Etc/UTC"}:
        raise ValueError(
            f"Some files of `{argument}` have times without a zone, and others in {named}. "
            "Convert them all to UTC."
        )
    if wanted is None and len(named) > 1:
        caveats.say(
            f"The files' times are in the zones {named}. All are read, and forecast, in UTC."
        )
        return "UTC"
    return wanted or next(iter(named), None)
