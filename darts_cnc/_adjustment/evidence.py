"""Screening a sample, before anything is fitted to it."""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.closures import Closures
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
    screen, aside = Screen.of(values, exogenous.steps, shocks, hazard)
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
