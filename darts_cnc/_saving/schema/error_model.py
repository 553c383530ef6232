"""The saved names of the default model's errors."""

from darts_cnc._saving import checks
from darts_cnc._saving.fields import Array, Field, OneOf, Record
from darts_cnc._saving.legacy import records
from darts_cnc._saving.schema.panel import BOOL, COUNT, FLOAT, INT, NUMBER
from darts_cnc._uncertainty.error_model import Calibration, ErrorModel
from darts_cnc._uncertainty.spread import SpreadRegression
from darts_cnc._uncertainty.surges import Surges
from darts_cnc._uncertainty.tails import Tails
from darts_cnc._uncertainty.zeros import Zeros

CALIBRATION = Record(
    Calibration,
    {
        "corrections": Array(FLOAT, "knots"),
        "tails": Record(Tails, {"weight": NUMBER}),
        "headroom": NUMBER,
    },
)


def error_model_of(series: str) -> Record:
    each = Array(FLOAT, series)
    zeros: dict[str, Field] = {
        "panel": Array(FLOAT, "line"),
        "lines": Array(FLOAT, f"{series} line"),
        "least": each,
        "lone": each,
        "lifts": each,
        "whole": Array(BOOL, series),
    }
    spread: dict[str, Field] = {
        "season": COUNT,
        "knots": Array(INT, "knots"),
        "coefs": Array(FLOAT, "knots inputs"),
        "phases": Array(FLOAT, "phases"),
        "panel_size": NUMBER,
        "variances": Array(FLOAT, "tiers"),
        "own": Array(FLOAT, f"{series} knots"),
        **dict.fromkeys(("sizes", "heights", "slopes", "unled"), each),
    }
    spreads = {"regression": Record(SpreadRegression, spread, checks.spread)} | records.SPREADS
    return Record(
        ErrorModel,
        {
            "calibration": CALIBRATION,
            "zeros": Record(Zeros, zeros),
            "surges": Record(Surges, {"chances": each, "sizes": each, "calm": each}),
            "spread": OneOf(spreads),
        },
    )
