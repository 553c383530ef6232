"""Migration from format 2, in which the default model's parts lay side by side."""

from darts_cnc._runtime.call import Options


def migrate(document: Options) -> Options:
    """Return the document of format 3. The one that is given is used up."""
    if (fitted := document.get("fitted")) and fitted["cluster_fit"]["kind"] == "shrinkage":
        _equation(fitted["cluster_fit"]["equation"])
        _tuned(fitted["cluster_fit"]["tuned"])
    return document


def _equation(old: Options) -> None:
    old["adjustment"] = {name: old.pop(name) for name in ("effects", "trend", "level")}
    old["dynamics"] = old.pop("rest") | {"kind": "autoregression"}


def _tuned(old: Options) -> None:
    names = [
        "pool_penalty",
        "level_penalty",
        "robust",
        "cross_penalty",
        "seasons",
        "profile_weights",
    ]
    settings = {name: old["settings"][name] for name in names}
    old["dynamics"] = settings | {"kind": "autoregression", "panel": old.pop("lags")}
