"""The saved names of the default model."""

import numpy as np

from darts_cnc._estimator.closures import Closures
from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.equation import Effects, Equation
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
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.dates import Locale
from darts_cnc._panel.events import Events
from darts_cnc._saving import checks
from darts_cnc._saving.fields import (
    Array,
    Field,
    Items,
    Keyed,
    Nullable,
    OneOf,
    Record,
)
from darts_cnc._saving.schema.linear import VAR, scalar_of
from darts_cnc._saving.schema.panel import (
    BOOL,
    COUNT,
    FLAG,
    FLOAT,
    INT,
    NUMBER,
    TEXT,
)
from darts_cnc._stages.samples import Reading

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
        "filler": scalar_of("Modelled"),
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
