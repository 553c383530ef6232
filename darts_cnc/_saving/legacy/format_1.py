"""Migration from format 1, in which each record was a tag and its attributes of that time."""

import numpy as np
import pandas as pd

from darts_cnc._runtime.call import Options
from darts_cnc._saving.errors import require
from darts_cnc._saving.values import decode

_RECORDS = {
    *("clock", "clusters", "covariates", "delegated_clusters", "encoding", "fitted", "frame"),
    *("identity", "layout", "linear_clusters", "local_fit", "panel", "scalar", "settings"),
    *("tail", "traits", "var"),
}
_DAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])

_ADDED: dict[str, Options] = {
    "traits": {"implied": (), "takes_gaps": False, "quantiles": ()},
    "encoding": {"given": {}},
}


def migrate(state: Options) -> Options:
    """Return the document of format 2."""
    old = decode(state, _untagged)
    del old["format"]
    if "parameters" in old:
        return old | {"kind": "model", "fitted": old["fitted"] and _fitted(old["fitted"])}
    if "folder" in old:
        return old | {"kind": "manifest"}
    if "routes" in old:
        return {
            "kind": "driver",
            "model": old["model"],
            "columns": old["columns"],
            "freq": old["given_freq"],
            "routing": {name: old[name] for name in ("ids", "labels", "routes", "freq", "dtypes")}
            | {"zone": None},
        }
    return old | {"kind": "part"}


def _untagged(value: tuple) -> object:
    tag, *content = value
    if tag == "object":
        return content[0]
    if tag == "workdays":
        n, weekmask, holidays = content
        days = " ".join(_DAYS[weekmask])
        return pd.offsets.CustomBusinessDay(n, weekmask=days, holidays=holidays)
    if tag == "member":
        return decode(content, _untagged)
    require(tag in _RECORDS and len(content) == 1, "a record is of no known kind")
    record = decode(content[0], _untagged)
    return record | _ADDED.get(tag, {})


def _fitted(new: Options) -> Options:
    new["identity"]["by"] = new["identity"].pop("kind")
    new["covariate_widths"] = new.pop("widths")
    stage = new.pop("stage")
    local = new.pop("local")
    new["lags"] = new["lags"] or stage["var"]["lags"].tolist()
    new["short"] = None
    return new | {"cluster_fit": _cluster_fit(stage), "local_fit": local and _local_fit(local)}


def _local_fit(old: Options) -> Options:
    state = old["state"]
    new = {"coefs": old["coefs"]}
    if "models" in state:
        return new | state | {"kind": "delegated"}
    if "coefs" in state:
        return state | new | {"kind": "least_squares", "all_coefs": state["coefs"]}
    return new | {"kind": "shrinkage", "scalar": None} | state


def _cluster_fit(old: Options) -> Options:
    if "models" in old:
        old["blocks"] = old.pop("frames")
        return old | {"kind": "delegated"}
    # One record held the link, the errors and all terms. Its first season was the constant.
    var = old.pop("var")
    root = var.pop("root")
    errors = var.pop("residuals")
    exog = var.pop("exog")
    periods = var.pop("seasons")
    tables = var["intercepts"]
    require(periods[0] == 1, "the constant is missing")
    var["intercepts"] = np.ascontiguousarray(tables[..., 0])
    if old["settings"] is None and not var["bounded"]:
        unused = len(root) == len(errors) == len(exog) == len(tables) and not root.any()
        require(unused and len(periods) == tables.shape[2] == 1, "least squares has other terms")
        return {"kind": "least_squares", "var": var}
    periodic = {"periods": periods[1:], "tables": np.ascontiguousarray(tables[..., 1:])}
    return old | {
        "kind": "autoregression",
        "model": {"lags": var, "periodic": periodic, "errors": errors},
        "root": root,
        "coefs": exog,
        "settings": old["settings"] or {},
    }
