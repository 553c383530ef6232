"""The saved names of the classes that stand in for the models of earlier releases."""

import numpy as np

from darts_cnc._saving.errors import require
from darts_cnc._saving.fields import Array, Field, Plain, Record
from darts_cnc._saving.legacy.dynamics import SmoothedDynamics, SmoothedState
from darts_cnc._saving.legacy.spread import FactorSpread

_EACH, _NUMBER = Array(np.float64, "Modelled"), Plain(float | int)


def _check_dynamics(saved: SmoothedDynamics) -> None:
    periods, width = saved.table_periods, saved.tables.shape[2]
    whole = ((periods > 0) & (periods <= width)).all() and periods.sum() == width
    require(whole, "`periods` does not add up")
    require((saved.periods > 1).all(), "has a period under 2")
    require(saved.centres.shape[1] <= 1, "has more than one mean")
    require(len(saved.lasting) == 2, "has other than two kinds of shift")
    require(saved.filler.lags[0] == saved.var.lags[0], "the filler's lags differ")


def dynamics_records(
    common: dict[str, Field], renamed: dict[str, str], scalar: Field
) -> dict[str, Record]:
    """Return the kinds of dynamics, given the fields that all have, and a scalar model's record."""
    by_drift = Array(np.float64, "Modelled drifts")
    fields: dict[str, Field] = {
        "table_periods": Array(np.int64, "tables"),
        "tables": Array(np.float64, "Modelled Chunk phases"),
        "filler": scalar,
        "periods": Array(np.int64, "drifts"),
        "drift_gains": by_drift,
        "drift_limits": by_drift,
        "centres": Array(np.float64, "Modelled means"),
        "anchors": Array(np.int64, "Modelled"),
        "lasting": Array(np.float64, "sides"),
        **dict.fromkeys(("damping", "half_life", "reversion"), _NUMBER),
        **dict.fromkeys(
            ("growth", "slope_gains", "slope_limits", "spike_limits", "reaches"), _EACH
        ),
    }
    return {"smoothed": Record(SmoothedDynamics, common | fields, _check_dynamics, renamed)}


STATES = {
    "smoothed": Record(
        SmoothedState,
        {
            "missing": Array(np.int64, "Modelled"),
            "baselines": _EACH,
            "slopes": _EACH,
            "shapes": Array(np.float64, "Modelled steps"),
        },
    )
}
SPREADS = {
    "factors": Record(
        FactorSpread,
        {
            "season": Plain(int),
            "power": _NUMBER,
            "phases": Array(np.float64, "phases"),
            "knots": Array(np.int64, "knots"),
            "panel_growth": Array(np.float64, "knots"),
            "own_growth": Array(np.float32, "Modelled knots"),
            **dict.fromkeys(("sizes", "heights", "usual_changes"), _EACH),
        },
    )
}
