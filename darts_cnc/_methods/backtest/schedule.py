"""The windows of a backtest. Darts decides them, once for each distinct span."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.covariates import KINDS, per_member
from darts_cnc._panel.layout import Layout
from darts_cnc._runtime.caveats import Notes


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

    spans: list[Span]
    members: np.ndarray  # (windows,)
    origins: np.ndarray  # (windows,)
    pair_bounds: np.ndarray  # (windows + 1,)

    def pairs(self, windows: np.ndarray) -> np.ndarray:
        starts = self.pair_bounds[windows]
        return ranges(starts, self.pair_bounds[windows + 1] - starts)


def plan(
    model: ForecastingModel,
    items: list[TimeSeries],
    layout: Layout,
    arguments: dict[str, Any],
    notes: Notes,
) -> Schedule:
    """A member too short for the model gets windows for its fallback, or else none."""
    covariates = [
        [None] * len(items)
        if arguments[kind] is None
        else per_member(arguments[kind], len(items), kind)
        for kind in KINDS
    ]
    found: dict[tuple, Span] = {}
    errors: list[ValueError] = []
    spans, suited = [], False
    with _one_log_message():
        for position, inputs in enumerate(zip(items, *covariates)):
            key = tuple(
                (layout.clock.stamp(_darts.time_index(s)), len(s)) for s in inputs if s is not None
            )
            if key not in found:
                try:
                    found[key], suited = _span(model, inputs, position, layout, arguments), True
                except ValueError as error:
                    errors.append(error)
                    found[key] = _fallback_span(model, inputs[0], position, layout, arguments)
            spans.append(found[key])
    if not suited:
        raise errors[0]
    counts = np.array([span.n_windows for span in spans])
    notes.add(
        "No window of the backtest lies within", np.flatnonzero(counts == 0), layout.describe_member
    )
    members = np.arange(len(items)).repeat(counts)
    origins = np.array([span.first for span in spans])[members]
    origins += ranges(0 * counts, counts) * arguments["stride"]
    return Schedule(spans, members, origins, bounds_of(layout.widths[members]))


def _span(
    model: Any, inputs: tuple, position: int, layout: Layout, arguments: dict[str, Any]
) -> Span:
    series, past, future = inputs
    *times, train_length, val_length = _darts.backtest_span(
        model, series, past, future, position, arguments
    )
    first, last, trained_from, start = layout.clock.ticks([*times, series.start_time()]).tolist()
    count = (last - first) // arguments["stride"] + 1
    return Span(first, count, trained_from - start, train_length, val_length)


def _fallback_span(
    model: ForecastingModel,
    series: TimeSeries,
    position: int,
    layout: Layout,
    arguments: dict[str, Any],
) -> Span:
    """Windows for a forecast from one value on, where the model itself has none."""
    stand_in = _darts.one_step_stand_in(model)
    try:
        return _span(stand_in, (series, None, None), position, layout, arguments)
    except ValueError:
        return Span()


@contextmanager
def _one_log_message() -> Iterator[None]:
    """Darts logs the same warning for every span. The first one says it."""
    seen: list[logging.LogRecord] = []

    def first_warning(record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            seen.append(record)
        return len(seen) == 1 and seen[0] is record

    logger = logging.getLogger(_darts.BACKTEST_LOGGER)
    logger.addFilter(first_warning)
    try:
        yield
    finally:
        logger.removeFilter(first_warning)
