"""The `TimeSeries` that the model of a blend sees."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._panel.covariates import PAST
from darts_cnc._stages import deep, pretrained
from darts_cnc._stages.exogenous import Source
from darts_cnc._stages.objectives import takes_standardised
from darts_cnc._stages.traits import Traits

# Frozen: an objective for counts is trained on standardised values with this mean and deviation.
_COUNTS = 100.0, 10.0
_ORIGIN = 1 << 20  # its place on an integer index


@dataclass(frozen=True)
class Feed:
    """It lays series and their covariates before one model."""

    model: ForecastingModel
    source: Source
    usual: dict[str, np.ndarray]  # by each kind of covariates that it reads: what fills a gap

    def to_model(self, values: np.ndarray) -> np.ndarray:
        if self._takes_any:
            return values
        return np.maximum(np.rint(_COUNTS[0] + _COUNTS[1] * values), 1)

    def from_model(self, values: np.ndarray) -> np.ndarray:
        return values if self._takes_any else (values - _COUNTS[0]) / _COUNTS[1]

    def series(self, values: np.ndarray, origin: int, after: int = 0) -> TimeSeries:
        """Build a series from values (components, steps), which end so long ``after`` an origin."""
        return self._built(values, origin, after, _names(len(values)))

    def covariates(
        self, slots: np.ndarray, origins: np.ndarray, back: np.ndarray, ahead: int
    ) -> dict[str, list[TimeSeries]]:
        """Build the covariates of series that reach ``back`` from their origins.

        Past covariates are held from the origin on, whatever is known of them.
        """
        traits = Traits.of(self.model)
        found: dict[str, list[TimeSeries]] = {}
        for kind, usual in self.usual.items():
            given, (low, high) = self.source.covariates[kind], traits.reach(kind) or (0, 0)
            after, found[kind] = ahead + max(high, 0) + 1, []
            for row, origin, count in zip(self.source.rows[slots], origins, back - min(low, 0)):
                values = given.stretches(row[None], (origin - count)[None], count + after)[0]
                if kind == PAST:
                    values[:, count:] = values[:, count - 1, None]
                values = np.where(np.isnan(values), usual[:, None], values)
                found[kind].append(self._built(values, origin, after, pd.Index(given.names)))
        return found

    @property
    def _takes_any(self) -> bool:
        return pretrained.is_pretrained(self.model) or takes_standardised(self.model)

    def _built(self, values: np.ndarray, origin: int, after: int, names: pd.Index) -> TimeSeries:
        """Build a series. Only encoders need its dates, which may lie out of range."""
        count = values.shape[1]
        if self.model.add_encoders:
            index = self.source.clock.index(int(origin) + after - count, count)
        else:
            index = pd.RangeIndex(_ORIGIN + after - count, _ORIGIN + after)
        values = np.ascontiguousarray(values.T, deep.input_dtype(self.model))
        return TimeSeries(index, values, components=names, copy=False)


def _names(width: int) -> pd.Index:
    return pd.Index([f"adjusted_{k}" for k in range(width)])
