"""Darts' ``add_encoders``, as covariates of a panel."""

import copy
from dataclasses import dataclass

import numpy as np
from darts import TimeSeries
from darts.dataprocessing.encoders import SequentialEncoder

from darts_cnc._panel.clock import Clock, lanes
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.layout import read
from darts_cnc._runtime.call import Options


@dataclass(frozen=True)
class Encoding:
    """``add_encoders``, run once on the panel's whole span and shared by all its series.

    Only settings are kept. Any transformer is fitted again on the training span when needed.
    """

    add_encoders: Options
    settings: tuple  # as Darts' models hand them to their encoders
    start: int
    end: int

    def encoder(self) -> SequentialEncoder:
        """Unfitted."""
        names = "input_chunk_length output_chunk_length takes_past_covariates "
        names += "takes_future_covariates lags_past_covariates lags_future_covariates"
        settings = dict(zip(names.split(), self.settings))
        return SequentialEncoder(copy.deepcopy(self.add_encoders), **settings)

    def covariates(
        self, clock: Clock, starts: np.ndarray, ends: np.ndarray, n: int = 0
    ) -> dict[str, Covariates]:
        """Encodings for series with these spans, and for forecasts of n steps from their ends."""
        encoder = self.encoder()
        if not encoder.encoding_available:
            raise ValueError(
                "`add_encoders` makes covariates that the cluster model does not take. "
                "Set `lags_past_covariates` or `lags_future_covariates` to match."
            )
        encoder.encode_train(_blank(clock, self.start, self.end))
        results, (distinct, lane) = [], np.unique(lanes(ends), return_inverse=True)
        for k in range(len(distinct)):
            start, end = starts[lane == k].min(), ends[lane == k].max()
            if n:
                blank = _blank(clock, start - sum(length or 0 for length in self.settings[:2]), end)
                results.append(encoder.encode_train_inference(n, blank))
            else:
                results.append(encoder.encode_train(_blank(clock, start, end)))
        found = {}
        for kind, by_lane in zip(KINDS, zip(*results)):
            if (first := by_lane[0]) is not None:
                columns = first.width * lane[:, None] + np.arange(first.width)
                found[kind] = Covariates(read(by_lane, clock)[1], columns, list(first.components))
        return found


def _blank(clock: Clock, start: int, end: int) -> TimeSeries:
    return TimeSeries(clock.index(start, end - start), np.zeros(end - start), copy=False)


def with_encodings(
    given: dict[str, Covariates], encoded: dict[str, Covariates]
) -> dict[str, Covariates]:
    both = {kind: given[kind].beside(encoded[kind]) for kind in given.keys() & encoded.keys()}
    return given | encoded | both
