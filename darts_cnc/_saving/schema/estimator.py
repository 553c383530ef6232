"""The saved names of the default model."""

import numpy as np

from darts_cnc._adjustment.adjustment import Adjustment
from darts_cnc._adjustment.closures import Closures
from darts_cnc._adjustment.cold_start import Donors
from darts_cnc._adjustment.covariates import CovariateTerm
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.link import Link
from darts_cnc._adjustment.periods import Periods
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.ranges import Ranges
from darts_cnc._adjustment.rivals import Rivals
from darts_cnc._adjustment.table import TableTerm
from darts_cnc._adjustment.trading_days import TradingDays
from darts_cnc._estimator.blend import Blend, Context, Shares
from darts_cnc._estimator.equation import Equation
from darts_cnc._estimator.fitting import Tuned
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.dates import Locale
from darts_cnc._panel.events import Events, Workweek
from darts_cnc._panel.tags import Tags
from darts_cnc._saving import checks
from darts_cnc._saving.fields import (
    Array,
    Field,
    Items,
    Keyed,
    Nullable,
    OneOf,
    Plain,
    Record,
)
from darts_cnc._saving.schema.dynamics import DYNAMICS, DYNAMICS_PRIOR, SURVIVAL
from darts_cnc._saving.schema.error_model import error_model_of
from darts_cnc._saving.schema.panel import (
    BOOL,
    COUNT,
    FLAG,
    FLOAT,
    INT,
    NUMBER,
    TEXT,
)
from darts_cnc._screening.level_shifts import LevelShifts
from darts_cnc._screening.screen import Screen
from darts_cnc._screening.shocks import Shocks
from darts_cnc._selection.settings import Settings
from darts_cnc._stages.exogenous import ExogenousReader, Inputs

EACH = Array(FLOAT, "Modelled")


def _term_of(series: str) -> OneOf:
    table: dict[str, Field] = {
        "name": TEXT,
        "period": COUNT,
        "columns": Array(INT, "numbers"),
        "panel": Array(FLOAT, "cells"),
        "tables": Array(np.float32, f"{series} width"),
        "means": Array(FLOAT, series),
    }
    ridge: dict[str, Field] = {
        "panel": Array(FLOAT, "features"),
        "variances": Array(FLOAT, "levels features"),
        "coefs": Array(FLOAT, f"{series} features"),
    }
    covariates: dict[str, Field] = ridge | {
        "flags": Array(BOOL, "Inputs"),
        "relative": Array(BOOL, "Inputs"),
        "spread": Array(FLOAT, "Inputs"),
        "persistence": Array(FLOAT, "Inputs"),
        "knots": Array(FLOAT, "Inputs knots"),
        "rich": Array(BOOL, "Inputs"),
        "open_ends": FLAG,
        "next_steps": Array(FLOAT, "Inputs terms"),
        "extremes": Array(FLOAT, "Inputs Ends"),
        "usual": Array(FLOAT, f"{series} Inputs"),
        "normals": Array(np.floating, f"{series} slots"),
    }
    records: dict[str, Record] = {"table": Record(TableTerm, table, checks.table)}
    records["covariates"] = Record(CovariateTerm, covariates, attributes={"spread": "scales"})
    records["trading_days"] = Record(TradingDays, ridge)
    plan = {"plan": Array(INT, "inputs fields"), "units": Array(FLOAT, "inputs")}
    records["periods"] = Record(Periods, ridge | plan, checks.periods)
    return OneOf(records)


def _effects_of(series: str) -> Record:
    states = {
        "panel": Array(BOOL, "Inputs states"),
        "states": Array(BOOL, f"{series} Inputs states"),
    }
    return Record(
        Effects,
        {
            "closures": Record(Closures, dict(states)),
            "link": Record(
                Link, dict.fromkeys(("power", "size", "stretch", "top"), Array(FLOAT, series))
            ),
            "terms": Items(_term_of(series), container=tuple),
            "moving": Array(BOOL, series),
            "shifts": Record(
                LevelShifts, {"ticks": Array(INT, series), "ratios": Array(FLOAT, series)}
            ),
        },
    )


