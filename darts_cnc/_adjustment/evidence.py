"""Screening a sample, before anything is fitted to it."""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.closures import Closures
from darts_cnc._adjustment.link import zero_shares
from darts_cnc._adjustment.sample import Sample
from darts_cnc._screening.screen import Screen
from darts_cnc._screening.shocks import Shocks


def screened(
    sample: Sample, shocks: Shocks, closing: np.ndarray | None, hazard: float | None
) -> Sample:
    """Take the weight off what is no evidence, and let each series start at its launch.

    ``closing`` is `Closures.panel`. Without it and the ``hazard``, the sample stands for the panel.
    """
    context, values = sample.context, sample.counted_values
    exogenous = context.exogenous
    values = Closures.find(values, exogenous, closing).hidden(values, exogenous)
    screen, aside = Screen.of(values, exogenous.steps, shocks, hazard, _usual_zeros(values))
    if not aside.any():
        return replace(sample, screen=screen)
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


def _usual_zeros(values: np.ndarray) -> np.ndarray:
    """Return each series' recent share (n,) of zeros since its first sale.

    Its longest run of them is left out, or an outage would make itself look usual.
    """
    shares, rows = np.zeros(len(values)), np.flatnonzero((values == 0).any(1))
    values, columns = values[rows], np.arange(values.shape[1])
    last_sales = np.maximum.accumulate(np.where(np.nan_to_num(values) != 0, columns, -1), 1)
    waits = (columns - last_sales) * (last_sales >= 0) * (values == 0)
    before_longest = np.take_along_axis(last_sales, waits.argmax(1)[:, None], 1)
    left_out = (last_sales < 0) | ((last_sales == before_longest) & (values == 0))
    shares[rows] = zero_shares(np.where(left_out, np.nan, values))
    return shares
