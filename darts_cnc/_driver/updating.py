"""Updates and a backtest's refits, which keep the clusters and the prior of an earlier fit.

The clusters and the prior change slowly, and cost the most. Each series' own effects, level and
lags are fitted anew, starting from those that it had.
"""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._driver.fitting import Driver, InMemory, Measured
from darts_cnc._driver.preparing import FitInput, Plan, prepare
from darts_cnc._driver.stage import MOST_CHANGE, FittedPanel, Vintage
from darts_cnc._driver.training import Training
from darts_cnc._numerics.clustering import Clustering, joined_labels
from darts_cnc._numerics.compiling import interruptible
from darts_cnc._panel.calendar import YEAR
from darts_cnc._panel.clock import Time
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.panel import typical_length
from darts_cnc._runtime.call import Call, Caveats, first_few

_LEAST_KEPT = 0.5  # of the history. With less, the old tuning would not suit.


def update(
    plan: Plan, given: FitInput, last: FittedPanel, known: np.ndarray, call: Call
) -> FittedPanel:
    """Refit. ``known`` is each series' row in the last fit, or -1."""
    _check(given, last, known)
    plan = replace(plan, clustering=Clustering(plan.clustering.name or "metis"))
    clock = given.layout.clock
    now = Vintage.of(clock, given.panel.starts, given.panel.ends)
    vintage = last.vintage or Vintage.of(clock, last.starts, last.identity.ends)
    vintage = vintage._replace(added=vintage.added + int((known < 0).sum()))
    with interruptible():
        backend = InMemory(prepare(plan, given, call, last.covariate_names))
        if last.stage.has_lasting_prior:
            stage = plan.cluster.updating(backend, last.stage, last.places(known))
            plan = replace(plan, cluster=stage)
        driver = Driver(plan, backend)
        local = driver.fit_local(effects=bool(backend.usable[known < 0].any()))
        (fitted,) = driver.fit_clusters(_labels(driver, local, last, known))
    reason = vintage.outdated(now, len(known), clock)
    if reason:
        call.caveats.say(f"A fresh `fit` is due: {reason}.")
    return replace(fitted, local=local.fit, vintage=vintage)


def _labels(driver: Driver, local: Measured, last: FittedPanel, known: np.ndarray) -> np.ndarray:
    """Keep the last fit's labels, and give each new series that of the nearest cluster."""
    labels = last.labels[known]
    new = known < 0
    if not new.any() or len(last.clusters.sizes) == 1:  # Then -1 has found the one label.
        return labels
    if np.bincount(last.labels).max() == 1:  # Each series has a model of its own.
        labels[new] = last.labels.max() + 1 + np.arange(new.sum())
        return labels
    order = driver.backend.order
    labels[order] = joined_labels(driver.points(local), np.where(new, -1, labels)[order])
    return labels


def _check(given: FitInput, last: FittedPanel, known: np.ndarray) -> None:
    rows, counts = np.unique(known[known >= 0], return_counts=True)
    if not len(rows):
        raise ValueError("None of these series was in the last fit. Use `fit` for another panel.")
    twice = np.flatnonzero(np.isin(known, rows[counts > 1]))
    if len(twice):
        raise ValueError(f"A series is there twice: {first_few(twice, given.layout.describe)}.")
    for kind in KINDS:
        last.check_covariates(kind, given.covariates.get(kind) is not None)
    lengths = (last.identity.ends - last.starts)[known[known >= 0]]
    new = typical_length(given.panel.lengths[known >= 0])
    old = typical_length(lengths)
    if new < _LEAST_KEPT * old:
        raise ValueError(
            f"`update` needs the whole history, and not only what is new. A typical series has "
            f"{new} steps, where it had {old}. To start again from so few, use `fit`."
        )


_LEAST_VALUES = 10_000  # What is chosen on fewer is too unsteady to last.


@dataclass
class _Sharing:
    """The refits that share one prior."""

    kind: tuple  # what their panels must agree in
    origin: Time  # of the first
    length: int  # of a typical history then
    last: FittedPanel | None = None
    quarter: float = 0  # of the last, since the first


@dataclass
class Refits:
    """What the refits of one backtest share.

    The clusters and a lasting prior stay until the history has moved on by a third. They come from
    an earlier window, and so never from a later value. What changes slowly of each series, such as
    its shape of the year, is fitted once a quarter.
    """

    caveats: Caveats  # of the backtest, which warns once for all
    points_only: bool
    may_share: bool
    _sharing: _Sharing | None = None

    def planned(self, plan: Plan, training: Training) -> tuple[Plan, np.ndarray | None]:
        """Return the plan for the next refit, with the labels to keep, if any."""
        stage = plan.cluster.for_panel(InMemory(training))
        if self.points_only:
            stage = stage.for_points_only()
        clock = training.layout.clock
        length = typical_length(training.history.raw.lengths)
        yearly = length * clock.mean_step_days > YEAR
        series = training.identity.keys, training.usable.tobytes()
        kind = plan.lags, stage.prior_depends_on, yearly, series
        origin = int(training.history.ends.max())
        sharing = self._sharing
        if sharing and sharing.last and kind == sharing.kind and not plan.add_encoders:
            last = sharing.last
            moved = origin - clock.ticks([sharing.origin])[0]
            if 0 <= moved <= MOST_CHANGE * sharing.length:
                quarter = moved * clock.mean_step_days // (YEAR / 4)
                places = last.places(np.arange(len(last.labels)))
                stage = stage.continuing(last.stage, places, recent=quarter == sharing.quarter)
                sharing.quarter = quarter
                return replace(plan, cluster=stage), last.labels
        self._sharing = _Sharing(kind, clock.time(origin), length)
        return replace(plan, cluster=stage), None

    def note(self, fitted: FittedPanel) -> None:
        enough = (fitted.identity.ends - fitted.starts).sum() >= _LEAST_VALUES
        if self._sharing and self.may_share and enough and fitted.stage.has_lasting_prior:
            self._sharing.last = fitted
