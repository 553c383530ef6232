"""``historical_forecasts`` for a whole panel at once."""

from typing import Any

import numpy as np
from darts import TimeSeries

from darts_cnc import _darts
from darts_cnc._linear.ragged import ranges
from darts_cnc._methods.backtest.rolling import Walk, transform
from darts_cnc._methods.backtest.schedule import Schedule, plan
from darts_cnc._panel.covariates import KINDS, per_member
from darts_cnc._panel.layout import Writer, as_list, bulk_allocation, read
from darts_cnc._pipeline.forecasting import check_request, forecast, read_source
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.protocol import Request


def historical_forecasts(model: Any, series: Any, arguments: dict[str, Any]) -> Any:
    """``model`` is a PanelModel, and ``arguments`` are Darts' own, by name."""
    notes, single, retrain = Notes(), isinstance(series, TimeSeries), arguments["retrain"]
    items, arguments, pipelines = _inputs(model, as_list(series), dict(arguments))
    fitted = model._fitted
    # Darts plans a refit by the needs of an unfitted model: ``lags="auto"`` adapts to each cut.
    planner = model.untrained_model() if retrain and fitted else model
    request = Request(
        arguments["forecast_horizon"],
        arguments["num_samples"],
        arguments["predict_likelihood_parameters"],
        model._next_seed(arguments["random_state"]),
        {k: v for k, v in (arguments["predict_kwargs"] or {}).items() if k != "verbose"},
    )
    last_only = arguments["last_points_only"] and (retrain or "series" not in pipelines)
    given = items[0] if single else items

    if not retrain and arguments["enable_optimization"] and not _counts_from_origin(fitted):
        check_request(fitted.traits, request)
        source = read_source(fitted, given, arguments, notes)
        layout, schedule = source.layout, plan(model, items, source.layout, arguments, notes)
        widths, runner = (
            layout.widths[schedule.members],
            Runner(model._n_jobs, arguments["verbose"]),
        )
        pairs = ranges(layout.bounds[schedule.members], widths), schedule.origins.repeat(widths)
        values = forecast(fitted, source, *pairs, request, runner, notes, last_only)
    else:
        # The fitted model serves until the first refit, which only a callable can put off.
        fitted = fitted if callable(retrain) or not retrain else None
        layout, panel = read(given, fitted and fitted.layout.clock)
        known = (
            np.full(len(panel), -1)
            if fitted is None
            else fitted.identity.match(layout, panel, notes)
        )
        del panel
        schedule = plan(planner, items, layout, arguments, notes)
        depth = model.likelihood.num_parameters if request.parameters else request.num_samples
        values = np.empty((schedule.pair_bounds[-1], 1 if last_only else request.n, depth))
        refitted = pipelines if retrain else {}
        Walk(
            model, items, layout, schedule, arguments, refitted, request, notes, fitted, known
        ).run(values)

    write = Writer(layout, model.likelihood.parameter_names if request.parameters else ())
    shift, stride = model.output_chunk_shift, arguments["stride"]
    if last_only:
        result = _last_points(values, schedule, write, shift + request.n - 1, stride)
    else:
        result = _windows(values, schedule, write, shift)
    if not retrain and "series" in pipelines:
        result = _inverted(result, items, pipelines)
        if arguments["last_points_only"]:
            last = [
                s.all_values(copy=False)[-1].reshape(-1, 1, values.shape[2])
                for r in result
                for s in r
            ]
            result = _last_points(
                np.concatenate(last), schedule, write, shift + request.n - 1, stride
            )
    notes.warn(arguments["show_warnings"])
    return result[0] if single else result


def _inputs(
    model: Any, items: list[TimeSeries], arguments: dict[str, Any]
) -> tuple[list[TimeSeries], dict[str, Any], dict[str, Any]]:
    """Check the arguments, then apply those that change the input before any forecast."""
    others = [*KINDS, "sample_weight"]
    for name in others:
        if not isinstance(arguments[name], TimeSeries | str | None):
            arguments[name] = per_member(arguments[name], len(items), name)
    _darts.check_backtest(model, items, arguments)
    if not arguments["retrain"]:
        if model._fitted is None:
            raise ValueError(
                "The model has not been fitted yet. Call `fit`, or set `retrain=True`."
            )
        arguments |= model._remembered({kind: arguments[kind] for kind in KINDS})

    pipelines = _darts.as_pipelines(arguments["data_transformers"], True)
    if pipelines and not arguments["retrain"]:
        items, _, covariates = transform(model, items, None, arguments, pipelines, fit=False)
        arguments |= covariates
    if arguments["apply_globally"]:
        lists = {name: arguments[name] for name in others if isinstance(arguments[name], list)}
        items, *cut = _darts.cut_to_common_span(items, *map(lists.get, others))
        arguments |= {name: list(value) for name, value in zip(others, cut) if name in lists}
    return list(items), arguments, pipelines


def _counts_from_origin(fitted: Any) -> bool:
    """Whether an encoder counts steps from the forecast's start, and so differs by window."""
    return fitted.encoding is not None and "position" in fitted.encoding.add_encoders


@bulk_allocation()
def _windows(values: np.ndarray, schedule: Schedule, write: Writer, shift: int) -> list:
    result: list[list[TimeSeries]] = [[] for _ in schedule.spans]
    bounds, by_step = schedule.pair_bounds.tolist(), values.transpose(1, 0, 2)
    ticks = (schedule.origins + shift).tolist()
    for member, tick, lo, hi in zip(schedule.members.tolist(), ticks, bounds, bounds[1:]):
        result[member].append(write(member, tick, by_step[:, lo:hi]))
    return result


def _last_points(
    values: np.ndarray, schedule: Schedule, write: Writer, ahead: int, stride: int
) -> list:
    result, done = [], 0
    for member, (span, width) in enumerate(zip(schedule.spans, write.layout.widths.tolist())):
        points = values[done : done + span.n_windows * width].reshape(
            span.n_windows, width, values.shape[2]
        )
        result.append(write(member, span.first + ahead, points, stride))
        done += span.n_windows * width
    return result


def _inverted(result: list, items: list[TimeSeries], pipelines: dict[str, Any]) -> list:
    made = [k for k, windows in enumerate(result) if windows]
    parts = [items[k] for k in made], [result[k] for k in made]
    inverted = dict(zip(made, _darts.invert_transformers(*parts, pipelines, made)))
    return [inverted.get(k, []) for k in range(len(result))]
