"""Walking through a backtest one origin at a time, with the whole panel cut at each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from darts import TimeSeries
from tqdm.auto import tqdm

from darts_cnc import _darts
from darts_cnc._linear.ragged import groups, ranges
from darts_cnc._methods.backtest.schedule import Schedule
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.layout import Layout, Writer
from darts_cnc._pipeline.forecasting import check_request, forecast, read_source
from darts_cnc._pipeline.training import Fitted, TooShortError
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.protocol import Request


@dataclass
class Walk:
    """The state that one window hands to the next."""

    model: Any  # a PanelModel
    items: list[TimeSeries]
    layout: Layout
    schedule: Schedule
    arguments: dict[str, Any]
    pipelines: dict[str, Any]  # to fit at each refit
    request: Request
    notes: Notes
    fitted: Fitted | None
    known: np.ndarray  # each row's place in the panel that ``fitted`` was trained on

    def __post_init__(self) -> None:
        self._indexes = [_darts.time_index(item) for item in self.items]
        keys = [(self.layout.clock.stamp(i), len(i), i.name, i.dtype) for i in self._indexes]
        firsts: dict[tuple, int] = {}
        self._alike = np.array([firsts.setdefault(key, k) for k, key in enumerate(keys)])
        self._transformed = np.arange(0)  # the members that the pipelines were fitted on

    def run(self, out: np.ndarray) -> None:
        """Write every window's forecast to ``out`` (pairs, steps, depth)."""
        origins, time = self.schedule.origins, self.layout.clock.time
        by_time = sorted(groups(origins), key=lambda windows: time(origins[windows[0]]))
        if self.arguments["verbose"]:
            by_time = tqdm(by_time, desc="Backtest")
        for counter, windows in enumerate(by_time):
            values = self._window(counter, origins[windows[0]], self.schedule.members[windows])
            out[self.schedule.pairs(windows)] = values[:, -out.shape[1] :]

    def _window(self, counter: int, origin: int, wanted: np.ndarray) -> np.ndarray:
        latest, steps = self.layout.clock.time(origin - 1), np.zeros(len(self.items), np.int64)
        for first in np.unique(self._alike):
            steps[first] = self._indexes[first].searchsorted(latest, "right")
        steps = steps[self._alike]
        members = np.flatnonzero(steps)
        if self.arguments["retrain"]:
            members = self._retrain(counter, origin, wanted, steps)
        if self.fitted is None:
            self.notes.say("At the first windows no series is long enough to fit; they are NaN.")
            return np.full((1, 1, 1), np.nan)

        check_request(self.fitted.traits, self.request)
        series, covariates = self._cut(members, 0 * steps, steps), self._others(members, KINDS)
        if self.pipelines:
            series, _, covariates = self._transform(series, None, covariates, fit=False)
        source = read_source(
            self.fitted, series, covariates, self.notes, self.known[self._rows(members)]
        )
        present = np.isin(wanted, members)
        positions, layout = np.searchsorted(members, wanted[present]), source.layout
        rows = ranges(layout.bounds[positions], layout.widths[positions])
        ends, runner = source.history.ends, Runner(self.model._n_jobs)
        values = forecast(self.fitted, source, rows, ends[rows], self.request, runner, self.notes)
        if "series" in self.pipelines:
            write = Writer(layout, self.fitted.traits.parameters if self.request.parameters else ())
            ticks = ends[layout.bounds[positions]] + self.fitted.traits.shift
            parts = np.split(values, np.cumsum(layout.widths[positions])[:-1])
            made = [write(k, t, v.transpose(1, 0, 2)) for k, t, v in zip(positions, ticks, parts)]
            insample = [series[k] for k in positions]
            made = _darts.invert_transformers(insample, made, self.pipelines, positions.tolist())
            shape = (self.request.n, -1, values.shape[2])
            values = np.hstack([s.all_values(copy=False).reshape(shape) for s in made]).swapaxes(
                0, 1
            )
        result = np.full((self.layout.widths[wanted].sum(), *values.shape[1:]), np.nan)
        result[present.repeat(self.layout.widths[wanted])] = values
        return result

    def _retrain(
        self, counter: int, origin: int, wanted: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Refit if it is due. Returns the members that the window's forecast can read."""
        spans, retrain = self.schedule.spans, self.arguments["retrain"]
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
            time, series = self.layout.clock.time(origin), self._cut(first, starts, stops)[0]
            due = retrain(counter=counter, pred_time=time, train_series=series, **others)
        else:
            due = counter % retrain == 0
        if not due and not counter and self.fitted is None:
            raise ValueError(
                "`retrain` is False at the first window, and the model has not been fitted. "
                "Fit it first, or have `retrain` return True there."
            )
        # Transformers are fitted series by series, so a series that has just begun needs a refit.
        newcomers = self.pipelines and not np.array_equal(members, self._transformed)
        if due or newcomers or self.fitted is None:
            self._refit(members, starts, stops, steps, val_length)
        return members if self.pipelines else np.flatnonzero(steps)

    def _refit(
        self,
        members: np.ndarray,
        starts: np.ndarray,
        stops: np.ndarray,
        steps: np.ndarray,
        val_length: int,
    ) -> None:
        train, covariates = self._cut(members, starts, stops), self._others(members, KINDS)
        whole = self._cut(members, 0 * steps, steps) if val_length else None
        if self.pipelines:
            train, whole, covariates = self._transform(train, whole, covariates, fit=True)
            self._transformed = members
        arguments = covariates | self._others(members, ["sample_weight"])
        if whole:
            length = val_length + self.model._input_length(train)
            arguments |= {f"val_{name}": value for name, value in arguments.items()}
            arguments["val_series"] = [series[-length:] for series in whole]
        arguments |= self.arguments["fit_kwargs"] or {}
        rows, verbose = self._rows(members), arguments.pop("verbose", False)
        try:
            model = self.model._for_rows(rows, len(self.known))
            self.fitted = model._learn(train, arguments, verbose, self.notes)
        except TooShortError:
            return
        self.known = np.full(len(self.known), -1)
        self.known[rows] = np.arange(len(rows))

    def _transform(
        self, series: list, other: list | None, covariates: dict[str, Any], fit: bool
    ) -> tuple[list, Any, dict[str, Any]]:
        return transform(self.model, series, other, covariates, self.pipelines, fit)

    def _rows(self, members: np.ndarray) -> np.ndarray:
        return ranges(self.layout.bounds[members], self.layout.widths[members])

    def _others(self, members: np.ndarray, names: Any) -> dict[str, Any]:
        given = {name: self.arguments[name] for name in names}
        return {k: [v[m] for m in members] if isinstance(v, list) else v for k, v in given.items()}

    def _cut(self, members: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> list[TimeSeries]:
        makers: dict[tuple, _darts.SeriesMaker] = {}
        cuts = []
        for k in members:
            item, part, key = self.items[k], slice(starts[k], stops[k]), (self._alike[k], starts[k])
            if key not in makers:
                makers[key] = _darts.SeriesMaker(self._indexes[k][part])
            values = item.all_values(copy=False)[part]
            cuts.append(makers[key](values, item.components, _darts.attributes(item)))
        return cuts


def transform(
    model: Any,
    series: list,
    other: list | None,
    covariates: dict[str, Any],
    pipelines: dict[str, Any],
    fit: bool,
) -> tuple[list, Any, dict[str, Any]]:
    """Apply ``data_transformers``, fitted on ``series`` if asked. Shared covariates stay so."""
    shared = [isinstance(covariates[kind], TimeSeries) for kind in KINDS]
    lists = [[covariates[kind]] if one else covariates[kind] for kind, one in zip(KINDS, shared)]
    reach = model.extreme_lags[5] or 0
    series, other, *lists = _darts.apply_transformers(series, other, *lists, pipelines, reach, fit)
    return series, other, {k: v[0] if one else v for k, v, one in zip(KINDS, lists, shared)}
