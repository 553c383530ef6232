"""Cutting a panel into batches of whole clusters, and picking those that stand for it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._default.dynamics.replay import GOLDEN
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.effects.term import FitContext
from darts_cnc._default.exogenous import ExogenousReader
from darts_cnc._default.screening.screen import Screen
from darts_cnc._driver.stage import Clusters
from darts_cnc._driver.training import Training
from darts_cnc._numerics.arrays import at_most_one
from darts_cnc._panel.calendar import young_below
from darts_cnc._panel.covariates import ExogenousSource
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags, read_tags
from darts_cnc._runtime.memory import check_room


class SampleSize(NamedTuple):
    most_series: int
    most_values: int
    least_clusters: int


# These limit the work, and each sample lies within the next. They serve to choose the settings,
# the shares of a blend, and the panel's priors.
SEARCH_SAMPLE = SampleSize(150, 50_000, 1)
BLEND_SAMPLE = SampleSize(300, 120_000, 2)
PRIOR_SAMPLE = SampleSize(1000, 120_000, 4)

TRIAL_SAMPLE = SampleSize(200, 100_000, 2)  # to judge clusters by leads
USUAL_INPUTS = 16  # With more from covariates, a value counts for that much more.


def tuning_steps(lengths: np.ndarray) -> int:
    """Return how many last steps a sample keeps, so that one long series does not pad all."""
    return int(max(4 * np.median(lengths), 8 * PRIOR_SAMPLE.most_values // len(lengths)))


def sample_of(sizes: np.ndarray, values: np.ndarray, seed: int, size: SampleSize) -> np.ndarray:
    """Pick clusters, given each one's count of series and of values.

    They lie evenly over the labels. METIS numbers like clusters alike, so each kind has a share.
    """
    filled = np.flatnonzero(sizes)
    order = filled[np.argsort((filled * GOLDEN + np.random.default_rng(seed).random()) % 1)]
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    small = (cells < size.most_values) | (np.arange(len(order)) < size.least_clusters)
    return np.sort(order[(series < size.most_series) & small])


_BYTES_PER_INPUT = 72  # at each step of each series. Peaks of 40 to 70 were measured.


@dataclass(frozen=True)
class Batcher:
    """It turns histories into batches."""

    reader: ExogenousReader
    lags: np.ndarray
    ahead: np.ndarray
    length: int  # of a typical history in the whole panel

    def of_histories(
        self, raw: Panel, source: ExogenousSource, sizes: np.ndarray, tags: Tags, least: int = 0
    ) -> Batch:
        """Return a batch of at least ``least`` columns, in which all values count alike."""
        count = max(raw.lengths.max(), least, 1)
        values = raw.stretches(np.arange(len(raw)), raw.ends - count, count)
        exogenous = self.reader.read(source, raw.ends - count, count)
        left = np.arange(count, 0, -1)
        return Batch(
            lags=self.lags,
            ahead=self.ahead,
            ends=raw.ends,
            lengths=raw.lengths,
            values=values,
            context=FitContext(exogenous, 1.0 * ~np.isnan(values), sizes, self.length),
            kept_rows=(left <= raw.lengths[:, None] + self.lags[0]) & (left > self.ahead[-1]),
            tags=tags,
            screen=Screen.none(len(raw)),
        )

    def of_clusters(
        self,
        training: Training,
        clusters: Clusters,
        most_steps: int | None = None,
        all_tags: bool = False,
    ) -> Batch:
        """Return the last ``most_steps`` of these clusters, with the weights of the training data.

        Reading tags is slow, so only young series get theirs, unless ``all_tags`` are wanted.
        """
        rows = clusters.order
        whole = training.history.raw
        ends = whole.ends[rows]
        starts = whole.starts[rows] if most_steps is None else ends - most_steps
        raw = whole.cut(rows, starts, ends)
        young = raw.lengths < young_below(training.layout.clock, self.length)
        young |= raw.values.take(raw.bounds[:-1], mode="clip") == 0  # It may have a late launch.
        tags = read_tags(training.layout, rows, young | all_tags)
        source = ExogenousSource(training.layout.clock, training.covariates, rows)
        batch = self.of_histories(raw, source, clusters.sizes, tags)
        kept = sampled(training, rows, batch.kept_rows)
        weights = batch.context.weights
        if training.weights is not None:
            weights *= training.weights.cut(rows, starts, ends).padded(np.arange(len(rows)), 0.0)
        if training.sampling.most is not None:
            weights *= np.arange(kept.shape[1]) >= kept.argmax(1)[:, None] + batch.lags[0]
        context = replace(batch.context, weights=at_most_one(weights))
        return replace(batch, context=context, kept_rows=kept)

    def check_room(self, lengths: Iterable[np.ndarray], at_once: int = 1) -> None:
        """Refuse covariates that leave no room for so many batches of series of these lengths."""
        inputs = self.reader.n_columns
        if not inputs:
            return
        cells = sorted(len(one) * (one.max() + inputs) for one in lengths)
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
