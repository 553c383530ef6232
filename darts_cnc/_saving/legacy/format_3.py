"""Migration from format 3. Point forecasts stay as they were.

There the default model had a trend, drifts and a level, which ``dynamics.py`` keeps. A series that
no cluster holds is fitted by today's model, for which such a file gets a neutral prior.
"""

import numpy as np

from darts_cnc._runtime.call import Options

_GONE = {"sqrt", "profile_weights", "pool_penalty", "level_penalty", "robust", "half_life"}
_GONE |= {"drop_spikes", "trend"}
_DEFAULT = "ShrinkageRegressionModel"


def migrate(document: Options) -> Options:
    """Return the document of format 4. The one that is given is used up."""
    parameters = document.get("parameters") or {}
    _settings(parameters)
    for stage in ("local_model", "cluster_model"):
        model = parameters.get(stage)
        if model is None or getattr(model, "__name__", model) == _DEFAULT:
            _settings(parameters.get(f"{stage}_kwargs") or {})
    stage = (document.get("fitted") or {}).get("cluster_fit", {})
    if stage.get("kind") == "autoregression":
        _settings(stage["settings"])
    if stage.get("kind") == "shrinkage":
        _tuned(stage["tuned"], stage["equation"]["dynamics"]["lags"])
        _equation(stage["equation"])
        stage["reading"]["locale"] |= {"first_days": [], "plain_dates": False}
        stage["ending"] = stage["ending"] and _ending(stage["ending"])
    return document


def _settings(arguments: Options) -> None:
    """Drop the settings that have gone. A given ``sqrt`` ruled out the logarithm."""
    if arguments.get("sqrt") is not None and arguments.get("log") is None:
        arguments["log"] = False
    for name in _GONE:
        arguments.pop(name, None)


def _screen(old: Options) -> None:
    """Keep one hazard for all ages of an outage, and set aside only the first stray in a row."""
    n = len(old["longest"])
    old["survival"] = {"hazards": np.array([float(old.pop("hazard"))])}
    old["patience"] = 1
    old["judged"] = np.full(n, np.iinfo(np.int64).min)
    old["input_bounds"] = np.zeros((n, 0, 2))
    old["counts"] = np.pad(old["counts"], ((0, 0), (0, 4)))
    old["shocks"]["unfinished"] = np.zeros(len(old["shocks"]["depths"]), bool)
    old["odd_inputs"] = np.zeros((n, 2), np.int64)
    old["moments"] = np.full((n, 2), np.nan)


def _effects(old: Options) -> None:
    """Give each table a column for every cell, and no series a level shift."""
    n = len(old["moving"])
    old["shifts"] = {"ticks": np.zeros(n, np.int64), "ratios": np.ones(n)}
    for term in old["terms"]:
        if "tables" in term:
            term["name"], term["kind"] = term["kind"], "table"
            term["columns"] = np.arange(len(term["panel"]))
            slots = {"day": len(term["panel"]), "week": len(term["panel"]) // 7}
            term.setdefault("period", slots.get(term["name"], 0))


def _equation(old: Options) -> None:
    _screen(old["adjustment"]["screen"])
    _effects(old["adjustment"]["effects"])
    trend, drift, level, reversion = (
        old["adjustment"].pop(name) for name in ("trend", "drift", "level", "reversion")
    )
    lags = old["dynamics"]
    old["ends"] = trend["anchors"] + 1
    old["point"]["skews"] = np.zeros(len(old["ends"]))
    old["dynamics"] = {
        "kind": "smoothed",
        "lags": lags["lags"],
        "errors": lags["errors"],
        "table_periods": lags.get("periods", np.zeros(0, np.int64)),
        "tables": lags.get("tables", np.zeros((*lags["errors"].shape[:2], 0))),
        "filler": old.pop("filler"),
        "damping": trend["damping"],
        "growth": trend["growth"],
        "anchors": trend["anchors"],
        "slope_gains": trend["momentum"]["gains"],
        "slope_limits": trend["momentum"]["limits"],
        "periods": drift["periods"],
        "drift_gains": drift["gains"],
        "drift_limits": drift["limits"],
        "centres": drift["centres"],
        "half_life": level["half_life"],
        "spike_limits": level["limits"],
        "lasting": np.array(level["lasting"] or (1.0, 1.0)),
        "reversion": reversion["share"],
        "reaches": reversion["reaches"],
    }
    errors = old["error_model"] = old.pop("spread")
    noise, growth = errors.pop("noise"), errors.pop("widening")
    errors["spread"] = {
        "kind": "factors",
        "season": errors.pop("season"),
        "power": noise["panel_slope"],
        "phases": noise["panel_phases"],
        "sizes": noise["sizes"],
        "heights": noise["heights"],
        "knots": growth["knots"],
        "panel_growth": growth["panel"],
        "own_growth": growth["own"],
        "usual_changes": errors.pop("usual_changes"),
    }


def _ending(old: Options) -> Options:
    state = old["standing"] | {"kind": "smoothed"}
    outages = state.pop("outages")
    return {
        "windows": old["remainder"],
        "state": state,
        "outages": outages,
        "context": old["context"],
    }


def _tuned(old: Options, var: Options) -> None:
    """Keep the panel's effects, and forecast the rest of a new series by its level."""
    _screen(old["screen"])
    _effects(old["donors"]["effects"])
    settings = old["settings"]
    settings["power"] = 0.0 if settings["log"] else 0.5 if settings["sqrt"] else 1.0
    _settings(settings)
    del settings["log"]
    del old["trend"], old["drift"], old["level"], old["reversion"], old["donors"]["growth"]
    lags, shift = var["lags"], var["ahead"][0]
    knots = np.array([shift + 1] if shift else [1, 3, 9])
    weights = np.zeros((len(knots), 23))
    ones = np.ones(len(knots))
    old["lasting"] = False
    old["dynamics"] = {
        "design": {"periods": knots[:0], "knots": knots, "steps": knots, "n_origins": 8},
        "lags": {
            "own": np.zeros((1, len(lags))),
            "departures": np.zeros((1, len(lags[-24:]))),
            "chunk": np.zeros((len(var["ahead"]), len(lags))),
        },
        "belief": {
            "patience": np.ones(2, np.int64),
            "survivals": [{"hazards": np.array([2.0])} for _ in range(2)],
        },
        "cross_penalty": np.inf,
        "weights": {"weights": weights, "limits": ones, "variances": ones, "correlations": ones},
    }
    errors = old["error_model"] = old.pop("spread")
    errors["calibration"]["corrections"] = np.log(1.6) * ones
    coefs = np.zeros((len(knots), 10))
    coefs[:, 0] = 0.25 * np.log(knots)
    del errors["widening"], errors["usual_changes"]
    errors["spread"] = dict.fromkeys(("sizes", "heights", "slopes", "unled"), np.zeros(0)) | {
        "kind": "regression",
        "season": errors.pop("season"),
        "knots": knots,
        "coefs": coefs,
        "phases": np.zeros(24 + 7 + 12),
        "panel_size": errors.pop("noise")["panel_size"],
        "variances": np.zeros(2),
        "own": np.zeros((0, len(knots))),
    }
