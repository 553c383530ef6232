"""The training data of a few whole clusters, as the default model takes it."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.term import FitContext
from darts_cnc._adjustment.year import young_below
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._panel.tags import Tags
from darts_cnc._screening.screen import Screen


@dataclass(frozen=True)
class Sample:
    """It holds n series, cluster after cluster. Column ``T - 1`` is each series' own last step."""

    lags: np.ndarray  # (p,) negative offsets from a forecast's origin
    ahead: np.ndarray  # (H,) the offsets of one output chunk
    ends: np.ndarray  # (n,) the panel's clock one step after each series' end
    lengths: np.ndarray  # (n,)
    values: np.ndarray  # (n, T) NaN in gaps and padding
    context: FitContext
    kept_rows: np.ndarray  # (n, T) the origins that are whole, and that the sampling keeps
    tags: Tags  # of the young series at least
    screen: Screen
    held_out: int = 0  # the last steps, from which no fit may learn

    @property
    def known(self) -> int:
        """Return the count of columns from which a fit may learn."""
        return self.values.shape[1] - self.held_out

    @property
    def counted_values(self) -> np.ndarray:
        """Return the values, with NaN where their weight is zero."""
        return np.where(self.context.weights > 0, self.values, np.nan)

    @property
    def young(self) -> np.ndarray:
        """Return a mask (n,) of the series that are so short that they need a cold start."""
        return self.lengths < young_below(self.context.dates.clock, self.context.length)

    def older(self) -> "Sample":
        """Drop the young series, unless all are young."""
        young = self.young
        return self.take(~young) if young.any() and not young.all() else self

    def take(self, chosen: np.ndarray, alone: bool = False) -> "Sample":
        """Keep the series of a mask, in their clusters or else each ``alone``."""
        context, rows = self.context, np.flatnonzero(chosen)
        sizes = np.add.reduceat(chosen.astype(np.int64), bounds_of(context.sizes)[:-1])
        last = np.s_[rows, -(count := self.lengths[rows].max()) :]
        context = replace(
            context,
            exogenous=context.exogenous.take(rows, count),
            weights=context.weights[last],
            sizes=np.ones(len(rows), np.int64) if alone else sizes[sizes > 0],
        )
        return replace(
            self,
            ends=self.ends[rows],
            lengths=self.lengths[rows],
            values=self.values[last],
            context=context,
            kept_rows=self.kept_rows[last],
            tags=self.tags.take(rows),
            screen=self.screen.take(rows),
        )

    def batch(self, missing: np.ndarray, values: np.ndarray) -> Batch:
        """Weigh the rows of a regression on lags, each by the share of its targets that it has."""
        weights = rows = self.context.weights * ~missing
        if self.ahead[-1]:
            rows = np.mean([np.roll(weights, -h, 1) for h in self.ahead], axis=0)
        return Batch(
            lags=self.lags,
            ahead=self.ahead,
            sizes=self.context.sizes,
            ends=self.ends,
            lengths=self.lengths,
            values=values,
            weights=at_most_one(weights),
            row_weights=at_most_one(rows * self.kept_rows),
        )


def at_most_one(weights: np.ndarray) -> np.ndarray:
    """Divide each row by its largest weight."""
    largest = weights.max(1, keepdims=True)
    return weights if (largest == 1).all() else weights / np.maximum(largest, 1e-300)
