"""``historical_forecasts`` for a whole panel at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from darts import TimeSeries, slice_intersect

from darts_cnc import _darts
from darts_cnc._api.arguments import BacktestArguments, ModelInputs, Transformers
from darts_cnc._api.rolling import Backtest, RollingOrigin
from darts_cnc._api.schedule import Schedule, schedule
from darts_cnc._api.state import ModelState
from darts_cnc._driver.forecasting import Forecaster, check_request
from darts_cnc._driver.given import read_given
from darts_cnc._driver.stage import FittedPanel, Request
from darts_cnc._numerics.arrays import ranges
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.matching import per_member
from darts_cnc._panel.series import SeriesLike, Writer, as_list, read_series
from darts_cnc._runtime.call import Call, Caveats, Options
from darts_cnc._runtime.runner import Runner
from darts_cnc._runtime.threads import collector_paused


def historical_forecasts(
    model: ModelState, series: SeriesLike, arguments: BacktestArguments
) -> TimeSeries | list:
    backtest = _checked(model, series, arguments)
    fitted = model._fitted
    transformers = backtest.transformers
    inverts = not arguments.retrain and transformers.of_series
    last_only = arguments.last_points_only and not inverts

    at_once = not arguments.retrain and arguments.enable_optimization
    if at_once and fitted is not None and not _counts_from_origin(fitted):
        windows, values = _all_at_once(backtest, fitted, last_only)
    else:
        rolling = RollingOrigin(backtest)
        windows = rolling.schedule
        values = rolling.run(last_only)

    parameters = model.likelihood.parameter_names if backtest.request.parameters else ()
    write = Writer(windows.layout, parameters)
    shift = model.output_chunk_shift
    if not last_only:
        result = _whole_windows(values, windows, write, shift)
        result = _inverted(result, backtest.items, transformers) if inverts else result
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
    model = backtest.model
    arguments = backtest.arguments
    caveats = backtest.caveats
    check_request(fitted.traits, backtest.request)
    given = read_given(fitted, backtest.series, arguments.covariates, caveats)
    windows = schedule(model, backtest.items, given.layout, arguments, caveats)
    widths = given.layout.widths[windows.members]
    rows = ranges(given.layout.bounds[windows.members], widths)
    call = Call(Runner(model._n_jobs, arguments.verbose), caveats)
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
