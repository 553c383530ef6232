"""The saved names of the default model's dynamics."""

import numpy as np

from darts_cnc._default.lag_models import PanelLags
from darts_cnc._default.learning import Design, DynamicsPrior
from darts_cnc._default.regression import DirectRegression
from darts_cnc._default.shifts import UsualRange
from darts_cnc._default.state import MovingMeans
from darts_cnc._default.weights import PanelWeights
from darts_cnc._saving import checks
from darts_cnc._saving.fields import Array, Field, Items, OneOf, Record
from darts_cnc._saving.legacy import records
from darts_cnc._saving.schema.linear import VAR, scalar_of
from darts_cnc._saving.schema.panel import BOOL, COUNT, FLOAT, INT, NUMBER
from darts_cnc._screening.jumps import Belief
from darts_cnc._screening.survival import Survival
from darts_cnc._stages.autoregressions import PeriodicAutoregression

_EACH = Array(FLOAT, "Modelled")
SURVIVAL = Record(Survival, {"hazards": Array(FLOAT, "bands")}, checks.survival)
_BELIEF = Record(
    Belief,
    {"patience": Array(INT, "sizes"), "survivals": Items(SURVIVAL, "sizes", container=tuple)},
    checks.belief,
)
_LAGS: dict[str, Field] = {"lags": VAR, "errors": Array(np.floating, "Modelled Chunk errors")}
_RENAMED = {"lags": "var", "errors": "innovations"}
PERIODIC = Record(
    PeriodicAutoregression,
    _LAGS | {"periods": Array(INT, "periods"), "tables": Array(FLOAT, "Modelled Chunk phases")},
    checks.periodic,
    _RENAMED,
)
_REGRESSION: dict[str, Field] = {
    "own": scalar_of("Modelled"),
    "departures": scalar_of("Modelled"),
    "usual": Record(UsualRange, {"centres": _EACH, "deviations": _EACH}),
    "jump_limits": _EACH,
    "belief": _BELIEF,
    "robust": Array(BOOL, "Modelled"),
    "led": _EACH,
    "periods": Array(INT, "Seasons"),
    "knots": Array(INT, "knots"),
    "weights": Array(FLOAT, "filled knots inputs"),
}
DYNAMICS = OneOf(
    {"regression": Record(DirectRegression, _LAGS | _REGRESSION, checks.regression, _RENAMED)}
    | records.dynamics_records(_LAGS, _RENAMED, scalar_of("Modelled"))
)
_MOVING_MEANS: dict[str, Field] = {
    "missing": Array(INT, "Modelled"),
    "jump_ages": Array(INT, "Modelled"),
    "jump_heights": _EACH,
    "moved": Array(BOOL, "Modelled"),
    "means": Array(FLOAT, "Modelled means"),
    "ages": Array(FLOAT, "Modelled means"),
    "departures": Array(FLOAT, "Modelled lookback"),
    "widths": Array(INT, "Seasons"),
    "shapes": Array(FLOAT, "Modelled speeds phases"),
    **dict.fromkeys(("counts", "levels", "robust_means", "usual_changes"), _EACH),
    **dict.fromkeys(("last_effects", "effect_means", "strengths"), _EACH),
    **dict.fromkeys(("recent_surprises", "usual_surprises", "mean_surprises"), _EACH),
}
STATE = OneOf(
    {"moving_means": Record(MovingMeans, _MOVING_MEANS, checks.moving_means)} | records.STATES
)
_BY_KNOT = Array(FLOAT, "knots")
DYNAMICS_PRIOR = Record(
    DynamicsPrior,
    {
        "design": Record(
            Design,
            {
                "periods": Array(INT, "seasons"),
                "knots": Array(INT, "knots"),
                "steps": Array(INT, "steps"),
                "n_origins": COUNT,
            },
        ),
        "lags": Record(
            PanelLags,
            {
                "own": Array(FLOAT, "one Lags"),
                "departures": Array(FLOAT, "one near"),
                "chunk": Array(FLOAT, "Chunk Lags"),
            },
        ),
        "belief": _BELIEF,
        "cross_penalty": NUMBER,
        "weights": Record(
            PanelWeights,
            {
                "weights": Array(FLOAT, "knots inputs"),
                **dict.fromkeys(("limits", "variances", "correlations"), _BY_KNOT),
            },
        ),
    },
    checks.dynamics_prior,
)
