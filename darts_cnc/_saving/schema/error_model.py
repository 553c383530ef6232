"""The saved names of the default model's errors."""

import numpy as np

from darts_cnc._saving.fields import Array, Field, Record
from darts_cnc._saving.schema.panel import BOOL, COUNT, FLOAT, INT, NUMBER
from darts_cnc._uncertainty.error_model import Calibration, ErrorModel
from darts_cnc._uncertainty.growth import ErrorGrowth
from darts_cnc._uncertainty.noise import Noise
from darts_cnc._uncertainty.surges import Surges
from darts_cnc._uncertainty.tails import Tails
from darts_cnc._uncertainty.zeros import Zeros

CALIBRATION = Record(
    Calibration,
    {
        "corrections": Array(FLOAT, "Knots"),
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
    noise: dict[str, Field] = {
        "panel_size": NUMBER,
        "panel_slope": NUMBER,
        "panel_phases": Array(FLOAT, "Phases"),
        "sizes": each,
        "heights": each,
    }
    widening: dict[str, Field] = {
        "knots": Array(INT, "Knots"),
        "panel": Array(FLOAT, "Knots"),
        "variances": Array(FLOAT, "Knots"),
        "own": Array(np.float32, f"{series} Knots"),
    }
    return Record(
        ErrorModel,
        {
            "season": COUNT,
            "calibration": CALIBRATION,
            "zeros": Record(Zeros, zeros),
            "noise": Record(
                Noise, noise, attributes={"panel_slope": "power", "panel_phases": "phases"}
            ),
            "surges": Record(Surges, {"chances": each, "sizes": each, "calm": each}),
            "widening": Record(ErrorGrowth, widening),
            "usual_changes": each,
        },
        attributes={"widening": "growth"},
    )
