"""Format 2: every saved name, with its type and its axes.

The names here are the format, and never change. When an attribute in memory is renamed, add it
to that record's ``attributes``. Any other change needs a new format and a migration.

Axes: ``Series`` are the rows of the panel; ``Modelled`` those that a cluster's model covers,
cluster after cluster; ``Chunk`` is ``output_chunk_length``; an ``Input`` is one component of the
covariates at one offset. Times are ticks of the clock.
"""

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._estimator.closures import Closures
from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.equation import Effects, Equation
from darts_cnc._estimator.fitting import Ending
from darts_cnc._estimator.holidays import AnyHoliday, NamedHoliday
from darts_cnc._estimator.level import Level
from darts_cnc._estimator.link import Link
from darts_cnc._estimator.month import Month
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.rest.profiles import PeriodicIntercept
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.trend import Trend
from darts_cnc._estimator.week import Day, Week
from darts_cnc._estimator.year import Peaks, Year
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._linear.var import Var
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.dates import Locale
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.events import Events
from darts_cnc._panel.history import Tail
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout, Member
from darts_cnc._panel.panel import Panel
from darts_cnc._pipeline import FittedPanel
from darts_cnc._saving import checks
from darts_cnc._saving.documents import Manifest, Part, Routing, SavedDriver, SavedModel
from darts_cnc._saving.errors import require
from darts_cnc._saving.fields import (
    Array,
    Axes,
    Field,
    Items,
    Keyed,
    Nullable,
    OneOf,
    Plain,
    Record,
)
from darts_cnc._stages.autoregressions import AutoregressionClusters
from darts_cnc._stages.blocks import Block
from darts_cnc._stages.deep import Weights
from darts_cnc._stages.delegated import DelegatedClusters, DelegatedLocal
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.least_squares import LeastSquaresClusters, LeastSquaresLocal
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.samples import Reading
from darts_cnc._stages.shrinkage import ShrinkageLocal
from darts_cnc._stages.traits import Traits

INT, FLOAT, BOOL = np.int64, np.float64, np.bool_
NUMBER, COUNT, FLAG, TEXT = Plain(int | float), Plain(int), Plain(bool), Plain(str)


class _Member(Field):
    """[component names, attributes, dtype, index name, index unit]. There may be millions."""

    def write(self, value: Member) -> list:
        names = list(value.components.array)
        return [names, value.attrs, value.dtype.str, value.index_name, value.unit]

    def read(self, saved: list, axes: Axes) -> Member:
        names, attrs, dtype, index_name, unit = saved
        require(names and attrs.keys() == {"static_covariates", "hierarchy", "metadata"}, "is cut")
        return Member(pd.Index(names), attrs, np.dtype(dtype), index_name, unit)


# The panel.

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
ENCODING = Record(
    Encoding, {"add_encoders": Plain(dict), "settings": Plain(tuple), "start": COUNT, "end": COUNT}
)


def _tail(series: str) -> Record:
    spans = {"starts": Array(INT, series), "ends": Array(INT, series)}
    keys = {"rows": Array(INT, "windows"), "origins": Array(INT, "windows")}
    return Record(Tail, spans | keys | {"values": Array(FLOAT, "windows steps")}, checks.tail)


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
    },
    checks.traits,
)

# Linear models.


def _scalar(series: str) -> Record:
    each = dict.fromkeys(("intercept", "noise", "mean", "scale"), Array(FLOAT, series))
    lagged = {"lags": Array(INT, "lags"), "coefs": Array(FLOAT, f"{series} lags")}
    return Record(ScalarAR, lagged | each | {"nonnegative": Array(BOOL, series)}, checks.scalar)


SCALAR = _scalar("Series")
VAR = Record(
    Var,
    {
        "lags": Array(INT, "lags"),
        "ahead": Array(INT, "Chunk"),
        "bounded": FLAG,
        "sizes": Array(INT, "Clusters"),
        "n_links": Array(INT, "Modelled"),
        "partners": Array(INT, "links"),
        "coefs": Array(FLOAT, "links Chunk lags"),
        "intercepts": Array(FLOAT, "Modelled Chunk"),
        "mean": Array(FLOAT, "Modelled"),
        "scale": Array(FLOAT, "Modelled"),
        "nonnegative": Array(BOOL, "Modelled"),
    },
    checks.var,
)

