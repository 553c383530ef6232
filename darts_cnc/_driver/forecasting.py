"""Forecasts of any series of a panel from any origins. ``predict`` and the backtests share it."""

import operator
from collections.abc import Callable, Iterator

import numpy as np
from darts import TimeSeries

from darts_cnc._driver.given import Roster
from darts_cnc._driver.preparing import fallback_text, no_values_text
from darts_cnc._driver.stage import Asked, FittedPanel, GivenPanel, Jobs, Request
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import bounds_of, distinct_pairs, groups
from darts_cnc._numerics.compiling import interruptible
from darts_cnc._numerics.scalar import NORMAL_ERRORS, ScalarAR
from darts_cnc._numerics.var import ENVELOPE, PathErrors, VarStarts, innovation_draws, run_var
from darts_cnc._panel.covariates import Covariates, Reach, check_cover
from darts_cnc._panel.encoding import with_encodings
from darts_cnc._panel.panel import History, Tail, fit_scalars
from darts_cnc._panel.series import Writer
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.memory import check_room
from darts_cnc._runtime.runner import Runner, split
from darts_cnc._runtime.threads import collector_paused

_BATCH_VALUES = 300_000
# While a cluster is forecast: for each value that is worked on, and for each step of a series.
_BYTES_PER_VALUE = 48
_BYTES_PER_STEP = 160


def check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")


def check_request(traits: Traits, request: Request) -> None:
    n = request.n
    check_count("n", n)
    check_count("num_samples", request.num_samples)
    if traits.shift and n > (traits.chunk or n):
        raise ValueError(
            "Cannot perform auto-regression `(n > output_chunk_length)` with a model that uses a "
            "shifted output chunk `(output_chunk_shift > 0)`."
        )
    if request.num_samples > 1 and not traits.probabilistic:
        raise ValueError("`num_samples > 1` is only supported for probabilistic models.")
    if request.parameters and not traits.parameters:
        raise ValueError(
            "`predict_likelihood_parameters=True` needs `quantiles`, or a cluster model with a "
            "likelihood. The default model gives sample paths without them: use `num_samples`."
        )
    if request.parameters and request.num_samples > 1:
        raise ValueError("`predict_likelihood_parameters=True` needs `num_samples=1`.")
    if request.parameters and n > (traits.chunk or n) and not traits.quantiles:
        raise ValueError(
            "With this cluster model, `predict_likelihood_parameters=True` needs "
            "`n <= output_chunk_length`."
        )


def check_size(count: int, request: Request, kept: int, together: int = 0) -> None:
    """Check the memory for so many forecasts of one series, with ``kept`` steps each.

    Some of them are made ``together``.
    """
    n = int(request.n)
    samples = int(request.num_samples)
    depth = request.depth if request.explanation else samples
    needed = 8 * count * kept * depth + together * n * (
        _BYTES_PER_VALUE * int(request.depth) + _BYTES_PER_STEP
    )
    check_room(
        needed,
        f"{count:,} forecasts of {n:,} steps" + f" and {samples:,} samples" * (samples > 1),
        "Ask for fewer steps or samples, or for fewer series or windows at a time. The default "
        "model's `quantiles` need no samples.",
    )


def predict(
    fitted: FittedPanel, given: GivenPanel, request: Request, call: Call
) -> list[TimeSeries]:
    """Forecast each member from its end."""
    ends = given.history.ends
    values = Forecaster(fitted, given, request, call).run(np.arange(len(ends)), ends)
    write = Writer(given.layout, fitted.traits.parameters if request.parameters else ())
    bounds = given.layout.bounds.tolist()
    by_step = values.transpose(1, 0, 2)
    ticks = (ends[bounds[:-1]] + fitted.traits.shift).tolist()
    with collector_paused():
        return [write(k, t, by_step[:, bounds[k] : bounds[k + 1]]) for k, t in enumerate(ticks)]


