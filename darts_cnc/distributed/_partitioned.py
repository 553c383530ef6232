"""A long table on the workers, as the driver sees it."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from darts_cnc.distributed import _tables, _tasks

Data: TypeAlias = dd.DataFrame | str | os.PathLike


def call(function: Callable, *arguments: object) -> Delayed:
    return dask.delayed(function)(*arguments)


def whole(value: object) -> Delayed:
    """A value that Dask sends once, and does not look into."""
    return dask.delayed(value, traverse=False)


class Partitioned:
    """A long table by partition, with the ids that each partition holds."""

    def __init__(self, data: Data, columns: list[str], freq: _tables.Frequency | None) -> None:
        """Without ``freq``, it is inferred."""
        if isinstance(data, str | os.PathLike):
            data = dd.read_parquet(data)
        if not isinstance(data, dd.DataFrame):
            raise ValueError(
                f"`data` must be a Dask DataFrame or the path of Parquet files, not a "
                f"{type(data).__name__}. For a table that fits in memory, use CnCModel."
            )
        if missing := [name for name in columns if name not in data.columns]:
            raise ValueError(
                f"`data` has no column {missing}. Its columns are {list(data.columns)}."
            )
        if data.dtypes[columns[1]].kind not in "iuM" or data.dtypes[columns[2]].kind not in "biuf":
            raise ValueError(
                f"Column {columns[1]!r} must hold times or integers, and {columns[2]!r} numbers."
            )
        self.parts = [call(_tables.standard, part, columns) for part in data[columns].to_delayed()]
        empty = [call(pd.DataFrame.head, part, 0) for part in self.parts[:1]]
        self.meta, *spans = dask.compute(
            *empty, *(call(_tables.spans, part) for part in self.parts)
        )
        self.ids = [found.index for found in spans]
        if not any(map(len, self.ids)):
            raise ValueError("`data` has no rows.")
        found = pd.concat([one for one in spans if len(one)])
        self.spans = found.groupby(level=0).agg({"first": "min", "last": "max"})
        self.has_whole_series = len(found) == len(self.spans)
        self.freq = freq or self._frequency()
        if isinstance(self.freq, int) != (self.meta["time"].dtype.kind != "M"):
            raise ValueError(
                f"`freq` {self.freq!r} does not suit times of type {self.meta['time'].dtype}."
            )

    def selected(self, ids: pd.Index) -> list:
        shares = [(part, held.intersection(ids)) for part, held in zip(self.parts, self.ids)]
        return [call(_tasks.select, part, whole(share)) for part, share in shares if len(share)]

    def shuffled(self, routes: np.ndarray, count: int) -> list:
        """Each series' rows in the partition that ``routes`` names, by sorted id."""
        table = pd.Series(routes.astype(np.int32), self.spans.index)
        routed = [
            call(_tasks.route, p, whole(table.loc[ids])) for p, ids in zip(self.parts, self.ids)
        ]
        frame = dd.from_delayed(routed, self.meta.assign(part=np.int32(0)), verify_meta=False)
        return frame.set_index("part", divisions=list(range(count + 1))).to_delayed()

    def _frequency(self) -> str | int:
        longest = (self.spans["last"] - self.spans["first"]).idxmax()
        holders = [part for part, ids in zip(self.parts, self.ids) if longest in ids]
        freq = call(_tables.frequency, holders[0], whole(longest)).compute()
        if freq is None:
            raise ValueError("The frequency cannot be inferred from these times. Pass `freq`.")
        return freq

    @cached_property
    def lengths(self) -> np.ndarray:
        """Steps from each series' first value to its end."""
        first, last = self.spans["first"], self.spans["last"]
        times = pd.concat([first.fillna(last).astype(last.dtype), last])
        starts, ends = _tables.place(_tables.clock_for(self.freq), times)[1].reshape(2, -1)
        return (ends - starts + 1) * first.notna().to_numpy()
