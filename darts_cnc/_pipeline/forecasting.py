"""Forecasts of any series of a panel from any origins. ``predict`` and the backtests share it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from darts_cnc._linear.ragged import bounds_of, distinct_pairs, groups, ranges
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._linear.var import ENVELOPE
from darts_cnc._panel.covariates import (
    KINDS,
    Covariates,
    check_cover,
    read_covariates,
    with_encodings,
)
from darts_cnc._panel.history import History, Tail, fit_scalars
from darts_cnc._panel.layout import Layout, read
from darts_cnc._pipeline.training import Fitted
from darts_cnc._runtime.batches import Runner, split
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.batched import residual_draws
from darts_cnc._stages.protocol import Jobs, Request
from darts_cnc._stages.traits import Traits

_BATCH_VALUES = 300_000
_SHOCKS = 256


@dataclass(frozen=True)
class Source:
    """The panel to forecast."""

    layout: Layout
    known: np.ndarray  # (n,) each series' row in the training panel, or -1
    history: History | Tail
    covariates: dict[str, Covariates]


def read_source(
    fitted: Fitted,
    series: Any,
    covariates: dict[str, Any],
    notes: Notes,
    known: np.ndarray | None = None,
) -> Source:
    """The given series, or else the training panel. ``known`` skips recognising them."""
    history: History | Tail
    if series is not None:
        layout, panel = read(series, fitted.layout.clock)
        if known is None:
            known = fitted.identity.match(layout, panel, notes)
        history = History.of(panel, fitted.scalar.take(known))
    elif fitted.tail is not None:
        layout, history, known = fitted.layout, fitted.tail, np.arange(len(fitted.labels))
    else:
        raise ValueError(
            "Input `series` must be provided: the model was saved with `clean=True`, and so "
            "without the end of its training series."
        )
    found = {}
    for kind in KINDS:
        given, kept = covariates.get(kind), fitted.tail_covariates.get(kind)
        if kind not in fitted.widths:
            if given is not None and (
                fitted.traits.reach(kind) or kind not in fitted.traits.covariates
            ):
                raise ValueError(f"Got `{kind}`, but the model was fitted without them.")
        elif given is not None:
            found[kind] = read_covariates(given, layout, kind)
            if (width := len(found[kind].names)) != fitted.widths[kind]:
                raise ValueError(
                    f"`{kind}` have {width} components, but had {fitted.widths[kind]} in `fit`."
                )
        elif kept is not None and (series is None or fitted.layout.single):
            found[kind] = kept if series is None else kept.take(np.zeros(len(known), np.int64))
        else:
            raise ValueError(f"The model was fitted with `{kind}`. Pass them here too.")
    return Source(layout, known, history, found)


def check_request(traits: Traits, request: Request) -> None:
    n = request.n
    for name, value in (("n", n), ("num_samples", request.num_samples)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    if traits.shift and n > (traits.chunk or n):
        raise ValueError(
            "Cannot perform auto-regression `(n > output_chunk_length)` with a model that uses a "
            "shifted output chunk `(output_chunk_shift > 0)`."
        )
    if request.num_samples > 1 and not traits.probabilistic:
        raise ValueError("`num_samples > 1` is only supported for probabilistic models.")
    if request.parameters and not traits.parameters:
        raise ValueError(
            "`predict_likelihood_parameters=True` needs a cluster model with a likelihood. "
            "For intervals from the default model, use `num_samples`."
        )
    if request.parameters and (request.num_samples > 1 or n > (traits.chunk or n)):
        raise ValueError(
            "`predict_likelihood_parameters=True` needs `num_samples=1` and "
            "`n <= output_chunk_length`."
        )


def forecast(
    fitted: Fitted,
    source: Source,
    rows: np.ndarray,
    origins: np.ndarray,
    request: Request,
    runner: Runner,
    notes: Notes,
    last_only: bool = False,
) -> np.ndarray:
    """Forecast each row from its origin: (rows, n or 1, samples or likelihood parameters)."""
    depth = len(fitted.traits.parameters) if request.parameters else request.num_samples
    single = all(member.dtype == np.float32 for member in source.layout.members)
    out = np.empty((len(rows), 1 if last_only else request.n, depth), "f4" if single else "f8")
    describe, known = source.layout.describe, source.known[rows]

    available = origins - source.history.starts[rows]
    empty = (available <= 0) | (source.history.starts == source.history.ends)[rows]
    modelled = (known >= 0) & fitted.usable()[known] & (available >= fitted.traits.lookback)
    seats = _Seats(fitted, source.known)
    joint = modelled & seats.complete(rows) & ~empty
    alone = ~joint & ~empty
    out[empty] = np.nan
    notes.add("No values, so the forecast is NaN", rows[empty], describe)
    for reason, which in (
        ("Not seen in `fit`", known < 0),
        ("Too short for the cluster model", (known >= 0) & ~modelled),
        ("Given without the rest of their cluster (pass the whole panel)", modelled),
    ):
        notes.add(
            f"{reason}, and so forecast from their own history", rows[alone & which], describe
        )

    def store(pairs: np.ndarray, values: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            out[pairs] = values[:, -out.shape[1] :]

    if joint.any():
        pairs = np.flatnonzero(joint)
        _jointly(fitted, source, seats, pairs, rows, origins, request, runner, notes, store)
    if request.parameters:
        out[alone] = np.nan
        notes.add("No likelihood, so its parameters are NaN", rows[alone], describe)
    elif alone.any():
        _alone(fitted, source, np.flatnonzero(alone), rows, origins, request, runner, store)
    return out


class _Seats:
    """Where the training series sit in the given panel, which may hold several copies of it."""

    def __init__(self, fitted: Fitted, known: np.ndarray) -> None:
        self.clusters, n = fitted.clusters, len(fitted.labels)
        order = np.argsort(known, kind="stable")
        copies = np.empty(len(known), np.int64)
        copies[order] = np.arange(len(known)) - np.searchsorted(known[order], known[order])
        copies[known < 0] = 0
        self.n_copies = copies.max() + 1
        self.rows = np.full((self.n_copies, n + 1), -1)  # New series land in the spare column.
        self.rows[copies, known] = np.arange(len(known))
        self.teams = fitted.labels[known] * self.n_copies + copies
        copy, absent = np.nonzero(self.rows[:, self.clusters.order] < 0)
        self.broken = fitted.labels[self.clusters.order[absent]] * self.n_copies + copy

        sizes = self.clusters.sizes
        self.ranks = np.zeros(n, np.int64)
        self.ranks[self.clusters.order] = ranges(0 * sizes, sizes)

    def complete(self, rows: np.ndarray) -> np.ndarray:
        return ~np.isin(self.teams[rows], self.broken)

    def members(self, teams: np.ndarray) -> np.ndarray:
        clusters, copies = np.divmod(teams, self.n_copies)
        return self.rows[
            copies.repeat(self.clusters.sizes[clusters]), self.clusters.members(clusters)
        ]


def _jointly(
    fitted: Fitted,
    source: Source,
    seats: _Seats,
    pairs: np.ndarray,
    rows: np.ndarray,
    origins: np.ndarray,
    request: Request,
    runner: Runner,
    notes: Notes,
    store: Callable[[np.ndarray, np.ndarray], None],
) -> None:
    rows, origins, lookback = rows[pairs], origins[pairs], fitted.traits.lookback
    covariates = checked_covariates(fitted, source, rows, origins, request.n, notes)
    teams, job_origins, job = distinct_pairs(seats.teams[rows], origins)
    clusters = teams // seats.n_copies
    sizes = fitted.clusters.sizes[clusters]
    bounds = bounds_of(sizes)
    slots = bounds[job] + seats.ranks[source.known[rows]]
    order = np.argsort(slots, kind="stable")
    sorted_slots = slots[order]
    runs = split(sizes * (lookback + request.n * request.num_samples), _BATCH_VALUES)
    limits = np.empty(bounds[-1])

    def task(run: slice) -> tuple:
        members = seats.members(teams[run])
        windows = source.history.windows(members, job_origins[run].repeat(sizes[run]), lookback)
        mean, scale = (a[source.known[members]] for a in (fitted.scalar.mean, fitted.scalar.scale))
        limits[bounds[run.start] : bounds[run.stop]] = scale + np.abs(windows.T - mean).max(0)
        jobs = Jobs(clusters[run], job_origins[run], members, windows, covariates, source.layout)
        return fitted.stage.task(jobs, request)

    diverged = []
    results = fitted.stage.mapper(runner)(_call, map(task, runs), len(runs), "Forecasts")
    for values, run in zip(results, runs):
        wanted = order[slice(*np.searchsorted(sorted_slots, bounds[[run.start, run.stop]]))]
        values = values[slots[wanted] - bounds[run.start]]
        store(pairs[wanted], values)
        known = source.known[rows[wanted]]
        distance = np.abs(values[:, :, 0] - fitted.scalar.mean[known, None])
        # A sample path may rightly stray further than a point forecast.
        limit = (0.9 if request.num_samples == 1 else 20) * (ENVELOPE + np.arange(request.n))
        sound = (distance < limits[slots[wanted], None] * limit).all(1)
        diverged.append(fitted.labels[known[~sound]])

    def cluster_name(cluster: int) -> str:
        row = seats.members(teams[clusters == cluster][:1])[0]
        return f"cluster {cluster}, of series {source.layout.describe(row)}"

    if not request.parameters:
        notes.add("The forecast diverges", np.concatenate(diverged), cluster_name)


def _call(function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
    return function(*arguments)


def checked_covariates(
    fitted: Fitted, source: Source, rows: np.ndarray, origins: np.ndarray, n: int, notes: Notes
) -> dict[str, Covariates]:
    for kind, given in source.covariates.items():
        low, high = fitted.traits.reach(kind, n) or (0, 0)
        check_cover(given, kind, source.layout, rows, origins + low, origins + high)
        if kind == "past_covariates" and high >= 0:
            notes.say(
                "The horizon is longer than `output_chunk_length`, so the forecast reads "
                "`past_covariates` from after its own start. Hide this with `show_warnings=False`."
            )
    if fitted.encoding is None:
        return source.covariates
    ends = source.history.ends
    firsts = ends.copy()
    np.minimum.at(firsts, rows, origins)
    encoded = fitted.encoding.covariates(
        source.layout.clock, firsts - fitted.traits.lookback, ends, n
    )
    return with_encodings(source.covariates, encoded)


def _alone(
    fitted: Fitted,
    source: Source,
    pairs: np.ndarray,
    rows: np.ndarray,
    origins: np.ndarray,
    request: Request,
    runner: Runner,
    store: Callable[[np.ndarray, np.ndarray], None],
) -> None:
    """By the series' scalar autoregression: that of `fit` if it serves, or one fitted now."""
    history, lags, shift = source.history, fitted.scalar.lags, fitted.traits.shift
    rng, n = np.random.default_rng(request.seed), request.n + shift
    known, available = source.known[rows], origins - history.starts[rows]
    stored = isinstance(history, Tail) | (known >= 0) & fitted.usable()[known] & (
        available >= -lags[0]
    )

    def run(which: np.ndarray, scalar: ScalarAR, windows: np.ndarray) -> None:
        shocks = None if request.num_samples == 1 else rng.standard_normal((len(which), _SHOCKS))
        arguments = (
            np.arange(len(which)),
            origins[which],
            windows,
            n,
            None,
            residual_draws(request, n),
        )
        store(which, scalar.as_var(shocks).forecast(*arguments)[:, shift:])

    for group in groups(stored[pairs].astype(int)):
        group = pairs[group]
        read_steps = -lags[0] if stored[group[0]] else available[group]
        costs = np.full(len(group), n * request.num_samples + _SHOCKS) + read_steps
        for which in (group[part] for part in split(costs, 4 * _BATCH_VALUES)):
            if stored[which[0]]:
                windows = history.windows(rows[which], origins[which], -lags[0])
                run(which, fitted.scalar.take(known[which]), windows)
            elif isinstance(history, History):
                past = history.raw.cut(rows[which], history.starts[rows[which]], origins[which])
                own = History.of(past, fit_scalars(past, lags, Runner(runner.n_jobs)))
                run(which, own.scalar, own.windows(np.arange(len(which)), origins[which], -lags[0]))
