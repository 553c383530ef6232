"""The default's choice between clusters of like series, and clusters of those that lead each other.

Series borrow shapes from those that they resemble, and read the lags of those that lead them. One
partition has to serve both, so held-out error chooses. Finding leaders is quadratic in the number
of series, so a large panel is cut into *blocks* of neighbouring clusters, and one chooses for all.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._clustering.labels import compact
from darts_cnc._clustering.leaders import led_labels, missed_share
from darts_cnc._default.partners import Partnered
from darts_cnc._linear.ragged import bounds_of, groups
from darts_cnc._panel.history import History
from darts_cnc._panel.panel import typical_length
from darts_cnc._pipeline.plan import Plan
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.threads import one_thread
from darts_cnc._selection.holdout import SHORTEST, HoldOut
from darts_cnc._selection.subsets import SampleSize
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Training

# These limit the work: the series of a panel that is one block, those of a block in a larger panel,
# the values of any block, and the steps and the lags at which leaders are sought.
_WHOLE, _BLOCK, _BLOCK_VALUES, _MOST_STEPS, _NEAREST_LAGS = 4000, 500, 10_000_000, 8192, 3
_TRIAL = SampleSize(200, 100_000, 2)
# Partners must take 0.5% off the absolute error to count as help, which is 1% of its square.
_WORTH_A_TRIAL = 0.01  # `missed_share`
# Clusters of this many times the size are tried too, with so many steps for each coefficient.
_LARGER, _STEPS_PER_COEFFICIENT = 3, 10


def blocks_of(labels: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return each series' block. Like clusters have neighbouring labels, and so share one."""
    n, sizes, most = len(labels), np.bincount(labels), _BLOCK_VALUES // typical_length(lengths)
    count = 1 if n <= min(_WHOLE, most) else -(-n // max(min(_BLOCK, most), 2 * sizes.max()))
    return np.unique(bounds_of(sizes)[:-1] * count // n, return_inverse=True)[1][labels]


def regrouped(plan: Plan, training: Training, labels: np.ndarray) -> np.ndarray:
    """Return the labels as they are, or those of clusters by leads."""
    blocks, order = blocks_of(labels, training.history.raw.lengths), training.order
    middle = order[blocks[order] == blocks.max() // 2]
    if (factor := chosen(plan, training, middle, labels[middle])) is None:
        return labels
    wish = Regrouping(labels, blocks, factor)
    return compact(wish.apply(plan, training.history, order, training.call.runner))


class Regrouping(NamedTuple):
    """The clusters of like series, which are to become clusters by leads."""

    labels: np.ndarray
    blocks: np.ndarray
    factor: int  # by which the clusters grow

    def take(self, rows: np.ndarray) -> "Regrouping":
        return Regrouping(self.labels[rows], self.blocks[rows], self.factor)

    def apply(self, plan: Plan, history: History, order: np.ndarray, runner: Runner) -> np.ndarray:
        """Return the new labels. Those of a block lie within the range of its old ones."""
        found, blocks = self.labels.copy(), [order[one] for one in groups(self.blocks[order])]

        def regroup(rows: np.ndarray) -> None:
            block = _Block.of(plan, history, rows, self.labels[rows])
            found[rows] = self.labels[rows].min() + block.by_leads(self.factor)

        with one_thread():
            runner.threads(regroup, zip(blocks), len(blocks))
        return found


def chosen(plan: Plan, training: Training, rows: np.ndarray, labels: np.ndarray) -> int | None:
    """Choose for the rows of one block.

    Return the factor by which clusters by leads are larger, or None to keep the ``labels``.
    """
    assert isinstance(stage := plan.cluster, ShrinkageStage) and stage.length
    block = _Block.of(plan, training.history, rows, labels)
    size = len(rows) / max(block.count // _LARGER, 1)
    affordable = stage.length >= _STEPS_PER_COEFFICIENT * size * len(plan.lags)
    largest = _LARGER if affordable and plan.clustering.n_clusters is None else 1
    with one_thread():
        return _trial(stage, training, block, largest) if block.is_worth_a_trial() else None


@dataclass(frozen=True)
class _Block:
    rows: np.ndarray
    labels: np.ndarray  # by likeness, from 0 up to ``count``
    count: int
    innovations: np.ndarray  # (rows, T) up to their typical end
    held_out: int  # steps of those. It is 0 if the history is too short to choose by.
    lags: np.ndarray

    @staticmethod
    def of(plan: Plan, history: History, rows: np.ndarray, labels: np.ndarray) -> "_Block":
        assert isinstance(plan.cluster, ShrinkageStage)
        lengths, back, labels = history.raw.lengths[rows], -plan.lags[0], compact(labels)
        steps = int(np.clip(typical_length(lengths) - back, 2, _MOST_STEPS))
        ends = np.full(len(rows), np.sort(history.ends[rows])[len(rows) // 2])
        holdout = HoldOut.of(lengths, back, plan.cluster.ahead, 1)
        held_out = holdout.length if holdout and holdout.length > SHORTEST else 0
        lags = np.array(plan.lags[-_NEAREST_LAGS:]) - plan.traits.shift
        innovations = history.innovations(rows, ends, steps)
        return _Block(rows, labels, labels.max() + 1, innovations, held_out, lags)

    def take(self, kept: np.ndarray) -> "_Block":
        """Keep a mask of the series. Neighbouring clusters are joined, to keep their size."""
        count, labels = max(round(self.count * kept.mean()), 1), compact(self.labels[kept])
        labels, own = labels * count // (labels.max() + 1), self.innovations[kept]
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


def _trial(stage: ShrinkageStage, training: Training, block: _Block, largest: int) -> int | None:
    """Compare the partitions on the same series, which are some of the widest clusters by leads."""
    widest = block.by_leads(largest)
    kept = np.isin(widest, stage.sample(training, block.clusters(widest, training.usable), _TRIAL))
    block, widest = block.take(kept), widest[kept]

    def tried(labels: np.ndarray) -> Partnered:
        return stage.partnered(training, block.clusters(labels, training.usable))

    found = {1: tried(widest if largest == 1 else block.by_leads(1))}
    if not found[1].helps:
        return None
    if largest > 1:
        found[largest] = tried(widest)
    best = min(found, key=lambda factor: found[factor].loss)
    return best if found[best].loss < tried(block.labels).loss else None