# The default model.

EACH = Array(FLOAT, "Modelled")
AUTOREGRESSION = Record(
    Autoregression,
    {
        "lags": VAR,
        "periodic": Record(
            PeriodicIntercept,
            {"periods": Array(INT, "periods"), "tables": Array(FLOAT, "Modelled Chunk phases")},
            checks.periodic,
        ),
        "errors": Array(np.floating, "Modelled Chunk errors"),
    },
)
TABLE: dict[str, Field] = {
    "panel": Array(FLOAT, "cells"),
    "seeming_loading": NUMBER,
    "tables": Array(np.float32, "Modelled columns"),
}
TERM = OneOf(
    {
        "day": Record(Day, TABLE),
        "week": Record(Week, TABLE),
        "month": Record(Month, TABLE),
        "year": Record(Year, TABLE),
        "peaks": Record(Peaks, TABLE),
        "any_holiday": Record(AnyHoliday, TABLE),
        "named_holiday": Record(NamedHoliday, TABLE),
        "covariates": Record(
            CovariateTerm,
            {
                "relative": Array(BOOL, "Inputs"),
                "spread": Array(FLOAT, "Inputs"),
                "persistence": Array(FLOAT, "Inputs"),
                "knots": Array(FLOAT, "Inputs knots"),
                "rich": Array(BOOL, "Inputs"),
                "panel": Array(FLOAT, "features"),
                "variances": Array(FLOAT, "levels features"),
                "usual": Array(FLOAT, "Modelled Inputs"),
                "coefs": Array(FLOAT, "Modelled features"),
            },
        ),
    }
)
EFFECTS = Record(
    Effects,
    {
        "closures": Record(
            Closures,
            {
                "panel": Array(BOOL, "Inputs states"),
                "states": Array(BOOL, "Modelled Inputs states"),
            },
        ),
        "link": Record(Link, {"power": EACH, "size": EACH, "stretch": EACH, "top": EACH}),
        "terms": Items(TERM, container=tuple),
        "moving": Array(BOOL, "Modelled"),
    },
)
EQUATION = Record(
    Equation,
    {
        "effects": EFFECTS,
        "trend": Record(
            Trend,
            {
                "damping": NUMBER,
                "panel": NUMBER,
                "variances": Array(FLOAT, "depths"),
                "growth": EACH,
                "anchors": Array(INT, "Modelled"),
            },
        ),
        "level": Record(Level, {"half_life": NUMBER, "limits": EACH}),
        "rest": AUTOREGRESSION,
        "filler": _scalar("Modelled"),
        "point": Record(
            Point, {"factors": EACH, "cuts": EACH, "nonnegative": Array(BOOL, "Modelled")}
        ),
    },
)
EVENTS = Record(
    Events, {"days": Array(INT, "days"), "codes": Array(INT, "days"), "names": Items(TEXT)}
)
READING = Record(
    Reading,
    {
        "locale": Record(Locale, {"tz": Nullable(TEXT), "events": Nullable(EVENTS)}),
        "offsets": Keyed(KINDS, Array(INT, "offsets")),
        "memory": COUNT,
    },
)
SETTINGS = Record(
    Settings,
    {
        "sqrt": FLAG,
        "seasons": Items(COUNT, container=tuple),
        "profile_weights": Items(NUMBER, container=tuple),
        "pool_penalty": NUMBER,
        "level_penalty": NUMBER,
        "robust": FLAG,
        "cross_penalty": NUMBER,
        "log": FLAG,
        "calendar": Items(TEXT, container=tuple),
        "half_life": NUMBER,
        "drop_spikes": FLAG,
        "trend": NUMBER,
        "inertia": FLAG,
    },
)

# The stages.

