"""A long table on the workers, as the driver sees it. The driver holds none of its rows."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from darts_cnc._runtime.call import Caveats
from darts_cnc._tables.frame import Piece
from darts_cnc._tables.reader import Table
from darts_cnc._tables.rows import Rows, Schema, zone_of
from darts_cnc._tables.survey import Survey
from darts_cnc.distributed import _files
from darts_cnc.distributed._files import Files
from darts_cnc.distributed._running import call, computed, whole

Data: TypeAlias = dd.DataFrame | str | os.PathLike
_JOINED_AT_ONCE = 8


class Content(NamedTuple):
    """What one partition holds."""

    checksum: str
    n_series: int


# A survey, and the content of each partition that has rows, by its number.
_Surveyed: TypeAlias = tuple[Survey | None, dict[int, Content]]


@dataclass(frozen=True)
class DaskTable(Table):
    """Dask moves its rows as DataFrames of ``series`` (a place among some ids), ``stamp``, and the
    numbers under their positions. Each partition is checked against the survey when it is read.
    """

    sources: list[Delayed]  # one for each partition
    contents: dict[int, Content]

    @staticmethod
    def of(data: Data, argument: str, schema: Schema, caveats: Caveats) -> "DaskTable":
        """Survey a table.

        Without a zone in the schema, times keep their wall clock if they all have one zone.
        """
        sources, zones = _sources(data, argument, schema)
        schema = replace(schema, zone=_zone(zones, schema.zone, argument, caveats))
        sent = whole(schema)
        surveys = [call(_surveyed, source, sent, k) for k, source in enumerate(sources)]
        while len(surveys) > _JOINED_AT_ONCE:
            firsts = range(0, len(surveys), _JOINED_AT_ONCE)
            surveys = [call(_joined, surveys[k : k + _JOINED_AT_ONCE]) for k in firsts]
        survey, contents = _joined(computed(surveys, "Survey"))
        if survey is None:
            raise ValueError(f"`{argument}` has no rows.")
        return DaskTable(schema, survey, sources, contents)

    @cached_property
    def has_whole_series(self) -> bool:
        return sum(one.n_series for one in self.contents.values()) == len(self.survey.ids)

    def pieces(self, ids: pd.Index, routes: np.ndarray | None = None) -> list[Delayed]:
        """Return the partitions, with the rows of these ids alone.

        ``routes`` adds the column ``part``.
        """
        sent = whole((self.schema, ids, routes))
        contents = self.contents.items()
        return [call(_piece, self.sources[k], sent, one.checksum) for k, one in contents]

    def selected(self, ids: pd.Index) -> Delayed:
        """Return one piece of a few series."""
        return call(pd.concat, self.pieces(ids))

    def shuffled(self, ids: pd.Index, routes: np.ndarray, count: int) -> list[Delayed]:
        """Return so many pieces, with each series in the one that ``routes`` names."""
        if count == 1:
            return [self.selected(ids)]
        types: dict[str, type] = {"series": np.int64, "stamp": np.int64, "part": np.int32}
        types |= {str(k): np.float64 for k in range(len(self.schema.measured))}
        like = pd.DataFrame({name: np.zeros(0, kind) for name, kind in types.items()})
        frame = dd.from_delayed(self.pieces(ids, routes), like, verify_meta=False)
        return frame.set_index("part", divisions=list(range(count + 1))).to_delayed()


def as_piece(piece: pd.DataFrame, ids: pd.Index) -> tuple[np.ndarray, Piece]:
    """Return the places of a piece's series among the ids, ascending, and its rows."""
    series, places = pd.factorize(piece["series"].to_numpy(), sort=True)
    numbers = piece[[name for name in piece.columns if name.isdigit()]].to_numpy(float).T
    return places, Piece(ids[places], series, piece["stamp"].to_numpy(), numbers)


def _rows(source: Files | pd.DataFrame, schema: Schema) -> tuple[list[Rows], str]:
    """Read each file of a partition by itself. Also return their checksum."""
    tables = source.tables(schema) if isinstance(source, Files) else [source]
    parts = [Rows.of(table, schema) for table in tables if len(table)]
    return parts, str(sum(one.checksum() for one in parts))


def _surveyed(source: Files | pd.DataFrame, schema: Schema, number: int) -> _Surveyed:
    parts, checksum = _rows(source, schema)
    if not parts:
        return None, {}
    survey = Survey.join([Survey.of(one, schema) for one in parts])
    return survey, {number: Content(checksum, len(survey.ids))}


def _joined(parts: list[_Surveyed]) -> _Surveyed:
    surveys = [survey for survey, _ in parts if survey is not None]
    contents = {k: one for _, own in parts for k, one in own.items()}
    return Survey.join(surveys) if surveys else None, contents


def _piece(source: Files | pd.DataFrame, sent: tuple, checksum: str) -> pd.DataFrame:
    schema, ids, routes = sent
    parts, found = _rows(source, schema)
    if found != checksum:
        raise ValueError(
            "The table has changed since it was first read, so a part that a worker has lost or "
            "has yet to make cannot be made from it. Load a saved model, or start again."
        )
    series = np.concatenate([ids.get_indexer(one.ids)[one.series] for one in parts], dtype=np.int64)
    kept = slice(None) if series.min() >= 0 else np.flatnonzero(series >= 0)
    stamps = np.concatenate([one.times.stamps for one in parts])
    columns = {"series": series[kept], "stamp": stamps[kept]}
    if routes is not None:
        columns["part"] = routes[series[kept]].astype(np.int32)
    numbers = np.hstack([one.numbers(schema) for one in parts])
    return pd.DataFrame(columns | {str(k): x[kept] for k, x in enumerate(numbers)}, copy=False)


def _sources(data: Data, argument: str, schema: Schema) -> tuple[list[Delayed], set[str | None]]:
    if isinstance(data, str | os.PathLike):
        files, zones = _files.partitions(data, schema)
        return list(map(whole, files)), zones
    if not isinstance(data, dd.DataFrame):
        raise ValueError(
            f"`{argument}` must be a Dask DataFrame or the path of Parquet files, not a "
            f"{type(data).__name__}. For a table that fits in memory, use TableCnCModel."
        )
    if data.index.name in schema.required and data.index.name not in data.columns:
        data = data.reset_index()
    columns = schema.read_of(list(data.columns), f"`{argument}`")
    return data[columns].to_delayed(), {zone_of(data.dtypes[schema.columns.time])}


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
