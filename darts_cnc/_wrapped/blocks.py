"""The `TimeSeries` that a wrapped model sees: a group of series side by side, without gaps."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, TypeAlias

import numpy as np
import pandas as pd
from darts import TimeSeries
from scipy.stats import mode

from darts_cnc._driver.training import Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.records import Floats, Ints
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import Covariates

# The arguments of a Darts model's ``fit`` that are series, by name.
FitSeries: TypeAlias = dict[str, TimeSeries | list[TimeSeries]]


@dataclass(frozen=True)
class Block:
    """How one group of series is laid before its model."""

    names: Annotated[list[str], "members"]
    mean: Annotated[Floats, "members"]
    scale: Annotated[Floats, "members"]
    dtype: str
    # By kind, the model's column for each covariate (member, component). Equal ones share one.
    columns: dict[str, Annotated[Ints, "members width"]]

    @staticmethod
    def of(
        training: Training, rows: np.ndarray, traits: Traits, scaled: bool, dtype: str
    ) -> "Block":
        end = training.history.ends[rows].max()
        return Block(
            [training.identity.label(row) for row in rows],
            training.history.scalar.mean[rows] if scaled else np.zeros(len(rows)),
            training.history.scalar.scale[rows] if scaled else np.ones(len(rows)),
            dtype,
            {
                kind: _distinct_columns(covariates, rows, end)
                for kind, covariates in training.covariates.items()
                if kind in traits.covariates
            },
        )

    def target(self, clock: Clock, values: np.ndarray, end: int) -> TimeSeries:
        """Build the scaled target from values (members, steps) in the series' own units."""
        return self._series(clock, (values.T - self.mean) / self.scale, end, self.names)

    def covariates(
        self,
        kind: str,
        clock: Clock,
        given: Covariates,
        rows: np.ndarray,
        ticks: range,
        *,
        categorical: Collection[str] = (),
    ) -> TimeSeries:
        """Build the cluster's covariates.

        Those that were equal in training enter as their mean, as least squares has it. Of codes
        there is no mean, and the commonest one counts.
        """
        sources = given.columns[rows]
        names = self.copies(kind, given.names)
        blocks = []
        for column, name in enumerate(names):
            distinct, counts = np.unique(sources[self.columns[kind] == column], return_counts=True)
            values = given.panel.at(distinct, np.arange(ticks.start, ticks.stop)[:, None])
            if name in categorical and len(distinct) > 1:
                blocks.append(mode(values.repeat(counts, 1), axis=1).mode)
            else:
                blocks.append(values @ (counts / counts.sum()))
        return self._series(clock, np.column_stack(blocks), ticks.stop, list(names))

    def copies(self, kind: str, components: list[str]) -> dict[str, str]:
        """Map the name of each of the model's columns to the component of which it is a copy."""
        columns = self.columns[kind]
        found = {}
        for column in range(columns.max() + 1):
            members, which = np.nonzero(columns == column)
            name = component = components[which[0]]
            if len(members) < len(columns):
                name = f"{name}_{members[0]}"
                while name in components or name in found:
                    name += "_"
            found[name] = component
        return found

    def fit_arguments(
        self, training: Training, rows: np.ndarray, traits: Traits, lists: bool
    ) -> FitSeries:
        """Build the series, covariates and weights for ``fit``.

        Members that overlap in time form one block; a model that takes no ``lists`` gets the
        longest. Weights of zero hide the steps outside each member's own span.
        """
        history = training.history
        clock = training.layout.clock
        first, last = (ticks[rows] for ticks in training.row_span(traits))
        back, forth = traits.window_lengths
        spans = _overlaps(history.starts[rows], history.ends[rows])
        if not lists:
            spans = [max(spans, key=lambda span: span[1] - span[0])]
        ragged = np.ptp(first) > 0 or np.ptp(last) > 0
        found: dict[str, list[TimeSeries]] = {}
        for start, end in spans:
            inside = (history.starts[rows] >= start) & (history.ends[rows] <= end)
            latest = last[inside].max()
            latest -= (latest - training.sampling.anchor) % training.sampling.stride
            start = first[inside].min() - back
            end = latest + forth
            if end - start < back + forth:
                continue
            values = history.windows(rows, np.full(len(rows), end), end - start)
            block = {"series": self.target(clock, values, end)}
            for kind in self.columns:
                low, high = traits.reach(kind) or (0, 0)
                reach = range(start + min(back + low, 0), max(latest + high + 1, end))
                block[kind] = self.covariates(kind, clock, training.covariates[kind], rows, reach)
            if traits.weighted and (ragged or training.weights is not None):
                ticks = np.arange(start, end)[:, None]
                weights = 1.0 * ((ticks >= first + traits.shift) & (ticks < last + forth))
                if training.weights is not None:
                    weights *= training.weights.at(rows, ticks)
                block["sample_weight"] = self._series(clock, weights, end, self.names)
            for name, series in block.items():
                found.setdefault(name, []).append(series)
        return {name: items if len(items) > 1 else items[0] for name, items in found.items()}

    def validation_arguments(
        self, validation: Training, rows: np.ndarray, traits: Traits
    ) -> FitSeries:
        arguments = self.fit_arguments(validation, rows, traits, lists=True)
        return {f"val_{name}": value for name, value in arguments.items()}

    def _series(self, clock: Clock, values: np.ndarray, end: int, names: list[str]) -> TimeSeries:
        index = clock.index(end - len(values), len(values))
        values = np.ascontiguousarray(values, self.dtype)
        return TimeSeries(index, values, components=pd.Index(names), copy=False)


def _distinct_columns(covariates: Covariates, rows: np.ndarray, end: int) -> np.ndarray:
    """Number the covariates (member, component) by their values before ``end``."""
    sources = covariates.columns[rows]
    panel = covariates.panel
    seen: dict[tuple, int] = {}
    columns = np.empty_like(sources)
    for (member, component), source in np.ndenumerate(sources):
        start = panel.starts[source]
        values = panel.values[panel.bounds[source] : panel.bounds[source + 1]][
            : max(end - start, 0)
        ]
        key = (component, start, values.tobytes())
        columns[member, component] = seen.setdefault(key, len(seen))
    return columns


def _overlaps(starts: np.ndarray, ends: np.ndarray) -> list[tuple[int, int]]:
    """Return the unbroken stretches of time that these spans cover."""
    merged: list[tuple[int, int]] = []
    for start, end in sorted(zip(starts.tolist(), ends.tolist())):
        if merged and start < merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged
