"""The training data of a few whole clusters, and what of it is evidence."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from darts_cnc._default.effects.effects import Closures, terms_for
from darts_cnc._default.effects.link import zero_shares
from darts_cnc._default.effects.table import TableTerm, cell_sums, laid_out
from darts_cnc._default.effects.term import FitContext
from darts_cnc._default.screening.jumps import Survival
from darts_cnc._default.screening.odd_values import occasions
from darts_cnc._default.screening.screen import Screen
from darts_cnc._default.screening.shocks import Shocks
from darts_cnc._numerics.arrays import at_most_one, bounds_of
from darts_cnc._numerics.regression import LagBatch
from darts_cnc._panel.calendar import young_below
from darts_cnc._panel.tags import Tags


@dataclass(frozen=True)
class Batch:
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

    def older(self) -> "Batch":
        """Drop the young series, unless all are young."""
        young = self.young
        return self.take(~young) if young.any() and not young.all() else self

    def take(self, chosen: np.ndarray, alone: bool = False) -> "Batch":
        """Keep the series of a mask, in their clusters or else each ``alone``."""
        context = self.context
        rows = np.flatnonzero(chosen)
        sizes = np.add.reduceat(chosen.astype(np.int64), bounds_of(context.sizes)[:-1])
        count = self.lengths[rows].max()
        last = np.s_[rows, -count:]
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

    def lagged(self, missing: np.ndarray, values: np.ndarray) -> LagBatch:
        """Weigh the rows of a regression on lags, each by the share of its targets that it has."""
        weights = rows = self.context.weights * ~missing
        if self.ahead[-1]:
            rows = np.mean([np.roll(weights, -h, 1) for h in self.ahead], axis=0)
        return LagBatch(
            lags=self.lags,
            ahead=self.ahead,
            sizes=self.context.sizes,
            ends=self.ends,
            lengths=self.lengths,
            values=values,
            weights=at_most_one(weights),
            row_weights=at_most_one(rows * self.kept_rows),
        )


def screened(
    batch: Batch, shocks: Shocks, closing: np.ndarray | None, survival: Survival | None
) -> Batch:
    """Take the weight off what is no evidence, and let each series start at its launch.

    ``closing`` is `Closures.panel`. Without it and the ``survival`` of outages, the sample stands
    for the panel.
    """
    context = batch.context
    values = batch.counted_values
    exogenous = context.exogenous
    values = Closures.find(values, exogenous, closing).hidden(values, exogenous)
    recurs = partial(_recurs, ~np.isnan(values), context)
    panel = (shocks, survival)
    zeros = _usual_zeros(values)
    screen, aside = Screen.of(values, exogenous.steps, panel, recurs, zeros)
    screen = screen.with_inputs(exogenous.covariates, exogenous.ticks)
    exogenous = replace(
        exogenous, covariates=screen.believed(exogenous.covariates, exogenous.ticks)
    )
    context = replace(context, exogenous=exogenous)
    if not aside.any():
        return replace(batch, context=context, screen=screen)
    launched = exogenous.ticks >= screen.launches[:, None]
    lengths = np.minimum(batch.lengths, launched.sum(1))
    return replace(
        batch,
        screen=screen,
        lengths=lengths,
        values=np.where(launched, batch.values, np.nan),
        context=replace(context, weights=context.weights * (launched & ~aside)),
        kept_rows=batch.kept_rows & (launched.cumsum(1) > -batch.lags[0]),
    )


def _recurs(known: np.ndarray, context: FitContext, marked: np.ndarray) -> np.ndarray:
    """Say in which series most marked steps (n, T) lie in cells of a season that are mostly marked.

    That must hold in odd and in even periods alike, so one occasion is not enough.
    """
    found = np.zeros(len(marked), bool)
    rows = np.flatnonzero(occasions(marked) > 1)
    if not len(rows):
        return found
    dates = context.dates.take(rows, marked.shape[1])
    for term in terms_for(context):
        if isinstance(term, TableTerm):
            cells = laid_out(term.cells(dates), dates)
            marks, counts = cell_sums(cells, 1.0 * marked[rows], 1.0 * known[rows])
            usual = (2 * marks > counts).all(0)
            found[rows] |= 2 * (marks.sum(0) * usual).sum(1) > marked[rows].sum(1)
    return found


def _usual_zeros(values: np.ndarray) -> np.ndarray:
    """Return each series' recent share (n,) of zeros since its first sale.

    Its longest run of them is left out, or an outage would make itself look usual.
    """
    shares = np.zeros(len(values))
    rows = np.flatnonzero((values == 0).any(1))
    values, columns = values[rows], np.arange(values.shape[1])
    last_sales = np.maximum.accumulate(np.where(np.abs(values) > 0, columns, -1), 1)
    waits = (columns - last_sales) * (last_sales >= 0) * (values == 0)
    before_longest = np.take_along_axis(last_sales, waits.argmax(1)[:, None], 1)
    left_out = (last_sales < 0) | ((last_sales == before_longest) & (values == 0))
    shares[rows] = zero_shares(np.where(left_out, np.nan, values))
    return shares
