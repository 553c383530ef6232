"""From a panel to the arrays that the default estimator takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._estimator.sample import Sample, at_most_one
from darts_cnc._estimator.term import Design, Steps
from darts_cnc._estimator.year import young_below
from darts_cnc._panel.attributes import read_tags
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.dates import Dates, Locale
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits

PAST, FUTURE = KINDS
_RECENT_STEPS = 8


@dataclass(frozen=True)
class Reading:
    """How dates and covariates become the `Steps` of the effects."""

    locale: Locale
    offsets: dict[str, np.ndarray]  # by kind of covariates, from the step on which they act
    memory: int  # steps over which a future covariate may linger; 0 if it may not

    @staticmethod
    def of(
        locale: Locale, traits: Traits, lags: Mapping[str, np.ndarray], clock: Clock
    ) -> "Reading":
        """Darts counts ``lags`` from the origin, and lets each act on every step of the chunk."""
        ahead = traits.shift + np.arange(traits.chunk or 1)
        recent = np.arange(-min(traits.lookback, _RECENT_STEPS), 0) - traits.shift
        implied = {PAST: recent, FUTURE: np.zeros(1, np.int64)}
        offsets = {kind: np.unique(one[:, None] - ahead) for kind, one in lags.items()}
        offsets |= {kind: implied[kind] for kind in traits.implied}
        lingers = FUTURE in traits.implied and clock.step_days < 1
        # A fit keeps no older covariates than the lags need.
        memory = min(round(1 / clock.step_days), traits.lookback) if lingers else 0
        return Reading(locale, offsets, memory)

    def of_kinds(self, covariates: Mapping[str, Covariates]) -> "Reading":
        kinds = (kind for kind in KINDS if kind in covariates and kind in self.offsets)
        offsets = {kind: self.offsets[kind] for kind in kinds}
        return Reading(self.locale, offsets, self.memory * (FUTURE in offsets))

    def steps(
        self,
        source: "Source",
        firsts: np.ndarray,
        count: int,
        last_seen: Mapping[str, int] | None = None,
    ) -> Steps:
        """``count`` steps from each of ``firsts``. No covariate is read more than ``last_seen``
        steps after the first.
        """
        inputs, current, unseen = [np.empty((len(firsts), 0, count))], [], [np.empty((0, count))]
        for kind, offsets in self.offsets.items():
            found, wanted = source.covariates[kind], offsets[:, None] + np.arange(count)
            seen = wanted if last_seen is None else np.minimum(wanted, last_seen[kind])
            values = found.stretches(source.rows, firsts + seen.min(), np.ptp(seen) + 1)
            values = values if len(seen) == 1 and seen is wanted else values[..., seen - seen.min()]
            inputs.append(values.reshape(len(firsts), -1, count))
            current += [kind == FUTURE and offset == 0 for offset in offsets] * len(found.names)
            unseen += [wanted - seen] * len(found.names)
        n_lingering = 0
        if self.memory:
            found, back = source.covariates[FUTURE], self.memory
            inputs.append(
                _fading_mean(found.stretches(source.rows, firsts - back, back + count), back)
            )
            unseen.append(np.zeros((n_lingering := len(found.names), count)))
        dates, since = Dates(source.clock, self.locale, firsts, count), np.concatenate(unseen)
        return Steps(
            dates=dates,
            covariates=np.concatenate(inputs, 1),
            current=np.array(current + [False] * n_lingering, bool),
            lingering=np.arange(len(since)) >= len(current),
            unseen=since if since.any() else None,
        )


def _fading_mean(values: np.ndarray, back: int) -> np.ndarray:
    """Of the known ones among the steps before each, from column ``back`` on."""
    weights, known = np.arange(1.0, back + 1), ~np.isnan(values)
    sums, totals = (
        sliding_window_view(x[..., :-1], back, -1) @ weights
        for x in (np.nan_to_num(values), 1.0 * known)
    )
    return sums / np.where(totals > 0, totals, np.nan)


@dataclass(frozen=True)
class Source:
    """Some rows of a panel, with what is known of them in advance."""

    clock: Clock
    covariates: Mapping[str, Covariates]
    rows: np.ndarray


@dataclass(frozen=True)
class Sampler:
    """Turns histories into samples."""

    reading: Reading
    lags: np.ndarray
    ahead: np.ndarray
    length: int  # of a typical history in the whole panel

    def of(
        self, raw: Panel, source: Source, sizes: np.ndarray, tags: Tags, least: int = 0
    ) -> Sample:
        """With every row and value counted alike, and at least ``least`` columns."""
        count = max(raw.lengths.max(), least, 1)
        values = raw.stretches(np.arange(len(raw)), raw.ends - count, count)
        left, steps = np.arange(count, 0, -1), self.reading.steps(source, raw.ends - count, count)
        return Sample(
            lags=self.lags,
            ahead=self.ahead,
            ends=raw.ends,
            lengths=raw.lengths,
            values=values,
            design=Design(steps, 1.0 * ~np.isnan(values), sizes, self.length),
            kept_rows=(left <= raw.lengths[:, None] + self.lags[0]) & (left > self.ahead[-1]),
            tags=tags,
        )


@dataclass(frozen=True)
class Samples:
    """Cuts the training data into samples of whole clusters."""

    training: Training
    clusters: Clusters
    sampler: Sampler

    @property
    def n_inputs(self) -> int:
        given, offsets = self.training.covariates, self.sampler.reading.offsets
        return sum(len(one) * len(given[kind].names) for kind, one in offsets.items())

    def of(
        self, which: np.ndarray, most_steps: int | None = None, all_tags: bool = False
    ) -> Sample:
        training, rows = self.training, self.clusters.members(which)
        layout, raw = training.layout, training.history.raw
        ends = raw.ends[rows]
        starts = raw.starts[rows] if most_steps is None else ends - most_steps
        raw = raw.cut(rows, starts, ends)
        young = raw.lengths < young_below(layout.clock, self.sampler.length)
        tags, sizes = read_tags(layout, rows, young | all_tags), self.clusters.sizes[which]
        sample = self.sampler.of(raw, Source(layout.clock, training.covariates, rows), sizes, tags)

        kept, weights = sampled(training, rows, sample.kept_rows), sample.design.weights
        if training.weights is not None:
            weights *= training.weights.cut(rows, starts, ends).padded(np.arange(len(rows)), 0.0)
        if training.sampling.most is not None:
            weights *= np.arange(kept.shape[1]) >= kept.argmax(1)[:, None] + sample.lags[0]
        design = replace(sample.design, weights=at_most_one(weights))
        return replace(sample, design=design, kept_rows=kept)


def sampled(training: Training, rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Those of the whole rows (rows, T) that the sampling keeps."""
    sampling = training.sampling
    if sampling.stride > 1:
        ticks = training.history.ends[rows, None] + np.arange(-whole.shape[1], 0)
        whole = whole & ((ticks - sampling.anchor) % sampling.stride == 0)
    if sampling.most is not None:
        whole = whole & (np.cumsum(whole[:, ::-1], 1)[:, ::-1] <= sampling.most)
    return whole
