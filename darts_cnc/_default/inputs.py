"""The inputs of the regression. Each is in the units of x, so its weight is a pure number."""

from typing import NamedTuple

import numpy as np

from darts_cnc._default.state import MovingMeans
from darts_cnc._numerics.moving_means import FAST, MIDDLE

# These give way to a shift.
_SETTLED = ("departures", "level", "robust", *(f"band {k}" for k in range(5)))
_SETTLED += ("growth", "momentum", "drift", "unrest", "launch", "youth")
_SEASONAL: tuple[str, ...] = ("phase", "short moving", "short steady", "long moving", "long steady")
_SEASONAL += ("short clear", "long clear")
NAMES = (*_SETTLED, *_SEASONAL, "partners")
MOST_SEASONS = 2

# Frozen: saved models' forecasts depend on these.
# The steps ahead whose weights are fitted. Those between are interpolated, on a logarithmic axis.
KNOTS = np.array([1, 3, 9, 27, 81])
_YOUTHS = 3.0, 10.0  # values, after which the inputs of a young series have fallen by a factor e
_FEW = 5.0  # values, whose growth counts half
_STEADY = 3.0  # the squared t statistic of a growth of which half counts as steady


class LagForecasts(NamedTuple):
    """The autoregressions' forecasts of x, each of shape (steps, slots)."""

    cluster: np.ndarray  # by the cluster's vector autoregression
    own: np.ndarray  # by the series' own lags
    departures: np.ndarray  # by the lags of its departures from its fast mean


def inputs(
    state: MovingMeans,
    kinds: tuple[np.ndarray, np.ndarray],
    lags: LagForecasts,
    steps: np.ndarray,
    periods: np.ndarray,
) -> np.ndarray:
    """Return the inputs (steps, `NAMES`, slots) for these steps ahead, which count from 1.

    ``kinds`` are the shares (slots,) that `UsualRange.shifts` gives, and a mask of the slots that
    are not an intermittent mean. Clipped values would bias that, as its large values make it up.
    """
    (shifts, robust), means = kinds, state.means.T
    # An intermittent mean drifts only as far as it has fallen below the mean of its whole past.
    faded = np.where(robust, 1, 3 * (1 - means[MIDDLE + 1] / (np.abs(means[-1]) + 1e-9)).clip(0, 1))
    surprises = state.usual_surprises
    reach = _damped(state.steps_from_last(steps).T)
    shown = state.counts**2 / (state.counts**2 + _FEW**2)
    growth = shown * _slopes(state, FAST, -1)
    # This is the squared t statistic of the growth, if the changes were independent.
    evidence = state.counts * growth**2
    steady = evidence / (evidence + _STEADY * state.usual_changes**2 + 1e-300)
    found = {
        "partners": lags.cluster - lags.own,
        "departures": lags.departures - means[MIDDLE],
        "level": means[MIDDLE] - lags.own,
        "robust": robust * (state.robust_means - means[MIDDLE]),
        **{f"band {k}": means[k] - means[k + 1] for k in range(5)},
        "growth": reach * growth,
        "momentum": reach * (robust * steady * _slopes(state, 0, MIDDLE)),
        "unrest": robust * (state.recent_surprises - surprises),
        "drift": np.sqrt(reach) * (faded * np.minimum(surprises, np.abs(means[MIDDLE + 1]))),
        "launch": surprises * np.exp(-state.counts / _YOUTHS[0]),
        "youth": np.sqrt(reach) * (surprises * np.exp(-state.counts / _YOUTHS[1])),
    }
    firsts = state.widths.cumsum() - state.widths
    for name, first, period in zip(("short", "long"), firsts, periods):
        fast, slow, clear = state.shapes[:, :, first + steps % period].transpose(1, 2, 0)
        found |= {f"{name} moving": fast - slow, f"{name} steady": slow, f"{name} clear": clear}
    if len(periods):  # The fast means hold some of the shape at the last step.
        found["phase"] = state.shapes[:, 0, 0]
    stacked = np.empty((len(steps), len(NAMES), len(surprises)))
    for k, name in enumerate(NAMES):
        stacked[:, k] = found.get(name, 0.0)
    stacked[:, : len(_SETTLED)] *= 1 - shifts
    return stacked


def _slopes(state: MovingMeans, recent: int, earlier: int) -> np.ndarray:
    """Return the rise per step between two of the moving means."""
    rises = state.means[:, recent] - state.means[:, earlier]
    return rises / (state.ages[:, earlier] - state.ages[:, recent] + 0.1)


def _damped(steps: np.ndarray) -> np.ndarray:
    """Return how many steps of growth count. Beyond the last knot they grow as a logarithm."""
    last = KNOTS[-1]
    return np.minimum(steps, last) + last * np.log(np.maximum(steps / last, 1))
