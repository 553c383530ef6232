"""Migration from format 2. Point forecasts stay as they were.

There the default model's parts lay side by side, its seasons could be part of its autoregression,
and its errors had factors by series that the panel's now stand in for.
"""

import numpy as np
import pandas as pd

from darts_cnc._panel.event_table import read_events
from darts_cnc._runtime.call import Options


def migrate(document: Options) -> Options:
    """Return the document of format 3. The one that is given is used up."""
    parameters = document.get("parameters") or {}
    for arguments in (
        parameters,
        *(parameters.get(f"{k}_model_kwargs") for k in ("local", "cluster")),
    ):
        _holidays(arguments or {})
    if document["kind"] == "driver":
        ids, time, value, *future = document["columns"]
        document["columns"] = {"ids": [ids], "time": time, "value": value, "future": future} | {
            "past": [],
            "static": [],
            "absent": "missing",
            "origin": "series",
        }
        document["shared"] = None
        document["routing"]["categories"] = {}
    fitted = document.get("fitted")
    if not fitted:
        return document
    stage = fitted["cluster_fit"]
    fitted["bounds"] = {"low": -np.inf, "high": np.inf}
    fitted["vintage"] = None
    for traits in filter(None, (fitted["traits"], stage.get("traits"))):
        traits["context"] = 0
    if stage["kind"] == "delegated":
        stage["shared"] = None
    fitted["covariate_names"] = {
        kind: _covariate_names(fitted, kind, width)
        for kind, width in fitted.pop("covariate_widths").items()
    }
    if stage["kind"] == "autoregression":
        stage["model"] |= stage["model"].pop("periodic")
    if stage["kind"] == "shrinkage":
        _equation(stage["equation"])
        _tuned(stage["tuned"])
        _reading(stage["reading"])
        stage["passed"] = stage["equation"]["shares"] = stage["tuned"]["blend"] = None
        ending = stage["ending"]
        if ending:
            n = len(ending["levels"])
            standing = {"baselines": ending["levels"], "missing": ending["missing"]}
            standing |= {"slopes": np.zeros(n), "shapes": np.zeros((n, 0))}
            standing["outages"] = np.zeros(n, np.int64)
            stage["ending"] = {"remainder": ending["rest"], "standing": standing, "context": None}
    return document


def _holidays(arguments: Options) -> None:
    """Replace a table that would now be refused by what was then read of it, cell by cell."""
    table = arguments.get("holidays")
    if isinstance(table, pd.DataFrame):
        try:
            read_events(table)
        except ValueError:
            names = [name.strip() or "unnamed" for name in table["name"].astype(str)]
            dates = pd.DatetimeIndex(table["date"])
            arguments["holidays"] = pd.DataFrame({"date": dates, "name": names})


def _reading(old: Options) -> None:
    old["neighbours"] = 0
    for inputs in old["inputs"].values():
        inputs["codes"] = np.full(len(inputs["offsets"]), np.nan)
    events = old["locale"]["events"]
    if events:
        events["offsets"], events["apart"] = (
            0 * events["days"],
            np.zeros(len(events["names"]), bool),
        )
        events |= {
            "observed": events["days"][:0],
            "workweek": {
                "weekends": np.arange(7)[None] > 4,
                "days_off": events["days"][:0],
                "workdays": events["days"][:0],
            },
            "last_years": {},
        }


def _covariate_names(fitted: Options, kind: str, width: int) -> list[str]:
    """Return the names from wherever they were kept. Blank ones are matched by position."""
    inputs = fitted["cluster_fit"].get("reading", {}).get("inputs", {})
    kept = fitted["tail_covariates"].get(kind) or inputs.get(kind)
    return kept["names"][:width] if kept else [""] * width


def _equation(old: Options) -> None:
    _effects(old["effects"])
    old["adjustment"] = {name: old.pop(name) for name in ("effects", "trend", "level")}
    n = len(old["point"]["cuts"])
    old["adjustment"]["trend"]["momentum"] = {"gains": np.zeros(n), "limits": np.zeros(n)}
    old["adjustment"]["level"]["lasting"] = None
    old["adjustment"]["reversion"] = {"share": 0.0, "reaches": np.zeros(n)}
    old["adjustment"] |= {"ranges": None, "rivals": None}
    old["point"]["whole"] = np.zeros(n, bool)
    drift = dict.fromkeys(("gains", "limits", "centres"), np.zeros((n, 0)))
    old["adjustment"] |= {"screen": _screen(n), "drift": drift | {"periods": np.zeros(0, np.int64)}}
    old["dynamics"] = old["rest"].pop("periodic") | old.pop("rest") | {"kind": "periodic"}
    _errors(old["spread"])


def _tuned(old: Options) -> None:
    """Keep what new series are fitted by. Their seasonal tables start from a prior of zero."""
    settings = old["settings"]
    effects = old["donors"]["effects"]
    _effects(effects)
    weights = np.array(settings["profile_weights"])
    n = len(effects["moving"])
    # These parts of format 3 are read by no later release.
    old |= dict.fromkeys(("drift", "level", "reversion", "dynamics"))
    old |= {"screen": _screen(0), "rivalry": 0.0}
    del old["lags"]
    for period in settings["seasons"][: weights.nonzero()[0].max()]:
        zeros = {"panel": np.zeros(period), "tables": np.zeros((n, period), np.float32)}
        others = {"kind": "seasonal", "period": period}
        effects["terms"] = [*effects["terms"], zeros | others | {"means": np.zeros(n)}]
    _errors(old["spread"])


def _screen(n: int) -> Options:
    return {
        "hazard": 1.0,
        "shocks": {"spans": np.zeros((0, 2), np.int64), "depths": np.zeros(0)},
        "struck": np.zeros((n, 0), bool),
        "launches": np.full(n, np.iinfo(np.int64).min),
        "longest": np.full(n, np.inf),
        "bounds": np.tile([-np.inf, np.inf], (n, 1)),
        "counts": np.zeros((n, 5), np.int64),
    }


def _effects(old: Options) -> None:
    for term in old["terms"]:
        term.pop("seeming_loading", None)
        if term["kind"] == "covariates":
            n, q = term["usual"].shape
            term |= {"extremes": np.full((q, 2), np.nan), "normals": np.zeros((n, 0))}
            term |= {"open_ends": False, "next_steps": np.zeros((q, 1 + q))}


def _errors(old: Options) -> None:
    old["usual_changes"] = old.pop("unrest")["usual"]
    n = len(old["usual_changes"])
    old["surges"] = {"chances": np.zeros(n), "sizes": np.zeros(n), "calm": np.ones(n)}
    old["calibration"]["headroom"] = 1.0
    del old["noise"]["slopes"], old["noise"]["phases"], old["calibration"]["drift"]
