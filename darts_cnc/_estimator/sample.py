"""The training data of a few whole clusters, as the estimator takes it."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.term import Design
from darts_cnc._estimator.year import young_below
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._panel.history import History
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags


@dataclass(frozen=True)
class Sample:
    """n series, cluster after cluster. Column ``T - 1`` is each series' own last step."""

    lags: np.ndarray
    ahead: np.ndarray
    ends: np.ndarray  # (n,)
    lengths: np.ndarray  # (n,)
    values: np.ndarray  # (n, T) NaN in gaps and padding
    design: Design
    kept_rows: np.ndarray  # (n, T) the origins that are whole, and that the sampling keeps
    tags: Tags  # of the young series at least

    @property
    def young(self) -> np.ndarray:
        """(n,) which series have so little history that they borrow most."""
        return self.lengths < young_below(self.design.steps.dates.clock, self.design.length)

    def older(self) -> "Sample":
        """Without the young series, unless all are."""
        young = self.young
        return self.take(~young) if young.any() and not young.all() else self

    def take(self, chosen: np.ndarray, alone: bool = False) -> "Sample":
        """The series that the mask has chosen, in their clusters or else each ``alone``."""
        design, rows = self.design, np.flatnonzero(chosen)
        sizes = np.add.reduceat(chosen.astype(np.int64), bounds_of(design.sizes)[:-1])
        last = np.s_[rows, -(count := self.lengths[rows].max()) :]
        design = replace(
            design,
            steps=design.steps.take(rows, count),
            weights=design.weights[last],
            sizes=np.ones(len(rows), np.int64) if alone else sizes[sizes > 0],
        )
        return replace(
            self,
            ends=self.ends[rows],
            lengths=self.lengths[rows],
            values=self.values[last],
            design=design,
            kept_rows=self.kept_rows[last],
            tags=self.tags.take(rows),
        )

    def without_last(self, steps: int) -> "Sample":
        """The last steps keep their place, but teach the effects nothing."""
        weights = self.design.weights.copy()
        weights[:, max(weights.shape[1] - steps, 0) :] = 0
        return replace(self, design=replace(self.design, weights=weights))

    def batch(self, rest: np.ndarray, filled: np.ndarray) -> Batch:
        """Of the rest (n, T). A row counts by the share of its targets that are there."""
        weights = rows = self.design.weights * ~np.isnan(rest)
        if self.ahead[-1]:
            rows = np.mean([np.roll(weights, -h, 1) for h in self.ahead], axis=0)
        return Batch(
            lags=self.lags,
            ahead=self.ahead,
            sizes=self.design.sizes,
            ends=self.ends,
            lengths=self.lengths,
            values=filled,
            weights=at_most_one(weights),
            row_weights=at_most_one(rows * self.kept_rows),
        )


def history_of(
    padded: np.ndarray, lengths: np.ndarray, ends: np.ndarray, filler: ScalarAR
) -> History:
    inside = np.arange(padded.shape[1]) >= padded.shape[1] - lengths[:, None]
    return History.of(Panel(padded[inside], bounds_of(lengths), ends), filler)


def at_most_one(weights: np.ndarray) -> np.ndarray:
    largest = weights.max(1, keepdims=True)
    return weights if (largest == 1).all() else weights / np.maximum(largest, 1e-300)