def _screen_of(series: str) -> Record:
    shocks: dict[str, Field] = {
        "spans": Array(INT, "Shocks Ends"),
        "depths": Array(FLOAT, "Shocks"),
        "unfinished": Array(BOOL, "Shocks"),
    }
    return Record(
        Screen,
        {
            "survival": SURVIVAL,
            "patience": COUNT,
            "odd_inputs": Array(INT, f"{series} Ends"),
            "moments": Array(FLOAT, f"{series} Ends"),
            "judged": Array(INT, series),
            "input_bounds": Array(FLOAT, f"{series} inputs Ends"),
            "shocks": Record(Shocks, shocks),
            "struck": Array(BOOL, f"{series} Shocks"),
            "launches": Array(INT, series),
            "longest": Array(FLOAT, series),
            "bounds": Array(FLOAT, f"{series} Ends"),
            "counts": Array(INT, f"{series} reasons"),
        },
        checks.screen,
    )


RANGES = Record(
    Ranges,
    {
        "inputs": Array(INT, "inputs"),
        "recent": Array(FLOAT, "Modelled inputs"),
        **dict.fromkeys(("ends", "slopes", "decays"), Array(FLOAT, "Modelled inputs Ends")),
        "in_ratios": Array(BOOL, "Modelled inputs Ends"),
    },
)
RIVALS = Record(
    Rivals,
    {
        "pooled": EACH,
        "shares": EACH,
        "ranks": Array(INT, "Modelled pairs"),
        "rates": Array(FLOAT, "Modelled pairs"),
    },
)


def _shares_of(series: str) -> Record:
    by_knot = dict.fromkeys(("values", "widths"), Array(FLOAT, f"{series} knots"))
    shared = {"knots": Array(INT, "knots"), "spreads": Array(BOOL, "knots")}
    return Record(Shares, {**shared, **by_knot, "limit": NUMBER}, checks.shares)


EQUATION = Record(
    Equation,
    {
        "adjustment": Record(
            Adjustment,
            {
                "screen": _screen_of("Modelled"),
                "effects": _effects_of("Modelled"),
                "ranges": Nullable(RANGES),
                "rivals": Nullable(RIVALS),
            },
        ),
        "dynamics": DYNAMICS,
        "ends": Array(INT, "Modelled"),
        "point": Record(
            Point,
            {
                "factors": EACH,
                "cuts": EACH,
                "nonnegative": Array(BOOL, "Modelled"),
                "whole": Array(BOOL, "Modelled"),
                "skews": EACH,
            },
        ),
        "error_model": error_model_of("Modelled"),
        "shares": Nullable(_shares_of("Modelled")),
    },
)
WORKWEEK = Record(
    Workweek,
    {
        "weekends": Array(BOOL, "years weekdays"),
        "days_off": Array(INT, "holidays"),
        "workdays": Array(INT, "workdays"),
    },
)
EVENTS = Record(
    Events,
    {
        **dict.fromkeys(("days", "codes", "offsets"), Array(INT, "days")),
        "names": Items(TEXT, "names"),
        "apart": Array(BOOL, "names"),
        "observed": Array(INT, "observed"),
        "workweek": WORKWEEK,
        "last_years": Plain(dict),
    },
    checks.events,
)
INPUTS = Record(
    Inputs,
    {
        "names": Items(TEXT),
        "components": Array(INT, "inputs"),
        "offsets": Array(INT, "inputs"),
        "codes": Array(FLOAT, "inputs"),
    },
    checks.inputs,
)
READING = Record(
    ExogenousReader,
    {
        "locale": Record(
            Locale,
            {
                "tz": Nullable(TEXT),
                "events": Nullable(EVENTS),
                "first_days": Items(COUNT, container=tuple),
                "plain_dates": FLAG,
            },
        ),
        "inputs": Keyed(KINDS, INPUTS),
        "memory": COUNT,
        "neighbours": COUNT,
    },
)
SETTINGS = Record(
    Settings,
    {
        "seasons": Items(COUNT, container=tuple),
        "cross_penalty": NUMBER,
        "power": NUMBER,
        "calendar": Items(TEXT, container=tuple),
        "inertia": FLAG,
    },
)
DONORS = Record(
    Donors,
    {
        "effects": _effects_of("Donors"),
        "tags": Record(Tags, {"names": Items(TEXT, "tags"), "values": Array(FLOAT, "Donors tags")}),
    },
)
BLEND = Record(
    Blend,
    {
        "context": Record(Context, {"length": COUNT}),
        "labels": Items(TEXT),
        "shares": _shares_of("tried"),
    },
    checks.blend,
)
TUNED = Record(
    Tuned,
    {
        "settings": SETTINGS,
        "point": TEXT,
        "donors": DONORS,
        "rivalry": NUMBER,
        "screen": _screen_of("none"),
        "dynamics": DYNAMICS_PRIOR,
        "error_model": error_model_of("none"),
        "blend": Nullable(BLEND),
        "lasting": FLAG,
    },
)
