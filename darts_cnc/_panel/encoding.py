"""Darts' ``add_encoders``, as covariates of a panel."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from darts import TimeSeries
from darts.dataprocessing.encoders import SequentialEncoder

from darts_cnc._panel.clock import Clock, grid_of
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.series import read_series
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
    given: dict[str, tuple[int, int]]  # Darts encodes the span of any covariates that are given.

    def encoder(self, clock: Clock) -> SequentialEncoder:
        """Return a fitted encoder."""
        names = "input_chunk_length output_chunk_length takes_past_covariates "
        names += "takes_future_covariates lags_past_covariates lags_future_covariates"
        settings = dict(zip(names.split(), self.settings))
        encoder = SequentialEncoder(copy.deepcopy(self.add_encoders), **settings)
        if not encoder.encoding_available:
            raise ValueError(
                "`add_encoders` makes covariates that the cluster model does not take. "
                "Set `lags_past_covariates` or `lags_future_covariates` to match."
            )
        given = {kind: _blank(clock, *span) for kind, span in self.given.items()}
        encoder.encode_train(_blank(clock, self.start, self.end), **given)
        return encoder

    def covariates(
        self, clock: Clock, starts: np.ndarray, ends: np.ndarray, n: int = 0
    ) -> dict[str, Covariates]:
        """Encode the times of series with these spans, and of n steps from their ends."""
        encoder = self.encoder(clock)
        distinct, grid = np.unique(grid_of(ends), return_inverse=True)
        results = [
            self._encode(encoder, clock, starts[grid == k].min(), ends[grid == k].max(), n)
            for k in range(len(distinct))
        ]
        found = {}
        for kind, by_lane in zip(KINDS, zip(*results)):
            first = by_lane[0]
            if first is not None:
                columns = first.width * grid[:, None] + np.arange(first.width)
                found[kind] = Covariates(
                    read_series(by_lane, clock)[1], columns, list(first.components)
                )
        return found

    def _encode(
        self, encoder: SequentialEncoder, clock: Clock, start: int, end: int, n: int
    ) -> list[TimeSeries | None]:
        """Return the encodings of each kind of covariates."""
        window = sum(length or 0 for length in self.settings[:2])
        margin = window + max(map(abs, [0, *(self.settings[4] or ()), *(self.settings[5] or ())]))
        start -= window * bool(n)
        given = {kind: _blank(clock, start - margin, end + n + margin) for kind in self.given}
        encode = partial(encoder.encode_train_inference, n) if n else encoder.encode_train
        both = encode(_blank(clock, start, end), **given)
        return [
            one[list(names)] if len(names) else None
            for one, names in zip(both, (encoder.past_components, encoder.future_components))
        ]


def _blank(clock: Clock, start: int, end: int) -> TimeSeries:
    return TimeSeries(clock.index(start, end - start), np.zeros(end - start), copy=False)


def with_encodings(
    given: dict[str, Covariates], encoded: dict[str, Covariates]
) -> dict[str, Covariates]:
    both = {kind: given[kind].beside(encoded[kind]) for kind in given.keys() & encoded.keys()}
    return given | encoded | both