BLOCK = Record(
    Block,
    {
        "names": Items(TEXT, "members"),
        "mean": Array(FLOAT, "members"),
        "scale": Array(FLOAT, "members"),
        "dtype": TEXT,
        "columns": Keyed(KINDS, Array(INT, "members width")),
    },
    checks.block,
)
COEFS = {"coefs": Array(FLOAT, "Series lags")}
LOCAL_FIT = OneOf(
    {
        "shrinkage": Record(ShrinkageLocal, COEFS | {"scalar": Nullable(SCALAR)}),
        "least_squares": Record(
            LeastSquaresLocal,
            COEFS
            | {
                "all_coefs": Array(FLOAT, "Series chunk lags"),
                "intercepts": Array(FLOAT, "Series chunk"),
                "scaled": FLAG,
            },
        ),
        "delegated": Record(
            DelegatedLocal, COEFS | {"models": Items(Plain(ForecastingModel | None), "Series")}
        ),
    }
)
CLUSTER_FIT = OneOf(
    {
        "shrinkage": Record(
            ShrinkageClusters,
            {
                "equation": EQUATION,
                "reading": READING,
                "traits": TRAITS,
                "settings": SETTINGS,
                "ending": Nullable(Record(Ending, {"rest": _tail("Modelled"), "levels": EACH})),
            },
        ),
        "autoregression": Record(
            AutoregressionClusters,
            {
                "model": AUTOREGRESSION,
                "root": Array(BOOL, "Modelled"),
                "coefs": Array(FLOAT, "Modelled Chunk features"),
                "covariate_lags": Keyed(KINDS, Array(INT, "lags")),
                "settings": Plain(dict),
            },
        ),
        "least_squares": Record(LeastSquaresClusters, {"var": VAR}),
        "delegated": Record(
            DelegatedClusters,
            {
                "models": Items(Plain(ForecastingModel | Weights | None), "Clusters"),
                "blocks": Items(Nullable(BLOCK), "Clusters"),
                "traits": TRAITS,
            },
        ),
    }
)
FITTED = Record(
    FittedPanel,
    {
        "layout": LAYOUT,
        "identity": IDENTITY,
        "traits": TRAITS,
        "starts": Array(INT, "Series"),
        "gaps": Array(INT, "Series"),
        "scalar": SCALAR,
        "labels": Array(INT, "Series"),
        "clusters": Record(
            Clusters, {"order": Array(INT, "Modelled"), "sizes": Array(INT, "Clusters")}
        ),
        "cluster_fit": CLUSTER_FIT,
        "covariate_widths": Keyed(KINDS, COUNT),
        "encoding": Nullable(ENCODING),
        "tail": Nullable(_tail("Series")),
        "tail_covariates": Keyed(KINDS, COVARIATES),
        "lags": Items(COUNT),
        "local_fit": Nullable(LOCAL_FIT),
    },
    checks.fitted_panel,
    {"cluster_fit": "stage", "covariate_widths": "widths", "local_fit": "local"},
)

# The documents: a model file holds the first, and the files of a Dask folder the others.

FREQUENCY = Plain(pd.offsets.BaseOffset | str | int)
ROUTING = Record(
    Routing,
    {
        "ids": Items(Plain(), "Series"),
        "labels": Array(INT, "Series"),
        "routes": Array(INT, "Series"),
        "freq": FREQUENCY,
        "dtypes": Items(TEXT),
    },
)
DOCUMENT = OneOf(
    {
        "model": Record(
            SavedModel,
            {
                "parameters": Plain(dict),
                "fitted": Nullable(FITTED),
                "draws": COUNT,
                "series": Items(Plain(TimeSeries | None)),
            },
        ),
        "manifest": Record(Manifest, {"folder": TEXT, "count": COUNT}),
        "driver": Record(
            SavedDriver,
            {
                "model": Plain(ForecastingModel),
                "columns": Items(Plain()),
                "freq": Nullable(FREQUENCY),
                "routing": ROUTING,
            },
        ),
        "part": Record(Part, {"ids": Items(Plain(), "Series"), "fitted": FITTED}),
    }
)
