"""Looking into a fitted model: its summary, a notebook's view, and the models inside."""

from collections.abc import Callable, Sequence
from html import escape

import numpy as np
import pandas as pd
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._driver.forecasting import Forecaster
from darts_cnc._driver.given import read_given
from darts_cnc._driver.stage import FittedPanel, Jobs, Request
from darts_cnc._runtime.call import Call, first_few


def summary(fitted: FittedPanel) -> pd.DataFrame:
    ends = fitted.identity.ends
    time = fitted.layout.clock.time
    lengths = ends - fitted.starts
    usable = fitted.usable()
    observed = lengths - fitted.gaps

    def times(ticks: np.ndarray) -> pd.Series:
        distinct, which = np.unique(ticks, return_inverse=True)
        found = pd.Series([time(tick) for tick in distinct]).take(which).reset_index(drop=True)
        return found.convert_dtypes().where(lengths > 0)

    aside = fitted.stage.set_aside(fitted)
    moments = np.column_stack([fitted.scalar.mean, fitted.scalar.scale])
    moments = np.where(np.isnan(aside.moments), moments, aside.moments)
    moments[lengths == 0] = np.nan
    without_values = "launch" if fitted.stage.borrows else "NaN forecast"
    cases = [usable, lengths == 0, lengths >= fitted.traits.min_length]
    needs = f"shorter than the {fitted.traits.min_length} steps that the model needs"
    return pd.DataFrame(
        {
            "series": fitted.identity.labels(),
            "cluster": fitted.labels,
            "start": times(fitted.starts),
            "end": times(ends - 1),
            "n_observed": observed,
            "n_missing": fitted.gaps,
            "n_set_aside": aside.counts,
            "mean": moments[:, 0],
            "scale": moments[:, 1],
            "fallback": np.select(cases[:2], ["", without_values], "own history"),
            "reason": np.select(cases, ["", "no values", "only one value"], needs),
            "notes": aside.notes,
        }
    )


_LONGEST_NAME = 60


def overview(title: str, fitted: FittedPanel) -> str:
    """Return a table in HTML. Its classes keep Jupyter from reading "$" as mathematics."""
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(text)}</td></tr>'
        for name, text in _facts(fitted).items()
        if text
    )
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>'
        f"{rows}</table>"
    )


def _facts(fitted: FittedPanel) -> dict[str, str]:
    clock = fitted.layout.clock
    n = len(fitted.labels)
    valued = fitted.starts < fitted.identity.ends
    sizes = fitted.clusters.sizes
    first = clock.labels(np.unique(fitted.starts[valued])).min()
    last = clock.labels(np.unique(fitted.identity.ends) - 1).max()
    span = f"{first} to {last}".replace(" 00:00:00", "")

    def named(rows: np.ndarray) -> str:
        names = first_few(rows, lambda k: f"“{fitted.identity.label(k)[:_LONGEST_NAME]}”")
        return f"{len(rows):,}: {names}" if len(rows) else ""

    facts = {
        "Series": named(np.arange(n)),
        "History": f"{span}, in steps of {getattr(clock.freq, 'freqstr', clock.freq)}",
        "Clusters": f"{np.count_nonzero(sizes):,}, of up to {sizes.max():,} series",
        "Covariates": ", ".join(str(x) for one in fitted.covariate_names.values() for x in one),
        "Too short for a cluster": named(np.flatnonzero(~fitted.usable())),
        "With gaps": named(np.flatnonzero(fitted.gaps)),
    }
    for name, fact in fitted.stage.facts(fitted).items():
        facts[name] = fact if isinstance(fact, str) else named(fact)
    return facts


_PROBES = 8
_NUDGE = 0.5


def strengths(fitted: FittedPanel, cluster: int) -> np.ndarray:
    """Return the norms (target, driver) of the standardised effects of each driver's lags."""
    exact = fitted.stage.influence(fitted, cluster)
    return _nudged(fitted, cluster) if exact is None else exact


def _nudged(fitted: FittedPanel, cluster: int) -> np.ndarray:
    """Nudge each lag up or down at random, which gives the same norm, on average, for any model."""
    rows = fitted.clusters.members([cluster])
    back = fitted.traits.window
    call = Call()
    m = len(rows)
    scale = fitted.scalar.scale[rows]
    end = fitted.identity.ends[rows].max()
    given = read_given(fitted, None, {}, call.caveats)
    request = Request(1, parameters=bool(fitted.traits.parameters))
    covariates = Forecaster(fitted, given, request, call).covariates(rows[:0], rows[:0])
    last = given.history.windows(rows, np.full(m, end), back)
    signs = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], (_PROBES, back))
    each = np.ones(_PROBES + 1, np.int64)
    slots = np.tile(rows, _PROBES + 1)
    found = []
    for driver in range(m):
        windows = np.tile(last, (_PROBES + 1, 1, 1))
        windows[1:, driver] += signs * scale[driver]
        windows = windows.reshape(-1, back)
        jobs = Jobs(
            cluster * each, end * each, slots, windows, given.history, covariates, fitted.layout
        )
        values = fitted.stage.task(jobs, request)().reshape(_PROBES + 1, m, -1).mean(2)
        found.append(np.sqrt(((values[1:] - values[0]) ** 2).mean(0)) / (_NUDGE * scale))
    return np.column_stack(found)


class OnAccess(Sequence):
    def __init__(self, length: int, build: Callable[[int], ForecastingModel | None]) -> None:
        self._positions = range(length)
        self._build = build

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: int | slice) -> ForecastingModel:
        found = self._positions[index]
        return [self._build(k) for k in found] if isinstance(found, range) else self._build(found)


def cluster_model(
    fitted: FittedPanel, pattern: ForecastingModel, cluster: int
) -> ForecastingModel | None:
    if not fitted.clusters.sizes[cluster]:
        return None
    return fitted.stage.darts_model(fitted, pattern, cluster)
