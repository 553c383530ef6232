"""``historical_forecasts`` for a whole panel: all windows at once, or one origin at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from darts import TimeSeries, slice_intersect
from tqdm.auto import tqdm

from darts_cnc import _darts
from darts_cnc._api.arguments import BacktestArguments, ModelInputs, Transformers
from darts_cnc._api.schedule import Schedule, schedule
from darts_cnc._api.state import ModelState
from darts_cnc._driver.forecasting import Forecaster, check_request
from darts_cnc._driver.given import read_given
from darts_cnc._driver.preparing import TooShortError
from darts_cnc._driver.stage import FittedPanel, Request
from darts_cnc._driver.updating import Refits
from darts_cnc._numerics.arrays import groups, ranges
from darts_cnc._numerics.compiling import interruptible
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.matching import per_member
from darts_cnc._panel.series import SeriesLike, Writer, as_list, read_series
from darts_cnc._runtime.call import Call, Caveats, Options
from darts_cnc._runtime.runner import Runner
from darts_cnc._runtime.threads import collector_paused


@dataclass(frozen=True)
class Backtest:
    """One call of ``historical_forecasts``, checked."""

    model: ModelState
    items: list[TimeSeries]
    single: bool  # whether the one item was given bare
    arguments: BacktestArguments
    transformers: Transformers  # Without refits, they have been applied to the items already.
    request: Request
    caveats: Caveats

    @property
    def series(self) -> SeriesLike:
        return self.items[0] if self.single else self.items


class _TrainingCut(NamedTuple):
    """By member, in steps from its start."""

    starts: np.ndarray
    stops: np.ndarray
    val_length: int  # further steps, to validate on


class RollingOrigin:
    """The state that one window hands to the next."""

    def __init__(self, backtest: Backtest) -> None:
        model = backtest.model
        arguments = backtest.arguments
        items = backtest.items
        self.model = model
        self.arguments = arguments
        self.items = items
        self.request = backtest.request
        self.caveats = backtest.caveats
        retrain = arguments.retrain
        self.transformers = backtest.transformers if retrain else Transformers(None, model)
        # The fitted model serves until the first refit, which only a callable can put off.
        self.fitted = model._fitted if callable(retrain) or not retrain else None
        self.layout, panel = read_series(
            backtest.series, self.fitted.layout.clock if self.fitted else None
        )
        self.known = np.full(len(panel), -1)  # each row's place in the panel that was fitted
        if self.fitted is not None:
            self.known = self.fitted.identity.match(self.layout, panel, self.caveats)
        # Darts plans a refit by the needs of an unfitted model: ``lags="auto"`` adapts to each cut.
        planner = model.untrained_model() if retrain and model._fitted else model
        self.schedule = schedule(planner, items, self.layout, arguments, self.caveats)

        self._indexes = [_darts.time_index(item) for item in items]
        keys = [(self.layout.clock.stamp(i), len(i), i.name, i.dtype) for i in self._indexes]
        firsts: dict[tuple, int] = {}
        self._alike = np.array([firsts.setdefault(key, k) for k, key in enumerate(keys)])
        self._transformed = np.arange(0)  # the members that the transformers were fitted on
        points_only = self.request.num_samples == 1 and not self.request.parameters
        may_share = arguments.enable_optimization and not self.transformers
        self._refits = Refits(self.caveats, points_only, may_share)
        self._fitted_steps = np.arange(0)

    def run(self, last_only: bool) -> np.ndarray:
        """Forecast every window, as (pairs, n or 1, samples or likelihood parameters)."""
        request = self.request
        origins = self.schedule.origins
        time = self.layout.clock.time
        depth = self.model.likelihood.num_parameters if request.parameters else request.num_samples
        out = np.empty((self.schedule.pair_bounds[-1], 1 if last_only else request.n, depth))
        by_time = sorted(groups(origins), key=lambda windows: time(origins[windows[0]]))
        if self.arguments.verbose:
            by_time = tqdm(by_time, desc="Backtest")
        with interruptible():
            for counter, windows in enumerate(by_time):
                values = self._window(counter, origins[windows[0]], self.schedule.members[windows])
                out[self.schedule.pairs(windows)] = values[:, -out.shape[1] :]
        return out

    def _window(self, counter: int, origin: int, wanted: np.ndarray) -> np.ndarray:
        latest = self.layout.clock.time(origin - 1)
        steps = np.zeros(len(self.items), np.int64)
        for first in np.unique(self._alike):
            steps[first] = self._indexes[first].searchsorted(latest, "right")
        steps = steps[self._alike]
        members = np.flatnonzero(steps)
        if self.arguments.retrain:
            members = self._retrain(counter, origin, wanted, steps)
        if self.fitted is None:
            self.caveats.say("At the first windows no series is long enough to fit; they are NaN.")
            return np.full((1, 1, 1), np.nan)

        fitted = self.fitted
        request = self.request
        check_request(fitted.traits, request)
        # A fit of this very cut knows where it ends, and need not read it again.
        again = not np.array_equal(steps, self._fitted_steps)
        cut = self._cut(members, 0 * steps, steps) if again else []
        inputs = ModelInputs(cut, self._others(members, KINDS))
        series, covariates, _ = self.transformers.apply(inputs, fit=False)
        known = self.known[self._rows(members)]
        given = read_given(fitted, series if again else None, covariates, self.caveats, known)
        present = np.isin(wanted, members)
        positions = np.searchsorted(members, wanted[present])
        layout = given.layout
        rows = ranges(layout.bounds[positions], layout.widths[positions])
        ends = given.history.ends
        call = Call(Runner(self.model._n_jobs), self.caveats)
        values = Forecaster(fitted, given, request, call).run(rows, ends[rows])
        if self.transformers.of_series:
            write = Writer(layout, fitted.traits.parameters if request.parameters else ())
            ticks = ends[layout.bounds[positions]] + fitted.traits.shift
            parts = np.split(values, np.cumsum(layout.widths[positions])[:-1])
            made = [write(k, t, v.transpose(1, 0, 2)) for k, t, v in zip(positions, ticks, parts)]
            made = self.transformers.invert(
                [series[k] for k in positions], made, positions.tolist()
            )
            shape = (request.n, -1, values.shape[2])
            by_step = np.hstack([one.all_values(copy=False).reshape(shape) for one in made])
            values = by_step.swapaxes(0, 1)
        result = np.full((self.layout.widths[wanted].sum(), *values.shape[1:]), np.nan)
        result[present.repeat(self.layout.widths[wanted])] = values
        return result

    def _retrain(
        self, counter: int, origin: int, wanted: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Refit if it is due. Returns the members that the window's forecast can read."""
        spans = self.schedule.spans
        retrain = self.arguments.retrain
        val_length = max(spans[k].val_length for k in wanted)
        train_length = max(spans[k].train_length or 0 for k in wanted)
        stops = steps - val_length
        starts = np.array([span.skipped for span in spans])
        if train_length:
            starts = np.maximum(starts, stops - train_length)
        members = np.flatnonzero(stops > starts)
        if callable(retrain):
            # As Darts does for a joint backtest, the callable is shown the first series.
            first = wanted[:1] if wanted[0] in members else members[:1]
            others = {
                k: v[0] if isinstance(v, list) else v for k, v in self._others(first, KINDS).items()
            }
            time = self.layout.clock.time(origin)
            series = self._cut(first, starts, stops)[0]
            due = retrain(counter=counter, pred_time=time, train_series=series, **others)
        else:
            due = counter % retrain == 0
        if not due and not counter and self.fitted is None:
            raise ValueError(
                "`retrain` is False at the first window, and the model has not been fitted. "
                "Fit it first, or have `retrain` return True there."
            )
        # Transformers are fitted series by series, so a series that has just begun needs a refit.
        newcomers = self.transformers and not np.array_equal(members, self._transformed)
        if due or newcomers or self.fitted is None:
            self._refit(members, _TrainingCut(starts, stops, val_length))
        return members if self.transformers else np.flatnonzero(steps)

    def _refit(self, members: np.ndarray, cut: _TrainingCut) -> None:
        train = self._cut(members, cut.starts, cut.stops)
        whole = None
        if cut.val_length:
            whole = self._cut(members, 0 * cut.starts, cut.stops + cut.val_length)
        inputs = ModelInputs(train, self._others(members, KINDS), whole)
        train, covariates, whole = self.transformers.apply(inputs, fit=True)
        self._transformed = members
        arguments = covariates | self._others(members, ["sample_weight"])
        if whole:
            length = cut.val_length + self.model._input_length(train)
            arguments |= {f"val_{name}": value for name, value in arguments.items()}
            arguments["val_series"] = [series[-length:] for series in whole]
        rows = self._rows(members)
        try:
            model = self.model._for_refit(rows, len(self.known), self._refits)
            self.fitted = model.fit(train, **arguments | (self.arguments.fit_kwargs or {}))._fitted
        except TooShortError:
            return
        assert self.fitted is not None
        self._refits.note(self.fitted)
        whole_past = not cut.starts.any() and not self.transformers
        self._fitted_steps = cut.stops if whole_past else np.arange(0)
        self.known = np.full(len(self.known), -1)
        self.known[rows] = np.arange(len(rows))

    def _rows(self, members: np.ndarray) -> np.ndarray:
        return ranges(self.layout.bounds[members], self.layout.widths[members])

    def _others(self, members: np.ndarray, names: Sequence[str]) -> Options:
        given = {name: getattr(self.arguments, name) for name in names}
        return {k: [v[m] for m in members] if isinstance(v, list) else v for k, v in given.items()}

    def _cut(self, members: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> list[TimeSeries]:
        makers: dict[tuple, _darts.SeriesMaker] = {}
        cuts = []
        for k in members:
            item = self.items[k]
            part = slice(starts[k], stops[k])
            key = (self._alike[k], starts[k])
            if key not in makers:
                makers[key] = _darts.SeriesMaker(self._indexes[k][part])
            values = item.all_values(copy=False)[part]
            cuts.append(makers[key](values, item.components, _darts.attributes(item)))
        return cuts


def historical_forecasts(
    model: ModelState, series: SeriesLike, arguments: BacktestArguments
) -> TimeSeries | list:
    backtest = _checked(model, series, arguments)
    inverts = not arguments.retrain and backtest.transformers.of_series
    last_only = arguments.last_points_only and not inverts

    at_once = not arguments.retrain and arguments.enable_optimization
    if at_once and model._fitted is not None and not _counts_from_origin(model._fitted):
        windows, values = _all_at_once(backtest, model._fitted, last_only)
    else:
        rolling = RollingOrigin(backtest)
        windows = rolling.schedule
        values = rolling.run(last_only)

    parameters = model.likelihood.parameter_names if backtest.request.parameters else ()
    write = Writer(windows.layout, parameters)
    shift = model.output_chunk_shift
    if not last_only:
        result = _whole_windows(values, windows, write, shift)
        result = _inverted(result, backtest.items, backtest.transformers) if inverts else result
    if arguments.last_points_only:
        if inverts:
            last = [one.all_values(copy=False)[-1] for each in result for one in each]
            values = np.concatenate(last).reshape(-1, 1, values.shape[2])
        result = _last_points(values, windows, write, shift + backtest.request.n - 1)
    backtest.caveats.warn(arguments.show_warnings)
    return result[0] if backtest.single else result


def _checked(model: ModelState, series: SeriesLike, arguments: BacktestArguments) -> Backtest:
    """Check the arguments, then apply those that change the input before any forecast."""
    items = as_list(series)
    names = [*KINDS, "sample_weight"]
    others: Options = {name: getattr(arguments, name) for name in names}
    listed = [name for name in names if not isinstance(others[name], TimeSeries | str | None)]
    if listed:
        layout, panel = read_series(items)
        for name in listed:
            others[name] = per_member(others[name], layout, name, panel if name in KINDS else None)
    # Darts gives likelihood parameters for one chunk at most. The default's have no such limit.
    unlimited = {"predict_likelihood_parameters": False} if model._traits.quantiles else {}
    _darts.check_backtest(model, items, vars(arguments) | others | unlimited)
    transformers = Transformers(arguments.data_transformers, model)
    if not arguments.retrain:
        if model._fitted is None:
            raise ValueError(
                "The model has not been fitted yet. Call `fit`, or set `retrain=True`."
            )
        remembered = model._remembered({kind: others[kind] for kind in KINDS})
        items, covariates, _ = transformers.apply(ModelInputs(items, remembered), fit=False)
        others |= covariates
    lists = {name: given for name, given in others.items() if isinstance(given, list)}
    if arguments.apply_globally and not all(map(_aligned, [items, *lists.values()])):
        items = _common_span("series", items)
        others |= {name: _common_span(name, given) for name, given in lists.items()}
    request = Request(
        arguments.forecast_horizon,
        arguments.num_samples,
        arguments.predict_likelihood_parameters,
        model._next_seed(arguments.random_state),
        {k: v for k, v in (arguments.predict_kwargs or {}).items() if k != "verbose"},
    )
    if unlimited:
        check_request(model._traits, request)
    return Backtest(
        model=model,
        items=list(items),
        single=isinstance(series, TimeSeries),
        arguments=replace(arguments, **others),
        transformers=transformers,
        request=request,
        caveats=Caveats(),
    )


def _aligned(items: Sequence[TimeSeries]) -> bool:
    first = _darts.time_index(items[0])
    return bool(len(first)) and all(first.equals(_darts.time_index(item)) for item in items)


def _common_span(name: str, items: Sequence[TimeSeries]) -> list[TimeSeries]:
    cut = slice_intersect(items)
    if not len(cut[0]):
        raise ValueError(f"`apply_globally=True` needs a span that all `{name}` share.")
    return cut


def _counts_from_origin(fitted: FittedPanel) -> bool:
    """Say whether an encoder counts steps from the forecast's start, and so differs by window."""
    return fitted.encoding is not None and "position" in fitted.encoding.add_encoders


def _all_at_once(
    backtest: Backtest, fitted: FittedPanel, last_only: bool
) -> tuple[Schedule, np.ndarray]:
    caveats = backtest.caveats
    check_request(fitted.traits, backtest.request)
    given = read_given(fitted, backtest.series, backtest.arguments.covariates, caveats)
    windows = schedule(backtest.model, backtest.items, given.layout, backtest.arguments, caveats)
    widths = given.layout.widths[windows.members]
    rows = ranges(given.layout.bounds[windows.members], widths)
    call = Call(Runner(backtest.model._n_jobs, backtest.arguments.verbose), caveats)
    forecaster = Forecaster(fitted, given, backtest.request, call)
    return windows, forecaster.run(rows, windows.origins.repeat(widths), last_only)


@collector_paused()
def _whole_windows(values: np.ndarray, windows: Schedule, write: Writer, shift: int) -> list:
    result: list[list[TimeSeries]] = [[] for _ in windows.spans]
    bounds = windows.pair_bounds.tolist()
    by_step = values.transpose(1, 0, 2)
    ticks = (windows.origins + shift).tolist()
    for member, tick, lo, hi in zip(windows.members.tolist(), ticks, bounds, bounds[1:]):
        result[member].append(write(member, tick, by_step[:, lo:hi]))
    return result


def _last_points(values: np.ndarray, windows: Schedule, write: Writer, ahead: int) -> list:
    result = []
    done = 0
    for member, (span, width) in enumerate(zip(windows.spans, write.layout.widths.tolist())):
        count = span.n_windows * width
        points = values[done : done + count].reshape(span.n_windows, width, values.shape[2])
        result.append(write(member, span.first + ahead, points, windows.stride))
        done += count
    return result


def _inverted(result: list, items: list[TimeSeries], transformers: Transformers) -> list:
    made = [k for k, windows in enumerate(result) if windows]
    inverted = transformers.invert([items[k] for k in made], [result[k] for k in made], made)
    by_member = dict(zip(made, inverted))
    return [by_member.get(k, []) for k in range(len(result))]
