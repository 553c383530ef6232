"""The default model, as four functions.

    learn_prior   a sample of the panel       → Prior
    fit           a Batch, and the Prior      → Fit
    filter        the Fit, and any histories  → State
    forecast      the Fit, and a State        → Forecast

A fit ends by filtering its own series, so a forecast from their ends needs no history.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from darts_cnc._default.blend import context_windows
from darts_cnc._default.dynamics.interface import State
from darts_cnc._default.dynamics.learning import fit_dynamics, learn_dynamics
from darts_cnc._default.effects.adjustment import Decomposition
from darts_cnc._default.effects.backfitting import Backfitting, WarmStart
from darts_cnc._default.effects.batch import Batch, screened
from darts_cnc._default.effects.cold_start import Donors
from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.link import Point
from darts_cnc._default.errors.fitting import fit_errors, panel_error_model
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.forecast import Forecast
from darts_cnc._default.histories import Histories, Slots
from darts_cnc._default.records import FinalState, Fit, Prior
from darts_cnc._default.search import Candidates, FixedSettings, design_of, searched
from darts_cnc._wrapped.other_model import OtherForecast


def learn_prior(
    sample: Batch, candidates: Candidates, given: FixedSettings, intervals: bool
) -> tuple[Prior, Effects]:
    """Choose the settings, and learn the panel's part of the effects, dynamics and errors.

    The ``candidates`` are fits of a part of the sample, with its last steps held out. The effects
    of the sample's older series are returned too, as they need no second fit.
    """
    settings = searched(candidates, given)
    batch = sample.older()
    effect_settings = settings.effects(candidates.point, batch.context)
    effects, parts = Backfitting(batch, effect_settings).fit(effect_settings)
    data = Decomposition.of(batch, effects, parts, candidates.point)

    design = design_of(batch, settings.seasons)
    trial = candidates.learner(settings) if candidates.can_choose else None
    dynamics = learn_dynamics(data, design, settings.cross_penalty, trial)
    settings = replace(settings, cross_penalty=dynamics.cross_penalty)

    lenders = np.flatnonzero(effects.moving & ~batch.young)
    prior = Prior(
        settings=settings,
        point=candidates.point,
        donors=Donors(effects.take(lenders), batch.tags.take(lenders)),
        rivalry=data.panel_rivalry(),
        screen=batch.screen.take(np.arange(0)),
        dynamics=dynamics,
        error_model=panel_error_model(candidates, settings, dynamics) if intervals else None,
    )
    return prior, effects


def fit(
    batch: Batch, prior: Prior, n_innovations: int, context: int, start: WarmStart | None = None
) -> tuple[Fit, FinalState]:
    """Fit a few whole clusters: screen their values, take out the effects, and model the rest.

    Each series keeps ``n_innovations`` errors for sample paths, and ``context`` values for a blend.
    """
    closing = prior.donors.effects.closures.panel
    batch = screened(batch, prior.screen.shocks, closing, prior.screen.survival)
    data = decomposed(batch, prior, start)
    dynamics = fit_dynamics(data, prior.dynamics, n_innovations)

    if prior.point == "mean":
        point = Point.mean(data.values, dynamics.one_step, batch.screen.patience)
    else:
        point = Point.median(data.values, data.effects.link)
    jumps = dynamics.models.jumps.set_aside(dynamics.models.jump_limits)
    screen = batch.screen.with_jumps(batch.counted_values, *jumps)
    fitted = Fit(
        adjustment=replace(data.adjustment, screen=screen),
        dynamics=dynamics.model,
        ends=batch.ends,
        point=point,
        error_model=fit_errors(dynamics, prior.error_model) if prior.error_model else None,
        shares=prior.blend.shares.take(1 - data.robust) if prior.blend else None,
    )
    return fitted, FinalState.of(data, dynamics.model, context)


def filter(fitted: Fit, histories: Histories, slots: Slots, context: int) -> State:
    """Take the effects out of any histories, and run the filter up to each slot's origin.

    No value from an origin on is read. ``context`` is as in `fit`.
    """
    dynamics = fitted.dynamics
    of_slots = histories.source.rows
    series = np.zeros(len(histories.past), np.int64)
    series[of_slots] = dynamics.var.rows_of(slots.clusters)
    states = []
    order = []
    for rows, past, outages in histories.adjusted(fitted.adjustment, series, dynamics.var, slots):
        wanted = np.flatnonzero(np.isin(of_slots, rows))
        pairs = pd.Index(rows).get_indexer(of_slots[wanted]), slots.origins[wanted]
        filtered, windows = dynamics.filter(series[rows], past, *pairs)
        read = None
        if context:
            read = context_windows(dynamics.filled(series[rows], past), *pairs, context)
        state = State(
            clusters=slots.clusters,
            origins=slots.origins[wanted],
            filtered=filtered,
            windows=windows,
            outages=outages[pairs[0], past.columns(*pairs)],
            negative=slots.negative[wanted],
            present=slots.present[wanted],
            context=read,
        )
        states.append(state)
        order.append(wanted)
    return State.join(states).take(np.argsort(np.concatenate(order)))


def forecast(
    fitted: Fit, state: State, exogenous: Exogenous, other: OtherForecast | None = None
) -> Forecast:
    """Forecast the steps of ``exogenous``: the effects, plus the dynamics' forecast of the rest.

    The result takes that sum back through the link, and blends in any ``other`` model's forecast.
    """
    var = fitted.dynamics.var
    rows = var.rows_of(state.clusters)
    adjustment = fitted.adjustment.take(rows)
    exogenous, beyond = adjustment.inside(exogenous)
    closed = adjustment.effects.closures.closed(exogenous)
    acting = state.present[:, None] & ~closed
    from_rivals = adjustment.from_rivals(exogenous, var.sizes[state.clusters], acting)
    effects = adjustment.effects.total(exogenous) + from_rivals
    return Forecast(
        fit=fitted,
        state=state,
        rows=rows,
        adjustment=adjustment,
        exogenous=exogenous,
        effects=effects,
        from_rivals=from_rivals,
        beyond=beyond,
        closed=closed,
        adjusted=fitted.dynamics.forecast(state, exogenous.count, effects),
        other=other,
    )


def decomposed(batch: Batch, prior: Prior, start: WarmStart | None) -> Decomposition:
    """Fit the effects of a screened batch, under the panel's."""
    settings = prior.settings.effects(prior.point, batch.context)
    effects, parts = prior.donors.fit(batch, settings, start)
    return Decomposition.of(batch, effects, parts, prior.point).completed(prior.rivalry)