class Forecaster(Asked):
    """It routes each pair to the model that can forecast it."""

    def run(self, rows: np.ndarray, origins: np.ndarray, last_only: bool = False) -> np.ndarray:
        """Forecast each pair of a row and an origin, as (pairs, n or 1, samples or parameters)."""
        request = self.request
        together = int(np.sort(self.fitted.clusters.sizes)[-self.call.runner.workers :].sum())
        check_size(len(rows), request, 1 if last_only else int(request.n), together)
        self.given.layout.clock.check_reach(origins, int(request.n) + self.fitted.traits.shift)
        with interruptible():
            values = self._run(rows, origins, last_only)
        # The parameters of a likelihood are values of the series only if they are quantiles.
        names = self.fitted.traits.parameters if request.parameters else ()
        if request.explanation is None and all(name.startswith("q") for name in names):
            self.fitted.bounds.hold(values)
        return values

    def _run(self, rows: np.ndarray, origins: np.ndarray, last_only: bool) -> np.ndarray:
        fitted = self.fitted
        request = self.request
        depth = request.num_samples
        if request.parameters:
            depth = len(request.levels or fitted.traits.parameters)
        single = all(member.dtype == np.float32 for member in self.given.layout.members)
        if request.explanation is not None:
            depth = request.explanation.depth
            single = False
        out = np.empty((len(rows), 1 if last_only else request.n, depth), "f4" if single else "f8")

        def store(pairs: np.ndarray, batches: Iterator[tuple[np.ndarray, np.ndarray]]) -> None:
            for which, values in batches if len(pairs) else ():
                with np.errstate(over="ignore"):
                    out[pairs[which]] = values[:, -out.shape[1] :]

        roster = Roster(fitted, self.given.known)
        joint, alone = self._routes(roster, rows, origins)
        out[~joint & ~alone] = np.nan
        store(np.flatnonzero(joint), self._jointly(roster, rows[joint], origins[joint]))
        if request.explanation is None or request.explanation.table == "components":
            fitted.stage.note_unfamiliar(self, rows, origins)
        if fitted.stage.borrows:
            store(np.flatnonzero(alone), self._borrowing(rows[alone], origins[alone]))
        elif request.parameters:
            out[alone] = np.nan
            self._note("No likelihood, so its parameters are NaN", rows[alone])
        else:
            own = OwnHistory(self)
            store(np.flatnonzero(alone), own.forecasts(rows[alone], origins[alone]))
        return out

    def covariates(self, rows: np.ndarray, origins: np.ndarray) -> dict[str, Covariates]:
        """Return the covariates with the encodings. They must cover these pairs."""
        for kind, found in self._needed_ahead.items():
            low, high = self.fitted.traits.reach(kind, self.request.n) or (0, 0)
            check_cover(found, kind, self.given.layout, Reach(rows, origins + low, origins + high))
            if kind == "past_covariates" and high >= 0:
                self.call.caveats.say(
                    "The horizon is longer than `output_chunk_length`, so the forecast reads "
                    "`past_covariates` from after its own start. Hide this with "
                    "`show_warnings=False`."
                )
        if self._reads_whole_past:
            self._note_short_covariates(rows, origins)
        return self._with_encodings(rows, origins)

    @property
    def _needed_ahead(self) -> dict[str, Covariates]:
        asked = self.request.explanation
        return {} if asked and asked.table != "components" else self.given.covariates

    @property
    def _reads_whole_past(self) -> bool:
        return self.fitted.traits.takes_gaps and isinstance(self.given.history, History)

    def _with_encodings(self, rows: np.ndarray, origins: np.ndarray) -> dict[str, Covariates]:
        fitted = self.fitted
        given = self.given
        if fitted.encoding is None:
            return given.covariates
        ends = given.history.ends
        firsts = ends.copy()
        np.minimum.at(firsts, rows, origins)
        firsts -= fitted.traits.window + (fitted.traits.chunk or 1) * fitted.traits.takes_gaps
        firsts = np.minimum(firsts, given.history.starts) if self._reads_whole_past else firsts
        encoded = fitted.encoding.covariates(given.layout.clock, firsts, ends, self.request.n)
        return with_encodings(given.covariates, encoded)

    def _borrowing(
        self, rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Forecast the series that no cluster holds.

        Such a series never costs the others their forecasts, so its covariates may be short.
        """
        for kind, found in self._needed_ahead.items():
            last = (self.fitted.traits.reach(kind, self.request.n) or (0, 0))[1]
            early = rows[found.span()[1][rows] <= origins + last]
            self._note(f"The `{kind}` end too early, and count as unknown from there", early)
        covariates = self._with_encodings(rows, self.given.history.starts[rows])
        yield from self.fitted.stage.newcomers(self.with_covariates(covariates), rows, origins)

    def _note_short_covariates(self, rows: np.ndarray, origins: np.ndarray) -> None:
        """Warn of covariates that start late.

        The level is measured without the covariates' effects, so their past counts too.
        """
        needed = np.maximum(self.given.history.starts[rows], origins - self.fitted.traits.lookback)
        for kind, found in self.given.covariates.items():
            late = rows[found.span()[0][rows] > needed]
            self._note(f"The `{kind}` miss the recent history, where they count as unknown", late)

    def _note(self, text: str, rows: np.ndarray) -> None:
        self.call.caveats.add(text, rows, self.given.layout.describe)

    def _routes(
        self, roster: Roster, rows: np.ndarray, origins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Say which pairs their cluster's model forecasts, and which their own history does."""
        history = self.given.history
        known = self.given.known[rows]
        available = origins - history.starts[rows]
        empty = (available <= 0) | (history.starts == history.ends)[rows]
        modelled = (known >= 0) & self.fitted.usable()[known]
        modelled &= available >= self.fitted.traits.lookback
        whole = roster.complete(rows)
        joint = modelled & (whole | (not self.fitted.stage.needs_partners)) & ~empty
        borrows = self.fitted.stage.borrows
        alone = ~joint & ~empty
        self._note(no_values_text(borrows), rows[empty])
        partless = "Given without the rest of their cluster (pass the whole panel)"
        self._note(f"{partless}, and so forecast without its lags", rows[joint & ~whole])
        for reason, which in (
            ("Not seen in `fit`", known < 0),
            ("Too short for the cluster model", (known >= 0) & ~modelled),
            (partless, modelled),
        ):
            self._note(f"{reason}, and so {fallback_text(borrows)}", rows[alone & which])
        return joint, alone | (empty & borrows)

    def _jointly(
        self, roster: Roster, rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, batch by batch, some of the pairs, and their forecasts."""
        fitted = self.fitted
        given = self.given
        request = self.request
        covariates = self.covariates(rows, origins)
        window = fitted.traits.window
        teams, job_origins, job = distinct_pairs(roster.teams[rows], origins)
        clusters = teams // roster.n_copies
        sizes = fitted.clusters.sizes[clusters]
        bounds = bounds_of(sizes)
        slots = bounds[job] + roster.ranks[given.known[rows]]
        order = np.argsort(slots, kind="stable")
        sorted_slots = slots[order]
        cost = max(window + request.n * request.depth, _BATCH_VALUES / fitted.stage.most_at_once)
        runs = split(sizes * cost, _BATCH_VALUES)
        limits = np.empty(bounds[-1])

        def task(run: slice) -> tuple[Callable[[], np.ndarray]]:
            members = roster.members(teams[run])
            windows = given.history.windows(members, job_origins[run].repeat(sizes[run]), window)
            mean, scale = (
                a[given.known[members]] for a in (fitted.scalar.mean, fitted.scalar.scale)
            )
            limits[bounds[run.start] : bounds[run.stop]] = scale + np.abs(windows.T - mean).max(0)
            jobs = Jobs(
                clusters[run],
                job_origins[run],
                members,
                windows,
                given.history,
                covariates,
                given.layout,
            )
            return (fitted.stage.task(jobs, request),)

        diverged = []
        mapper = fitted.stage.mapper(self.call.runner)
        for values, run in zip(
            mapper(operator.call, map(task, runs), len(runs), "Forecasts"), runs
        ):
            wanted = order[slice(*np.searchsorted(sorted_slots, bounds[[run.start, run.stop]]))]
            values = values[slots[wanted] - bounds[run.start]]
            yield wanted, values
            if request.parameters or request.explanation:
                continue
            known = given.known[rows[wanted]]
            distance = np.abs(values[:, :, 0] - fitted.scalar.mean[known, None])
            # A sample path may rightly stray further than a point forecast.
            limit = (0.9 if request.num_samples == 1 else 20) * (ENVELOPE + np.arange(request.n))
            sound = (distance < limits[slots[wanted], None] * limit).all(1)
            diverged.append(fitted.labels[known[~sound]])

        def cluster_name(cluster: int) -> str:
            row = roster.members(teams[clusters == cluster][:1]).max()
            return f"cluster {cluster}, of series {given.layout.describe(row)}"

        if diverged:
            self.call.caveats.add("The forecast diverges", np.concatenate(diverged), cluster_name)


_FALLBACK_VALUES = 1_200_000  # in one batch


class OwnHistory:
    """It forecasts the series that their cluster's model cannot serve.

    Each gets its scalar autoregression: that of `fit` if it serves, or else one that is fitted now.
    """

    def __init__(self, asked: Asked) -> None:
        self.fitted = fitted = asked.fitted
        self.given = asked.given
        self.request = request = asked.request
        self._runner = Runner(asked.call.runner.n_jobs)
        self._rng = np.random.default_rng(request.seed)
        self._n = request.n + fitted.traits.shift

    def forecasts(
        self, rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, batch by batch, some of the pairs of a row and an origin, and their forecasts."""
        history = self.given.history
        known = self.given.known[rows]
        back = -self.fitted.scalar.lags[0]
        available = origins - history.starts[rows]
        stored = (known >= 0) & self.fitted.usable()[known] & (available >= back)
        stored |= isinstance(history, Tail)
        costs = (
            self._n * self.request.num_samples + NORMAL_ERRORS + np.where(stored, back, available)
        )
        for group in groups(stored.astype(int)):
            for which in (group[part] for part in split(costs[group], _FALLBACK_VALUES)):
                if stored[which[0]]:
                    scalar = self.fitted.scalar.take(known[which])
                    windows = history.windows(rows[which], origins[which], back)
                else:
                    own = self._refitted(rows[which], origins[which])
                    scalar = own.scalar
                    windows = own.windows(np.arange(len(which)), origins[which], back)
                yield which, self._run(scalar, windows)

    def _refitted(self, rows: np.ndarray, origins: np.ndarray) -> History:
        history = self.given.history
        assert isinstance(history, History)
        past = history.raw.cut(rows, history.starts[rows], origins)
        return History.of(past, fit_scalars(past, self.fitted.scalar.lags, self._runner))

    def _run(self, scalar: ScalarAR, windows: np.ndarray) -> np.ndarray:
        request = self.request
        shocks = None
        if request.num_samples > 1:
            draws = innovation_draws(request.seed, request.num_samples, self._n)
            shocks = PathErrors(scalar.normal_errors(self._rng), draws)
        starts = VarStarts(np.arange(len(windows)), windows, self._n)
        return run_var(scalar.as_var(), starts, shocks=shocks)[:, -request.n :]
