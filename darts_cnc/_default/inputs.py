"""The anchor and the inputs of the regression. Each is in the units of x."""

from typing import NamedTuple

import numpy as np

from darts_cnc._default.state import HALF_LIVES, SHAPE_HALF_LIVES, MovingMeans
from darts_cnc._numerics.moving_means import FAST, MIDDLE

_MEANS = tuple(f"mean {life:g}" for life in HALF_LIVES)
_SHAPES = ("no shape", *(f"shape {life:g}" for life in SHAPE_HALF_LIVES))
# These give way to a shift.
_SETTLED = ("partners", "own lags", "departures", "robust mean", *_MEANS, "growth")
_SETTLED += ("momentum", "offset", "drift", "launch", "youth")
# The last one counts as far as a series is led, and all others as far as it is not.
NAMES = (*_SETTLED, *_SHAPES, "strength", "return", "unled")
MOST_SEASONS = 2

# Frozen: saved models' forecasts depend on these.
# The steps ahead whose weights are fitted. Those between are interpolated, on a logarithmic axis.
KNOTS = np.array([1, 3, 9, 27, 81])
# The others were measured on the benchmarks' development windows.
_PULL = 1.5  # surprises. A mean that lies further from the level pulls no harder.
_LARGEST_SIZE = 8.0  # surprises. A precise series would else adopt any drift that came by chance.
_YOUTHS = 3.0, 10.0  # values, after which the inputs of a young series have fallen by a factor e
_FEW = 5.0  # values, whose growth counts half
_STEADY = 3.0  # the squared t statistic of a growth of which half counts as steady


class Ahead(NamedTuple):
    """What is known of the steps ahead beside the state. Each has the shape (steps, slots)."""

    cluster: np.ndarray  # the forecast of x by the cluster's vector autoregression
    own: np.ndarray  # by the series' own lags
    reversion: np.ndarray  # the part of that which leads from the level to the series' mean
    departures: np.ndarray  # of x less its shapes, by the lags of its departures from its fast mean
    effects: np.ndarray


def inputs(
    state: MovingMeans,
    ahead: Ahead,
    kinds: tuple[np.ndarray, np.ndarray],
    steps: np.ndarray,
    periods: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the anchor (steps, slots) and the inputs (steps, `NAMES`, slots).

    ``kinds`` are the shares (slots,) that `UsualRange.shifts` gives, and a mask of the slots whose
    large errors may be clipped. The ``steps`` count from 1.
    """
    shifts, robust = kinds
    means, levels, surprises = state.means.T, state.levels, state.usual_surprises
    *shapes, blend = state.shapes_ahead(steps, periods)
    anchor = levels + blend

    distances = state.steps_from_last(steps).T
    reach = _damped(distances, KNOTS[-1])
    own_reach = _damped(distances, state.counts.clip(1, KNOTS[-1]))
    growth = _slopes(state, FAST, -1) * state.counts**2 / (state.counts**2 + _FEW**2)
    # This is the squared t statistic of the growth, if the changes were independent.
    evidence = state.counts * growth**2
    steady = evidence / (evidence + _STEADY * state.usual_changes**2 + 1e-300)
    # What a series gains or loses with its panel is in proportion to its size.
    sizes = np.minimum(np.abs(levels), _LARGEST_SIZE * surprises)

    limits = _PULL * surprises
    own = ahead.own - anchor - ahead.reversion + ahead.reversion.clip(-limits, limits)
    # Lags that were fitted to the whole history would flatten a shape that is new.
    own /= 1 + (blend / (2 * limits + 1e-100)) ** 2
    found = {
        "partners": ahead.cluster - ahead.own,
        "own lags": own * ~state.moved,
        "departures": (ahead.departures - levels) * ~state.moved,
        # These two lead from a mean toward a median.
        "robust mean": robust * (state.robust_means - levels),
        "offset": robust * surprises,
        **dict(zip(_MEANS, (means - levels).clip(-limits, limits))),
        "growth": own_reach * growth,
        "momentum": own_reach * (steady * _slopes(state, 0, MIDDLE)),
        "drift": reach * np.minimum(sizes, surprises),
        "launch": _fading(sizes, state.counts, reach, _YOUTHS[0]),
        "youth": _fading(sizes, state.counts, reach, _YOUTHS[1]),
        **{name: shape - blend for name, shape in zip(_SHAPES, shapes)},
        "return": shifts * (means[-1] - levels),
        "unled": anchor - ahead.cluster,
        "strength": state.strengths * (ahead.effects - state.effect_means),
    }
    stacked = np.empty((len(steps), len(NAMES), len(levels)))
    for k, name in enumerate(NAMES):
        stacked[:, k] = found[name]
    if shifts.any():
        stacked[:, : len(_SETTLED)] *= 1 - shifts
    return anchor, stacked


def _slopes(state: MovingMeans, recent: int, earlier: int) -> np.ndarray:
    """Return the rise per step between two of the moving means."""
    rises = state.means[:, recent] - state.means[:, earlier]
    return rises / (state.ages[:, earlier] - state.ages[:, recent] + 0.1)


def _fading(sizes: np.ndarray, ages: np.ndarray, steps: np.ndarray, life: float) -> np.ndarray:
    """Return what the curve ``size * exp(-age / life)`` loses in so many steps."""
    return sizes * np.exp(-ages / life) * -np.expm1(-steps / life)


def _damped(steps: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return how many steps of growth count. Beyond the limits they grow as a logarithm."""
    return np.minimum(steps, limits) + limits * np.log(np.maximum(steps / limits, 1))
