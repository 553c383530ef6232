"""The default's choice between clusters of like series, and clusters of those that lead each other.

Series borrow shapes from those that they resemble, and read the lags of those that lead them. One
partition has to serve both, so held-out error chooses. Finding leaders is quadratic in the number
of series, so a large panel is cut into *blocks* of neighbouring clusters, and one chooses for all.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from darts_cnc._default.dynamics.learning import Partnered
from darts_cnc._driver.holdout import SHORTEST, HoldOut
from darts_cnc._driver.stage import Clusters
from darts_cnc._driver.training import Backend, Training
from darts_cnc._numerics.arrays import bounds_of, groups
from darts_cnc._numerics.clustering import compact
from darts_cnc._numerics.leaders import led_labels, missed_share
from darts_cnc._panel.panel import History, typical_length
from darts_cnc._runtime.threads import one_thread

# These limit the work: the series of a panel that is one block, those of a block in a larger panel,
# the values of any block, and the steps and the lags at which leaders are sought.
_WHOLE = 4000
_BLOCK = 500
_BLOCK_VALUES = 10_000_000
_MOST_STEPS = 8192
_NEAREST_LAGS = 3
# Partners must take 0.5% off the absolute error to count as help, which is 1% of its square.
_WORTH_A_TRIAL = 0.01  # `missed_share`
# Clusters of this many times the size are tried too, with so many steps for each coefficient.
_LARGER = 3
_STEPS_PER_COEFFICIENT = 10


def blocks_of(labels: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each series' block. Like clusters have neighbouring labels, and so share one."""
    n = len(labels)
    sizes = np.bincount(labels)
    most = _BLOCK_VALUES // typical_length(lengths)
    count = 1 if n <= min(_WHOLE, most) else -(-n // max(min(_BLOCK, most), 2 * sizes.max()))
    return np.unique(bounds_of(sizes)[:-1] * count // n, return_inverse=True)[1][labels]


class Leads(NamedTuple):
    """Where leaders are sought."""

    lags: list[int]
    ahead: np.ndarray  # (H,) the offsets of one output chunk
    length: int  # of a typical history in the whole panel
    may_grow: bool  # whether clusters may become larger


class Judge(Protocol):
    """The model that says which partition forecasts better."""

    def trial_sample(self, training: Training, clusters: Clusters) -> np.ndarray:
        """Pick the clusters on which to compare."""

    def partnered(self, training: Training, clusters: Clusters) -> Partnered:
        """Try cross terms in all these clusters."""


def regrouped(backend: Backend, labels: np.ndarray, leads: Leads, judge: Judge) -> np.ndarray:
    """Return the labels as they are, or those of clusters by leads."""
    blocks = blocks_of(labels, backend.lengths)
    middle = backend.order[blocks[backend.order] == blocks.max() // 2]
    factor = backend.on_rows(partial(_chosen, leads, judge, labels[middle]), middle)
    if factor is None:
        return labels
    found = labels.copy()
    task = partial(_by_leads, leads, factor)
    for rows, own in backend.map(task, "Clusters by leads", blocks, labels):
        found[rows] = own
    return compact(found)


def _chosen(
    leads: Leads,
    judge: Judge,
    labels: np.ndarray,
    training: Training,
    rows: np.ndarray,
) -> int | None:
    """Choose for the rows of one block.

    Return the factor by which clusters by leads are larger, or None to keep the ``labels``.
    """
    block = _Block.of(leads, training.history, rows, labels)
    size = len(rows) / max(block.count // _LARGER, 1)
    affordable = leads.length >= _STEPS_PER_COEFFICIENT * size * len(leads.lags)
    largest = _LARGER if affordable and leads.may_grow else 1
    with one_thread():
        if not (training.usable[rows].any() and block.is_worth_a_trial()):
            return None
        return _trial(judge, training, block, largest)


def _by_leads(
    leads: Leads, factor: int, training: Training, blocks: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return the new labels. Those of a block lie within the range of its old ones."""
    found = labels.copy()
    members = [training.order[one] for one in groups(blocks[training.order])]

    def regroup(rows: np.ndarray) -> None:
        block = _Block.of(leads, training.history, rows, labels[rows])
        found[rows] = labels[rows].min() + block.by_leads(factor)

    with one_thread():
        training.call.runner.threads(regroup, zip(members), len(members))
    return found


@dataclass(frozen=True)
class _Block:
    rows: np.ndarray
    labels: np.ndarray  # by likeness, from 0 up to ``count``
    count: int
    innovations: np.ndarray  # (rows, T) up to their typical end
    held_out: int  # steps of those. It is 0 if the history is too short to choose by.
    lags: np.ndarray

    @staticmethod
    def of(leads: Leads, history: History, rows: np.ndarray, labels: np.ndarray) -> "_Block":
        lengths = history.raw.lengths[rows]
        back = -leads.lags[0]
        labels = compact(labels)
        steps = int(np.clip(typical_length(lengths) - back, 2, _MOST_STEPS))
        ends = np.full(len(rows), np.sort(history.ends[rows])[len(rows) // 2])
        holdout = HoldOut.of(lengths, back, leads.ahead, 1)
        held_out = holdout.length if holdout and holdout.length > SHORTEST else 0
        lags = np.array(leads.lags[-_NEAREST_LAGS:]) - leads.ahead[0]
        innovations = history.innovations(rows, ends, steps)
        return _Block(rows, labels, labels.max() + 1, innovations, held_out, lags)

    def take(self, kept: np.ndarray) -> "_Block":
        """Keep a mask of the series. Neighbouring clusters are joined, to keep their size."""
        count = max(round(self.count * kept.mean()), 1)
        labels = compact(self.labels[kept])
        labels = labels * count // (labels.max() + 1)
        own = self.innovations[kept]
        return replace(self, rows=self.rows[kept], labels=labels, count=count, innovations=own)

    def is_worth_a_trial(self) -> bool:
        if not self.held_out:
            return False
        return missed_share(self.innovations, self.labels, self.lags) > _WORTH_A_TRIAL

    def by_leads(self, factor: int) -> np.ndarray:
        """Cluster without the held-out steps, or chance correlations there would win the trial."""
        known = self.innovations[:, : self.innovations.shape[1] - self.held_out]
        return led_labels(known, self.labels, max(self.count // factor, 1), self.lags)

    def clusters(self, labels: np.ndarray, usable: np.ndarray) -> Clusters:
        found = Clusters.of(labels, usable[self.rows])
        return Clusters(self.rows[found.order], found.sizes)


def _trial(judge: Judge, training: Training, block: _Block, largest: int) -> int | None:
    """Compare the partitions on the same series, which are some of the widest clusters by leads."""
    widest = block.by_leads(largest)
    kept = np.isin(widest, judge.trial_sample(training, block.clusters(widest, training.usable)))
    block = block.take(kept)
    widest = widest[kept]

    def judged(labels: np.ndarray) -> Partnered:
        return judge.partnered(training, block.clusters(labels, training.usable))

    found = {1: judged(widest if largest == 1 else block.by_leads(1))}
    if not found[1].helps:
        return None
    if largest > 1:
        found[largest] = judged(widest)
    best = min(found, key=lambda factor: found[factor].loss)
    return best if found[best].loss < judged(block.labels).loss else None
