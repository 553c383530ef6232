"""Screening a sample, before anything is fitted to it."""

from dataclasses import replace
from functools import partial

import numpy as np

from darts_cnc._adjustment.closures import Closures
from darts_cnc._adjustment.effects import terms_for
from darts_cnc._adjustment.link import zero_shares
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.table import TableTerm, cell_sums, laid_out
from darts_cnc._adjustment.term import FitContext
from darts_cnc._screening.screen import Screen
from darts_cnc._screening.shocks import Shocks
from darts_cnc._screening.strays import occasions
from darts_cnc._screening.survival import Survival


def screened(
    sample: Sample, shocks: Shocks, closing: np.ndarray | None, survival: Survival | None
) -> Sample:
    """Take the weight off what is no evidence, and let each series start at its launch.

    ``closing`` is `Closures.panel`. Without it and the ``survival`` of outages, the sample stands
    for the panel.
    """
    context, values = sample.context, sample.counted_values
    exogenous = context.exogenous
    values = Closures.find(values, exogenous, closing).hidden(values, exogenous)
    recurs = partial(_recurs, ~np.isnan(values), context)
    panel, zeros = (shocks, survival), _usual_zeros(values)
    screen, aside = Screen.of(values, exogenous.steps, panel, recurs, zeros)
    screen = screen.with_inputs(exogenous.covariates, exogenous.ticks)
    exogenous = replace(
        exogenous, covariates=screen.believed(exogenous.covariates, exogenous.ticks)
    )
    context = replace(context, exogenous=exogenous)
    if not aside.any():
        return replace(sample, context=context, screen=screen)
    launched = exogenous.ticks >= screen.launches[:, None]
    lengths = np.minimum(sample.lengths, launched.sum(1))
    return replace(
        sample,
        screen=screen,
        lengths=lengths,
        values=np.where(launched, sample.values, np.nan),
        context=replace(context, weights=context.weights * (launched & ~aside)),
        kept_rows=sample.kept_rows & (launched.cumsum(1) > -sample.lags[0]),
    )


def _recurs(known: np.ndarray, context: FitContext, marked: np.ndarray) -> np.ndarray:
    """Say in which series most marked steps (n, T) lie in cells of a season that are mostly marked.

    That must hold in odd and in even periods alike, so one occasion is not enough.
    """
    found, rows = np.zeros(len(marked), bool), np.flatnonzero(occasions(marked) > 1)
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
    shares, rows = np.zeros(len(values)), np.flatnonzero((values == 0).any(1))
    values, columns = values[rows], np.arange(values.shape[1])
    last_sales = np.maximum.accumulate(np.where(np.abs(values) > 0, columns, -1), 1)
    waits = (columns - last_sales) * (last_sales >= 0) * (values == 0)
    before_longest = np.take_along_axis(last_sales, waits.argmax(1)[:, None], 1)
    left_out = (last_sales < 0) | ((last_sales == before_longest) & (values == 0))
    shares[rows] = zero_shares(np.where(left_out, np.nan, values))
    return shares
