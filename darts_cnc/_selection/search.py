"""Choosing the year and the link by the held-out loss.

The search starts from the square root and the whole calendar. These changes are tried in turn:

    without the year    where the history holds one
    the logarithm       unless the series are negative
    the identity        where the logarithm has clearly lost, as the root lies between the two
    without a calendar  where partners explain much, as effects of each series can blur a lead
"""

from dataclasses import replace
from functools import cache

import numpy as np

from darts_cnc._adjustment.effects import calendar_for
from darts_cnc._default.partners import PENALTIES, Partnered, partnered
from darts_cnc._panel.dates import YEAR
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.settings import FixedSettings, Settings

# These were measured on the benchmarks' development windows.
_MARGIN = 0.01  # the share of the loss that another link must gain
_YEAR_MARGIN = 0.2  # the same for dropping a year that was seen once, per unit of roughness above 1
_LED = 0.25  # the share of the loss from which on partners explain much


def searched(candidates: Candidates, given: FixedSettings) -> Settings:
    """Return the settings, with a choice for each that is not given."""
    best = _usual_settings(candidates, given)
    if not candidates.can_choose:
        return best
    loss = cache(candidates.loss)

    def gain(other: Settings) -> float:
        return 1 - loss(other) / (loss(best) + 1e-300)

    if given.calendar is None and "year" in best.calendar:
        no_year = replace(best, calendar=tuple(one for one in best.calendar if one != "year"))
        best = no_year if gain(no_year) > _year_margin(candidates, best) else best
    if not (given.log or (candidates.sample.values < 0).any(1).all()):
        logarithm, identity = replace(best, power=0.0), replace(best, power=1.0)
        if given.log is None and gain(logarithm) > _MARGIN:
            best = logarithm
        elif gain(logarithm) < -_MARGIN and gain(identity) > _MARGIN:
            best = identity
    if given.calendar is None and best.calendar and given.cross_penalty != np.inf:
        dated, plain = _partnered(candidates, best), replace(best, calendar=())
        if (
            dated.loss < (1 - _LED) * dated.alone
            and _partnered(candidates, plain).loss <= dated.loss
        ):
            best = plain
    return best


def tried_partners(candidates: Candidates, given: FixedSettings) -> Partnered:
    """Return how well the clusters forecast with their members' lags. Partitions compare by it."""
    if candidates.holdout is None:
        return Partnered(np.inf, np.inf, np.inf, False)
    return _partnered(candidates, _usual_settings(candidates, given))


def _partnered(candidates: Candidates, settings: Settings) -> Partnered:
    """Try one cross penalty. Lighter ones cost more, and rank the candidates alike."""
    return partnered(candidates.learner(settings).models, PENALTIES[:1])


def _usual_settings(candidates: Candidates, given: FixedSettings) -> Settings:
    return Settings(
        power=0.0 if given.log else 0.5,
        seasons=tuple(given.seasons or ()),
        calendar=calendar_for(candidates.sample.context, given.calendar),
        inertia=given.inertia is not False,
        cross_penalty=given.cross_penalty,
    )


def _year_margin(candidates: Candidates, settings: Settings) -> float:
    """Return the share of the loss that must be gained without the year. It may be negative.

    The fewer years lie before it, the less a hold-out says. What a noisy panel shows of its year is
    then likely a season, and what a smooth one shows is likely its wandering. Steps within a day
    are smooth whatever the year does, so they count by their share of a day.
    """
    context = candidates.sample.context
    years = context.days * (1 - candidates.sample.held_out / context.length) / YEAR
    share = min(context.dates.step_days, 1) * min(2 / years, 1)
    return _YEAR_MARGIN * share * (candidates.learner(settings).roughness - 1)
