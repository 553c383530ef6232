"""What stage 2 clusters: one point for each series."""

import numpy as np

from darts_cnc._driver.training import Training
from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.features import (
    LAGS,
    Feature,
    Features,
    group_means,
    intraclass_correlation,
    lag_feature,
    signal_points,
)
from darts_cnc._numerics.graph import unit_length
from darts_cnc._panel.calendar import young_below
from darts_cnc._panel.panel import typical_length
from darts_cnc._panel.series import Layout
from darts_cnc._panel.tags import read_tags

_RESIDUAL_STEPS = 512  # a limit on work


_LAG_WEIGHT = 2.0  # A series has the most to borrow in its lags, as they are measured worst.


def feature_points(
    effects: Features, coefs: np.ndarray, lengths: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return the points to cluster, of the rows in this ``order``.

    If no effect stands out, they are the lags, as in the paper.
    """
    coefs = coefs[order]
    lengths = lengths[order]
    effects = {name: Feature(*(part[order] for part in one)) for name, one in effects.items()}
    if not effects:
        return coefs
    screened = effects[LAGS]
    lags = lag_feature(coefs, lengths)
    rows = np.flatnonzero(~np.isnan(screened.values[:, 0]))
    lags.values[rows] = screened.values[rows]
    lags.noise[rows] = screened.noise[rows]
    shapes = {name: one for name, one in effects.items() if name != LAGS}
    if not shapes or not (signal := signal_points(shapes)).size:
        return lags.values
    return np.hstack([signal, _LAG_WEIGHT * signal_points({LAGS: lags})])


def placed(
    features: np.ndarray, layout: Layout, lengths: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Move young series' `feature_points` toward the older ones with their most telling tag."""
    lengths = lengths[order]
    limit = young_below(layout.clock, typical_length(lengths))
    young = np.flatnonzero(lengths < limit)
    older = np.flatnonzero(lengths >= limit)
    tags = read_tags(layout, order[young])
    if not tags.names:
        return features
    known = unit_length(features[older])
    moved = unit_length(features)
    groupings = list(read_tags(layout, order[older]).groupings(tags))
    strengths = [intraclass_correlation(groups, known) for groups, _ in groupings]
    if not any(strengths):
        return features
    groups, theirs = groupings[np.argmax(strengths)]
    pulls = group_means(known, groups, moved[young], theirs) - moved[young]
    moved[young] += pulls * (1 - (1 - max(strengths)) * lengths[young, None] / limit)
    return moved


def recent_residuals(training: Training, rows: np.ndarray) -> np.ndarray:
    """Return these series' last one-step errors, in columns by time modulo their count."""
    history = training.history
    back = -history.scalar.lags[0]
    ends = history.ends[rows]
    steps = int(np.clip(typical_length(history.raw.lengths) - back, 2, _RESIDUAL_STEPS))
    errors = history.innovations(rows, ends, steps)
    for alike in groups(ends % steps):
        errors[alike] = np.roll(errors[alike], ends[alike[0]] % steps, 1)
    return errors
