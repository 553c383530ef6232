"""The tables behind ``components`` and ``effects``."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from darts_cnc._driver.forecasting import Forecaster, check_request
from darts_cnc._driver.given import read_given
from darts_cnc._driver.stage import Explainable, Explanation, FittedPanel, GivenPanel, Request
from darts_cnc._numerics.arrays import ranges
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.panel import History
from darts_cnc._runtime.call import Call, first_few

LEADING = ("series", "time", "forecast", "level")
_CURVE_POINTS = 201  # That is room for every code, too.


def _explainable(fitted: FittedPanel) -> Explainable:
    return fitted.stage.explainable(fitted.layout.clock)


def check_components(fitted: FittedPanel, n: int, history: int, lacking: str | None) -> None:
    """Refuse a request. ``lacking`` names the argument for a history, if none was given."""
    _explainable(fitted)
    check_request(fitted.traits, Request(n))
    if isinstance(history, bool) or not isinstance(history, Integral) or history < 0:
        raise ValueError(f"`history` must be a count of steps, not {history!r}.")
    if history and lacking:
        raise ValueError(f"A model keeps only its last lags. For `history`, pass `{lacking}` too.")


def components(
    fitted: FittedPanel, given: GivenPanel, n: int, call: Call, history: int
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Return a row and a tick for each step of each series, and a table of its parts."""
    ends = given.history.ends
    shift = fitted.traits.shift
    everyone = np.arange(len(ends))
    names = _part_names(_explainable(fitted), bool(history))
    table = _parts(Forecaster(fitted, given, Request(n), call), names, everyone, ends)
    rows = everyone.repeat(n)
    ticks = ranges(ends + shift, np.full(len(ends), n))
    if not history:
        return rows, ticks, table
    if fitted.traits.quantiles:
        found = Forecaster(fitted, given, Request(n, parameters=True), call).run(everyone, ends)
        table[[f"forecast_{name}" for name in fitted.traits.parameters]] = found.reshape(
            len(rows), -1
        )

    assert isinstance(given.history, History)
    counts = (ends - shift - given.history.starts - 1).clip(0, history)
    past = everyone.repeat(counts)
    steps = ranges(ends - counts, counts)
    # What is to be said of the series has been said for the forecast.
    forecaster = Forecaster(fitted, given, Request(1), Call(call.runner))
    earlier = _parts(forecaster, names, past, steps - shift)
    earlier.insert(0, "actual", given.history.raw.at(past, steps))
    rows = np.append(past, rows)
    order = np.argsort(rows, kind="stable")
    table = pd.concat([earlier, table], ignore_index=True).take(order).reset_index(drop=True)
    table.insert(0, "forecast", table.pop("forecast"))
    return rows[order], np.append(steps, ticks)[order], table


def _part_names(known: Explainable, with_history: bool) -> list[str]:
    """Name the columns from ``forecast`` on. A covariate gives way to any other."""
    names = [*LEADING, *known.calendar]
    last = ["partners", "blend"] if known.blended else ["partners"]
    reserved = [*last, "actual"] if with_history else last
    for name, _ in known.covariates:
        while name in (*names, *reserved):
            name += "_covariate"
        names.append(name)
    return [*names[2:], *last]


def _parts(
    forecaster: Forecaster, names: list[str], rows: np.ndarray, origins: np.ndarray
) -> pd.DataFrame:
    asked = Explanation("components", len(names))
    request = replace(forecaster.request, explanation=asked)
    values = replace(forecaster, request=request).run(rows, origins)
    if forecaster.fitted.bounds:
        _within(forecaster.fitted.bounds, values)
    table = pd.DataFrame(values.reshape(-1, len(names)), columns=names, copy=False)
    if "holidays" not in names:
        place = 2 + len(_explainable(forecaster.fitted).calendar)
        table.insert(place, "holidays", np.where(table["forecast"].isna(), np.nan, 0))
    return table


def _within(bounds: Bounds, values: np.ndarray) -> None:
    """Bound the forecast and the level, in place. The other parts shrink in proportion."""
    before = values[..., 0] - values[..., 1]
    bounds.hold(values[..., :2])
    after = values[..., 0] - values[..., 1]
    values[..., 2:] *= np.divide(after, before, out=np.ones(after.shape), where=before != 0)[
        ..., None
    ]


def effects(fitted: FittedPanel, call: Call) -> pd.DataFrame:
    known = _explainable(fitted)
    rows = []
    for covariate, codes in known.covariates:
        names = [f"{covariate}={code:.15g}" for code in codes] or [covariate]
        rows += [("covariate", name) for name in names]
    rows += [("holiday", name) for name in known.holidays]
    labels = fitted.identity.labels()
    values = _at_present(
        fitted, np.arange(len(labels)), Explanation("effects", 2 * len(rows)), call
    )
    table = pd.DataFrame(rows, columns=["kind", "name"]).take(
        np.tile(np.arange(len(rows)), len(labels))
    )
    table.insert(0, "series", pd.Index(labels).repeat(len(rows)))
    effect, elasticity = values.reshape(-1, 2).T
    return table.reset_index(drop=True).assign(effect=effect, elasticity=elasticity)


def curve(fitted: FittedPanel, covariate: str, series: str) -> pd.DataFrame:
    """Return a covariate's `value`, the series' `response` to it, and whether it was `seen`."""
    names = [name for name, _ in _explainable(fitted).covariates]
    labels = fitted.identity.labels()
    if covariate not in names:
        raise ValueError(f"The model has no covariate {covariate!r}. It has {names or 'none'}.")
    if series not in labels:
        some = first_few(range(len(labels)), lambda k: repr(labels[k]))
        raise ValueError(f"The model has no series {series!r}. It has {some}.")
    asked = Explanation("curve", 3 * _CURVE_POINTS, names.index(covariate))
    values = _at_present(fitted, np.array([labels.index(series)]), asked, Call()).reshape(-1, 3)
    fitted.bounds.hold(values[:, 1])
    return (
        pd.DataFrame(values, columns=["value", "response", "seen"]).dropna().astype({"seen": bool})
    )


def _at_present(
    fitted: FittedPanel, rows: np.ndarray, asked: Explanation, call: Call
) -> np.ndarray:
    if fitted.tail is None:
        raise ValueError(
            "`effects` are measured at each series' present level, which a model saved with "
            "`clean=True` has lost. Save it without, or use `components` with `series`."
        )
    given = read_given(fitted, None, {}, call.caveats)
    forecaster = Forecaster(fitted, given, Request(1, explanation=asked), call)
    return forecaster.run(rows, given.history.ends[rows])
