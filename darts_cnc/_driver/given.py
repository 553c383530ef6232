"""The panel that a forecast is asked for, matched with the one that was fitted."""

import numpy as np

from darts_cnc._driver.stage import FittedPanel, GivenPanel
from darts_cnc._numerics.arrays import ranges
from darts_cnc._panel.covariates import KINDS, GivenCovariates, read_covariates
from darts_cnc._panel.panel import History, Panel, Tail
from darts_cnc._panel.series import Layout, SeriesLike, read_series
from darts_cnc._runtime.call import Caveats


def read_given(
    fitted: FittedPanel,
    series: SeriesLike | None,
    covariates: GivenCovariates,
    caveats: Caveats,
    known: np.ndarray | None = None,
) -> GivenPanel:
    """Return the given series, or else the training panel. ``known`` skips recognising them."""
    arrays = None if series is None else read_series(series, fitted.layout.clock)
    return given_panel(fitted, arrays, covariates, caveats, known)


def given_panel(
    fitted: FittedPanel,
    series: tuple[Layout, Panel] | None,
    covariates: GivenCovariates,
    caveats: Caveats,
    known: np.ndarray | None = None,
) -> GivenPanel:
    """Do the same for series that have been read on the fit's clock."""
    history: History | Tail
    panel = None
    if series is not None:
        layout, panel = series
        fitted.bounds.note_outside(panel, layout, caveats)
        if known is None:
            known = fitted.identity.match(layout, panel, caveats)
        history = History.of(panel, fitted.scalar.take(known))
    elif fitted.tail is not None:
        layout = fitted.layout
        history = fitted.tail
        known = np.arange(len(fitted.labels))
    else:
        raise ValueError(
            "Input `series` must be provided: the model was saved with `clean=True`, and so "
            "without the end of its training series."
        )
    found = {}
    for kind in KINDS:
        given = covariates.get(kind)
        kept = fitted.tail_covariates.get(kind)
        names = fitted.covariate_names.get(kind)
        if names and given is not None:
            gaps = caveats if fitted.traits.takes_gaps else None
            found[kind] = read_covariates(given, (layout, panel), kind, gaps, names)
        elif names and kept is not None and (series is None or fitted.layout.single):
            found[kind] = kept if series is None else kept.take(np.zeros(len(known), np.int64))
        else:
            fitted.check_covariates(kind, given is not None)
    return GivenPanel(layout, known, history, found)


class Roster:
    """Where the training series sit in the given panel, which may hold several copies of it.

    A *team* is one cluster in one copy.
    """

    def __init__(self, fitted: FittedPanel, known: np.ndarray) -> None:
        self.clusters = fitted.clusters
        n = len(fitted.labels)
        order = np.argsort(known, kind="stable")
        copies = np.empty(len(known), np.int64)
        copies[order] = np.arange(len(known)) - np.searchsorted(known[order], known[order])
        copies[known < 0] = 0
        self.n_copies = copies.max() + 1
        self.rows = np.full((self.n_copies, n + 1), -1)  # New series land in the spare column.
        self.rows[copies, known] = np.arange(len(known))
        self.teams = fitted.labels[known] * self.n_copies + copies
        copy, absent = np.nonzero(self.rows[:, self.clusters.order] < 0)
        self.broken = fitted.labels[self.clusters.order[absent]] * self.n_copies + copy

        sizes = self.clusters.sizes
        self.ranks = np.zeros(n, np.int64)
        self.ranks[self.clusters.order] = ranges(0 * sizes, sizes)

    def complete(self, rows: np.ndarray) -> np.ndarray:
        return ~np.isin(self.teams[rows], self.broken)

    def members(self, teams: np.ndarray) -> np.ndarray:
        """Return the members' rows in the given panel, with -1 for one that is absent."""
        clusters, copies = np.divmod(teams, self.n_copies)
        return self.rows[
            copies.repeat(self.clusters.sizes[clusters]), self.clusters.members(clusters)
        ]
