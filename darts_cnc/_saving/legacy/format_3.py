"""Migration from format 3. Point forecasts stay as they were.

There the default model had a trend, drifts and a level, which ``dynamics.py`` keeps. A series that
no cluster holds is fitted by today's model, for which such a file gets a neutral prior.
"""

import numpy as np

from darts_cnc._runtime.call import Options

_GONE = {"sqrt", "profile_weights", "pool_penalty", "level_penalty", "robust", "half_life"}
_GONE |= {"drop_spikes", "trend"}
_DEFAULT = "ShrinkageRegressionModel"


_CLASSES = {
    "model": "SavedModel",
    "table_model": "SavedTableModel",
    "manifest": "Manifest",
    "driver": "SavedDriver",
    "part": "Part",
}
_LOCAL_FITS = {
    "shrinkage": "DefaultLocal",
    "least_squares": "LeastSquaresLocal",
    "delegated": "WrappedLocal",
}
_CLUSTER_FITS = {
    "shrinkage": "DefaultClusters",
    "autoregression": "AutoregressionClusters",
    "least_squares": "LeastSquaresClusters",
    "delegated": "WrappedClusters",
}
_REGRESSIONS = {"covariates": "CovariateTerm", "trading_days": "TradingDays", "periods": "Periods"}
# These were constants of the code.
_ENVELOPE = 10.0
_SCALAR = {"margin": 0.25, "envelope": _ENVELOPE}
_FEED = {
    "recent": 128,
    "largest": 30.0,
    "counts": [100.0, 10.0],
    "most_together": 32,
    "samples": 256,
}
_SPREAD = {
    "knee": 0.1,
    "assumed_values": 4.0,
    "widest_ratio": 10.0,
    "upheaval": 3.0,
    "steepest": 0.75,
}


def migrate(document: Options) -> Options:
    """Return the document of format 4. The one that is given is used up."""
    document["class"] = _CLASSES[document.pop("kind")]
    parameters = document.get("parameters") or {}
    _settings(parameters)
    for stage in ("local_model", "cluster_model"):
        model = parameters.get(stage)
        if model is None or getattr(model, "__name__", model) == _DEFAULT:
            _settings(parameters.get(f"{stage}_kwargs") or {})
    if document.get("fitted"):
        _fitted(document["fitted"])
    return document


def _rename(record: Options, **old_names: str) -> None:
    for new, old in old_names.items():
        record[new] = record.pop(old)


def _fitted(old: Options) -> None:
    _rename(old, stage="cluster_fit", local="local_fit")
    _rename(old["identity"], kind="by")
    old["scalar"] |= _SCALAR
    local = old["local"]
    if local:
        local["class"] = _LOCAL_FITS[local.pop("kind")]
    if local and local.get("scalar"):
        local["scalar"] |= _SCALAR
    stage = old["stage"]
    kind = stage.pop("kind")
    stage["class"] = _CLUSTER_FITS[kind]
    if kind == "least_squares":
        _var(stage["var"])
    if kind == "autoregression":
        _settings(stage["settings"])
        _rename(stage["model"], var="lags", innovations="errors")
        _var(stage["model"]["var"])
    if kind == "shrinkage":
        _rename(stage, fit="equation", reader="reading", prior="tuned", other="passed")
        _tuned(stage["prior"], stage["fit"]["dynamics"]["lags"])
        _equation(stage["fit"])
        stage["reader"]["locale"] |= {"first_days": [], "plain_dates": False}
        stage["ending"] = stage["ending"] and _ending(stage["ending"])
        stage["other"] = stage["other"] and stage["other"] | {"constants": _FEED}


def _var(old: Options) -> Options:
    _rename(old, n_edges="n_links")
    old["envelope"] = _ENVELOPE if old.pop("bounded") else np.inf
    return old


def _settings(arguments: Options) -> None:
    """Drop the settings that have gone.

    A given ``sqrt`` ruled out the logarithm, and an empty list of seasons ruled out the calendar.
    """
    if np.size(arguments.get("seasons", 1)) == 0 and arguments.get("calendar") is None:
        arguments["calendar"] = []
    if arguments.get("sqrt") is not None and arguments.get("log") is None:
        arguments["log"] = False
    for name in _GONE:
        arguments.pop(name, None)


