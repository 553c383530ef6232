"""From a panel to the arrays that the default estimator takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.sample import Sample, at_most_one
from darts_cnc._adjustment.term import FitContext
from darts_cnc._adjustment.year import young_below
from darts_cnc._panel.attributes import read_tags
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags
from darts_cnc._runtime.memory import check_room
from darts_cnc._screening.screen import Screen
from darts_cnc._stages.exogenous import ExogenousReader, Source
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.training import Training

_BYTES_PER_INPUT = 72  # at each step of each series. Peaks of 40 to 70 were measured.


@dataclass(frozen=True)
class Sampler:
    """It turns histories into samples."""

    reading: ExogenousReader
    lags: np.ndarray
    ahead: np.ndarray
    length: int  # of a typical history in the whole panel

    def of(
        self, raw: Panel, source: Source, sizes: np.ndarray, tags: Tags, least: int = 0
    ) -> Sample:
        """Return a sample of at least ``least`` columns, in which all values count alike."""
        count = max(raw.lengths.max(), least, 1)
        values = raw.stretches(np.arange(len(raw)), raw.ends - count, count)
        left, steps = np.arange(count, 0, -1), self.reading.read(source, raw.ends - count, count)
        return Sample(
            lags=self.lags,
            ahead=self.ahead,
            ends=raw.ends,
            lengths=raw.lengths,
            values=values,
            context=FitContext(steps, 1.0 * ~np.isnan(values), sizes, self.length),
            kept_rows=(left <= raw.lengths[:, None] + self.lags[0]) & (left > self.ahead[-1]),
            tags=tags,
            screen=Screen.none(len(raw)),
        )


@dataclass(frozen=True)
class Samples:
    """It cuts the training data into samples of whole clusters."""

    training: Training
    clusters: Clusters
    sampler: Sampler

    def of(
        self, which: np.ndarray, most_steps: int | None = None, all_tags: bool = False
    ) -> Sample:
        training, rows = self.training, self.clusters.members(which)
        layout, raw = training.layout, training.history.raw
        ends = raw.ends[rows]
        starts = raw.starts[rows] if most_steps is None else ends - most_steps
        raw = raw.cut(rows, starts, ends)
        young = raw.lengths < young_below(layout.clock, self.sampler.length)
        young |= raw.values.take(raw.bounds[:-1], mode="clip") == 0  # It may have a late launch.
        tags, sizes = read_tags(layout, rows, young | all_tags), self.clusters.sizes[which]
        sample = self.sampler.of(raw, Source(layout.clock, training.covariates, rows), sizes, tags)

        kept, weights = sampled(training, rows, sample.kept_rows), sample.context.weights
        if training.weights is not None:
            weights *= training.weights.cut(rows, starts, ends).padded(np.arange(len(rows)), 0.0)
        if training.sampling.most is not None:
            weights *= np.arange(kept.shape[1]) >= kept.argmax(1)[:, None] + sample.lags[0]
        context = replace(sample.context, weights=at_most_one(weights))
        return replace(sample, context=context, kept_rows=kept)

    def check_room(
        self, runs: Sequence[np.ndarray], most_steps: float = np.inf, at_once: int = 1
    ) -> None:
        """Refuse covariates that leave no room to fit so many of these runs of clusters at once."""
        if not (inputs := self.sampler.reading.n_columns):
            return
        lengths = (self.training.history.raw.lengths[self.clusters.members(run)] for run in runs)
        cells = sorted(len(one) * (min(one.max(), most_steps) + inputs) for one in lengths)
        check_room(
            _BYTES_PER_INPUT * inputs * float(sum(cells[-at_once:])),
            f"Covariates that give {inputs:,} inputs",
            "Pass fewer covariates or categories, give them fewer lags, or raise `n_clusters`.",
        )


def sampled(training: Training, rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return a mask (rows, T) of the whole rows that the sampling keeps."""
    sampling = training.sampling
    if sampling.stride > 1:
        ticks = training.history.ends[rows, None] + np.arange(-whole.shape[1], 0)
        whole = whole & ((ticks - sampling.anchor) % sampling.stride == 0)
    if sampling.most is not None:
        whole = whole & (np.cumsum(whole[:, ::-1], 1)[:, ::-1] <= sampling.most)
    return whole
