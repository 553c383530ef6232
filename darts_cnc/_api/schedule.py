"""The windows of a backtest. Darts decides them, once for each distinct span."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._api.arguments import BacktestArguments
from darts_cnc._api.state import ModelState
from darts_cnc._driver.forecasting import check_size
from darts_cnc._driver.stage import Request
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._panel.series import Layout
from darts_cnc._runtime.call import Caveats

_STEPS_PER_WINDOW = 16  # The bookkeeping of a window takes as much memory as so many steps.


class Span(NamedTuple):
    """The backtest of one member."""

    first: int = 0  # tick of its first origin
    n_windows: int = 0
    skipped: int = 0  # leading steps that no refit uses, for want of covariates
    train_length: int | None = None
    val_length: int = 0


@dataclass(frozen=True)
class Schedule:
    """Windows go member by member. A *pair* is one component of one window."""

    layout: Layout
    stride: int
    spans: list[Span]
    members: np.ndarray  # (windows,)
    origins: np.ndarray  # (windows,)
    pair_bounds: np.ndarray  # (windows + 1,)

    def pairs(self, windows: np.ndarray) -> np.ndarray:
        starts = self.pair_bounds[windows]
        return ranges(starts, self.pair_bounds[windows + 1] - starts)


def schedule(
    model: ModelState,
    items: list[TimeSeries],
    layout: Layout,
    arguments: BacktestArguments,
    caveats: Caveats,
) -> Schedule:
    """Plan the windows.

    A member too short for the model gets windows for its fallback, or else none.
    """
    check_size(1, Request(arguments.forecast_horizon, arguments.num_samples), 1, 1)
    covariates = [
        [given] * len(items) if isinstance(given, TimeSeries | None) else given
        for given in arguments.covariates.values()
    ]
    found: dict[tuple, Span] = {}
    errors: list[ValueError] = []
    lags = model._traits.planned_lags(arguments.forecast_horizon)
    planner = _darts.WithLags(model=model, extreme_lags=lags)

    def span_of(position: int, inputs: tuple) -> Span:
        key = tuple(
            (layout.clock.stamp(_darts.time_index(s)), len(s)) for s in inputs if s is not None
        )
        if key not in found:
            try:
                found[key] = _span(planner, inputs, position, layout, arguments)
            except ValueError as error:
                errors.append(error)
                found[key] = _fallback_span(model, inputs[0], position, layout, arguments)
        return found[key]

    with _one_log_message():
        spans = [span_of(k, inputs) for k, inputs in enumerate(zip(items, *covariates))]
    if len(errors) == len(found):
        raise errors[0]
    counts = np.array([span.n_windows for span in spans])
    caveats.add(
        "No window of the backtest lies within", np.flatnonzero(counts == 0), layout.describe_member
    )
    request = Request(arguments.forecast_horizon, arguments.num_samples)
    kept = 1 if arguments.last_points_only else int(request.n)
    check_size(
        int(counts @ layout.widths), request, kept + _STEPS_PER_WINDOW // request.num_samples
    )
    members = np.arange(len(items)).repeat(counts)
    origins = np.array([span.first for span in spans])[members]
    origins += ranges(0 * counts, counts) * arguments.stride
    pair_bounds = bounds_of(layout.widths[members])
    return Schedule(layout, arguments.stride, spans, members, origins, pair_bounds)


def _span(
    model: SimpleNamespace,
    inputs: tuple,
    position: int,
    layout: Layout,
    arguments: BacktestArguments,
) -> Span:
    times, train_length, val_length = _darts.backtest_span(model, inputs, position, vars(arguments))
    first, last, trained_from, start = layout.clock.ticks([*times, inputs[0].start_time()]).tolist()
    count = (last - first) // arguments.stride + 1
    return Span(first, count, trained_from - start, train_length, val_length)


def _fallback_span(
    model: ForecastingModel,
    series: TimeSeries,
    position: int,
    layout: Layout,
    arguments: BacktestArguments,
) -> Span:
    """Plan windows for a forecast from one value on, where the model itself has none."""
    stand_in = _darts.one_step_stand_in(model)
    try:
        return _span(stand_in, (series, None, None), position, layout, arguments)
    except ValueError:
        return Span()


@contextmanager
def _one_log_message() -> Iterator[None]:
    """Keep only the first of the equal warnings that Darts logs for every span."""
    seen: list[logging.LogRecord] = []

    def first_warning(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            seen.append(record)
        return len(seen) == 1 and seen[0] is record

    logger = logging.getLogger(_darts.BACKTEST_MODULE)
    logger.addFilter(first_warning)
    try:
        yield
    finally:
        logger.removeFilter(first_warning)