def _screen(old: Options) -> None:
    """Keep one hazard for all ages of an outage, and set aside only the first stray in a row."""
    n = len(old["longest"])
    old["survival"] = {"hazards": np.array([float(old.pop("hazard"))])}
    old |= {"patience": 1, "surprise": 7.0, "nearest_sales": 50}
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
    old["link"]["knee"] = 0.05
    for term in old["terms"]:
        kind = term.pop("kind")
        term["class"] = _REGRESSIONS.get(kind, "TableTerm")
        if kind not in _REGRESSIONS:
            term["name"] = kind
            term["columns"] = np.arange(len(term["panel"]))
            slots = {"day": len(term["panel"]), "week": len(term["panel"]) // 7}
            term.setdefault("period", slots.get(kind, 0))
        if kind == "covariates":
            _rename(term, scales="spread")
            if not term.pop("open_ends"):
                _flatten_ends(term)


def _flatten_ends(term: Options) -> None:
    """Add a flat piece at each end of each spline. The splines of format 2 stopped there.

    The regressors are the q inputs and then their hat functions, one for each knot. Those of the
    rich inputs then come again, each times every phase.
    """
    knots = term["knots"]
    q = len(knots)
    counts = (~np.isnan(knots)).sum(1)
    firsts = q + counts.cumsum() - counts
    wider = np.full((q, knots.shape[1] + 2), np.nan)
    sources = list(range(q))  # the old function whose coefficients each new one takes
    for k in np.flatnonzero(counts):
        own = knots[k, : counts[k]]
        wider[k, : counts[k] + 2] = own[0] - np.ptp(own), *own, own[-1] + np.ptp(own)
        sources += (firsts[k] + np.arange(-1, counts[k] + 1).clip(0, counts[k] - 1)).tolist()
    rich = term["rich"][np.r_[:q, np.arange(q).repeat(counts)]]
    n_phases = (len(term["panel"]) - len(rich)) // max(rich.sum(), 1)
    crossed = len(rich) + n_phases * (rich.cumsum() - 1)[:, None] + np.arange(n_phases)
    columns = np.r_[sources, crossed[sources][rich[sources]].ravel()]
    term["knots"] = wider
    for name in ("panel", "variances", "coefs"):
        term[name] = term[name][..., columns]


def _equation(old: Options) -> None:
    _screen(old["adjustment"]["screen"])
    _effects(old["adjustment"]["effects"])
    trend, drift, level, reversion = (
        old["adjustment"].pop(name) for name in ("trend", "drift", "level", "reversion")
    )
    if old["adjustment"]["ranges"]:
        old["adjustment"]["ranges"] |= {"least": 0.01, "deepest_cut": 0.25}
    lags = old["dynamics"]
    old["ends"] = trend["anchors"] + 1
    old["point"]["skews"] = np.zeros(len(old["ends"]))
    old["dynamics"] = {
        "class": "SmoothedDynamics",
        "var": _var(lags["lags"]),
        "innovations": lags["errors"],
        "table_periods": lags.get("periods", np.zeros(0, np.int64)),
        "tables": lags.get("tables", np.zeros((*lags["errors"].shape[:2], 0))),
        "filler": old.pop("filler") | _SCALAR,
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
    errors["zeros"]["knee"] = 0.02
    noise = errors.pop("noise")
    growth = errors.pop("widening")
    errors["spread"] = {
        "class": "FactorSpread",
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
    state = old["standing"] | {"class": "SmoothedState"}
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
    lags = var["lags"]
    shift = var["ahead"][0]
    knots = np.array([shift + 1] if shift else [1, 3, 9])
    weights = np.zeros((len(knots), 23))
    ones = np.ones(len(knots))
    old["lasting"] = False
    if old["blend"]:
        old["blend"]["context"] = old["blend"]["context"]["length"]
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
    errors["zeros"]["knee"] = 0.02
    errors["calibration"]["corrections"] = np.log(1.6) * ones
    coefs = np.zeros((len(knots), 10))
    coefs[:, 0] = 0.25 * np.log(knots)
    del errors["widening"], errors["usual_changes"]
    errors["spread"] = (
        dict.fromkeys(("sizes", "heights", "slopes", "unled"), np.zeros(0))
        | _SPREAD
        | {
            "class": "SpreadRegression",
            "season": errors.pop("season"),
            "knots": knots,
            "coefs": coefs,
            "phases": np.zeros(24 + 7 + 12),
            "panel_size": errors.pop("noise")["panel_size"],
            "variances": np.zeros(2),
            "own": np.zeros((0, len(knots))),
        }
    )
