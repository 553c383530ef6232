"""The saved names of a panel."""

import numpy as np
import pandas as pd

from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.history import Tail
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout, Member
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tables.columns import Columns
from darts_cnc._panel.tables.native import Ids
from darts_cnc._saving import checks
from darts_cnc._saving.errors import require
from darts_cnc._saving.fields import (
    Array,
    Axes,
    Field,
    Items,
    Keyed,
    Nullable,
    Plain,
    Record,
    bind,
)
from darts_cnc._stages.traits import Traits

INT, FLOAT, BOOL = np.int64, np.float64, np.bool_
NUMBER, COUNT, FLAG, TEXT = Plain(int | float), Plain(int), Plain(bool), Plain(str)


class _Member(Field):
    """[component names, attributes, dtype, index name, index unit]. There may be millions."""

    def write(self, value: Member) -> list:
        names = list(value.components.values)
        return [names, value.attrs, value.dtype.str, value.index_name, value.unit]

    def read(self, saved: list, axes: Axes) -> Member:
        names, attrs, dtype, index_name, unit = saved
        require(names and attrs.keys() == {"static_covariates", "hierarchy", "metadata"}, "is cut")
        return Member(pd.Index(names), attrs, np.dtype(dtype), index_name, unit)


class _Ids(Field):
    """A DataFrame; or the name of a library, and the bytes of a Parquet file that it wrote."""

    def write(self, value: Ids) -> object:
        return value.saved

    def read(self, saved: pd.DataFrame | list, axes: Axes) -> Ids:
        found = Ids.from_saved(saved)
        bind(axes, "Series", len(found.table))
        return found


IDS = _Ids()
CLOCK = Record(
    Clock,
    {
        "freq": Plain(pd.offsets.BaseOffset | int),
        "unit": Nullable(TEXT),
        "anchors": Items(COUNT, container=tuple),
    },
    checks.clock,
)
LAYOUT = Record(
    Layout, {"clock": CLOCK, "members": Items(_Member()), "single": FLAG}, checks.layout
)
IDENTITY = Record(
    Identity,
    {
        "by": TEXT,
        "keys": Items(TEXT, "Series"),
        "ends": Array(INT, "Series"),
        "marks": Array(FLOAT, "Series"),
    },
    checks.identity,
    {"by": "kind"},
)
PANEL = Record(
    Panel,
    {"values": Array(FLOAT, "values"), "bounds": Array(INT, "bounds"), "ends": Array(INT, "rows")},
    checks.panel,
)
COVARIATES = Record(
    Covariates,
    {"panel": PANEL, "columns": Array(INT, "Series width"), "names": Items(Plain(), "width")},
    checks.covariates,
)
NAMES = Items(Plain())
COLUMNS = Record(
    Columns,
    {
        "ids": NAMES,
        "time": Plain(),
        "value": Plain(),
        "future": NAMES,
        "past": NAMES,
        "static": NAMES,
        "absent": TEXT,
        "origin": TEXT,
    },
)
ENCODING = Record(
    Encoding,
    {
        "add_encoders": Plain(dict),
        "settings": Plain(tuple),
        "start": COUNT,
        "end": COUNT,
        "given": Keyed(KINDS, Items(COUNT, container=tuple)),
    },
)


def tail_of(series: str, dtype: type = FLOAT) -> Record:
    spans = {"starts": Array(INT, series), "ends": Array(INT, series)}
    keys = {"rows": Array(INT, "windows"), "origins": Array(INT, "windows")}
    return Record(Tail, spans | keys | {"values": Array(dtype, "windows steps")}, checks.tail)


TRAITS = Record(
    Traits,
    {
        "extreme_lags": Items(Nullable(COUNT), container=tuple),
        "window_lengths": Items(COUNT, container=tuple),
        "min_length": COUNT,
        "chunk": Nullable(COUNT),
        "multi_models": FLAG,
        "covariates": Items(TEXT, container=tuple),
        "probabilistic": FLAG,
        "parameters": Items(TEXT, container=tuple),
        "weighted": FLAG,
        "validation": FLAG,
        "encoder_settings": Plain(tuple),
        "implied": Items(TEXT, container=tuple),
        "takes_gaps": FLAG,
        "quantiles": Items(NUMBER, container=tuple),
        "context": COUNT,
    },
    checks.traits,
)
