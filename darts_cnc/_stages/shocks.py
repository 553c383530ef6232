"""Looking for passing shocks in a sample of a training panel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._linear.batch import known_means
from darts_cnc._panel.calendar import sample_rows
from darts_cnc._panel.dates import YEAR, Dates, Locale
from darts_cnc._panel.events import Events
from darts_cnc._screening.shocks import Shocks
from darts_cnc._stages.training import Training

_LEAST_BLOCKS = 4  # in a year


def find_shocks(training: Training, events: Events | None, seasons: Sequence[int]) -> Shocks:
    """Return the shocks that no covariate explains, nor an event that is to come again.

    Without dates, the longest season stands for the year.
    """
    raw, clock, usable = (
        training.history.raw,
        training.layout.clock,
        np.flatnonzero(training.usable),
    )
    rows, block, year = usable[sample_rows(len(usable))], 1, max(seasons, default=1)
    if (days := clock.mean_step_days) > 0:
        block = max(round(7 / days), 1)
        year = round(YEAR / days / block)
    if year < _LEAST_BLOCKS:
        return Shocks.none()
    count = int(np.median(raw.lengths[rows]))
    firsts = np.full(len(rows), np.sort(raw.ends[rows])[len(rows) // 2] - count)
    shocks = Shocks.of(raw.stretches(rows, firsts, count), block, year)
    if not len(shocks.depths):
        return shocks
    for covariates in training.covariates.values():
        values = covariates.stretches(rows, firsts, count)
        shocks = shocks.unexplained(known_means(np.moveaxis(values, 0, -1)))
    if events:
        dates = Dates(clock, Locale(events=events), firsts[:1], count)
        to_come = np.unique(events.codes[events.days > dates.days[-1]])
        shocks = shocks.unexplained(1.0 * (dates.events(0) == to_come[:, None]))
    return replace(shocks, spans=shocks.spans + firsts[0])
