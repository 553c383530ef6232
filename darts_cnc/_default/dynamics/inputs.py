"""The anchor and the inputs of the regression. Each is in the units of x."""

from dataclasses import dataclass
from functools import reduce
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.filter import FilterConstants, MovingMeans
from darts_cnc._numerics.arrays import known_medians
from darts_cnc._numerics.empirical_bayes import clear_share
from darts_cnc._numerics.loops import FAST, MIDDLE
from darts_cnc._numerics.records import Floats, PerSeries

_MEANS = tuple(f"mean {life:g}" for life in FilterConstants().half_lives)
_SHAPES = ("no shape", *(f"shape {life:g}" for life in FilterConstants().shape_half_lives))
# These give way to an excursion.
_SETTLED = ("partners", "own lags", "departures", "robust mean", *_MEANS, "growth")
_SETTLED += ("momentum", "offset", "drift", "launch", "youth")
# The last one counts as far as a series is led, and all others as far as it is not.
INPUT_NAMES = (*_SETTLED, *_SHAPES, "strength", "return", "unled")
MOST_SEASONS = 2

# The steps ahead whose weights are fitted. Those between are interpolated, on a logarithmic axis.
KNOTS = np.array([1, 3, 9, 27, 81])


@dataclass(frozen=True)
class InputConstants:
    """A fitted model keeps its own. The defaults were measured on the development windows."""

    reach: int = int(KNOTS[-1])  # steps, beyond which growth counts by its logarithm
    pull: float = 1.5  # surprises. A mean that lies further from the level pulls no harder.
    largest_size: float = 8.0  # surprises. A precise series would else adopt a chance drift.
    # The counts of values after which the inputs of a young series have fallen by a factor e.
    youths: tuple[float, ...] = (3.0, 10.0)
    few: float = 5.0  # values, whose growth counts half
    steady: float = 3.0  # the squared t statistic of a growth of which half counts as steady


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
    steps: np.ndarray,
    *,
    periods: np.ndarray,
    excursions: np.ndarray,
    robust: np.ndarray,
    constants: InputConstants,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the anchor (steps, slots) and the inputs (steps, `INPUT_NAMES`, slots).

    The ``steps`` count from 1. ``excursions`` (slots,) are as `UsualRange` gives them, and
    ``robust`` marks the slots whose large errors may be clipped.
    """
    means = state.means.T
    levels = state.levels
    surprises = state.usual_surprises
    *shapes, blend = state.shapes_ahead(steps, periods)
    anchor = levels + blend

    distances = state.steps_from_last(steps).T
    reach = _damped(distances, constants.reach)
    own_reach = _damped(distances, state.counts.clip(1, constants.reach))
    growth = _slopes(state, FAST, -1) * state.counts**2 / (state.counts**2 + constants.few**2)
    # This is the squared t statistic of the growth, if the changes were independent.
    evidence = state.counts * growth**2
    steady = evidence / (evidence + constants.steady * state.usual_changes**2 + 1e-300)
    # What a series gains or loses with its panel is in proportion to its size.
    sizes = np.minimum(np.abs(levels), constants.largest_size * surprises)

    limits = constants.pull * surprises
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
        "launch": _fading(sizes, state.counts, reach, constants.youths[0]),
        "youth": _fading(sizes, state.counts, reach, constants.youths[1]),
        **{name: shape - blend for name, shape in zip(_SHAPES, shapes)},
        "return": excursions * (means[-1] - levels),
        "unled": anchor - ahead.cluster,
        "strength": state.strengths * (ahead.effects - state.effect_means),
    }
    stacked = np.empty((len(steps), len(INPUT_NAMES), len(levels)))
    for k, name in enumerate(INPUT_NAMES):
        stacked[:, k] = found[name]
    if excursions.any():
        stacked[:, : len(_SETTLED)] *= 1 - excursions
    return anchor, stacked


def _slopes(state: MovingMeans, recent: int, earlier: int) -> np.ndarray:
    """Return the rise per step between two of the moving means."""
    rises = state.means[:, recent] - state.means[:, earlier]
    return rises / (state.ages[:, earlier] - state.ages[:, recent] + 0.1)


def _fading(sizes: np.ndarray, ages: np.ndarray, steps: np.ndarray, life: float) -> np.ndarray:
    """Return what the curve ``size * exp(-age / life)`` loses in so many steps."""
    return sizes * np.exp(-ages / life) * -np.expm1(-steps / life)


def _damped(steps: np.ndarray, limits: np.ndarray | int) -> np.ndarray:
    """Return how many steps of growth count. Beyond the limits they grow as a logarithm."""
    return np.minimum(steps, limits) + limits * np.log(np.maximum(steps / limits, 1))


_MOST_STEPS = 200  # on which the range is measured, a limit on work
_NORMAL_MEDIAN = 0.6745  # the median size of a standard normal value


@dataclass(frozen=True)
class UsualRange(PerSeries):
    """The range in which each series has lived. A level that has left it is an *excursion*.

    A steady history teaches the regression to lean on slow means, and says nothing of a new level.
    So the further the faster means all lie outside the series' usual range, the more the forecast
    goes on from the anchor alone. With the distance z of the nearest of them, in robust standard
    deviations, that share is the garrote ``max(1 - (3 / z)⁴, 0)``.
    """

    centres: Annotated[Floats, "n"]  # the median of each series' fast mean
    deviations: Annotated[Floats, "n"]  # of that mean around it, from their median size
    threshold: float = 3.0  # deviations. Noise all but never takes four means so far.
    noise: float = 0.4  # the deviation of the fast mean of white noise, over its mean surprise
    young: int = 12  # values. So few have no range that they could leave, and 18 have half of one.

    @staticmethod
    def of(fast_means: np.ndarray, lengths: np.ndarray, surprises: np.ndarray) -> "UsualRange":
        """Measure it on fast means (n, T), of which NaN does not count.

        A series that wanders teaches the regression to follow its level, and needs no help. So its
        range is widened by as much again as it exceeds that of noise with these mean surprises.
        """
        back = np.arange(_MOST_STEPS) * np.maximum(lengths / _MOST_STEPS, 1)[:, None]
        columns = fast_means.shape[1] - 1 - back[:, : max(lengths.max(), 1)].astype(np.int64)
        sampled = np.take_along_axis(fast_means, columns.clip(0), 1)
        centres = known_medians(sampled)
        deviations = known_medians(np.abs(sampled - centres[:, None])) / _NORMAL_MEDIAN
        deviations *= np.maximum(deviations / (UsualRange.noise * surprises + 1e-300), 1)
        return UsualRange(np.nan_to_num(centres), np.nan_to_num(deviations))

    def excursions(self, state: MovingMeans) -> np.ndarray:
        """Return the share (slots,) of an excursion. This range has a row for each."""
        means = state.robust_means, *state.means[:, 1 : MIDDLE + 1].T
        above = reduce(np.minimum, means) - self.centres
        below = self.centres - reduce(np.maximum, means)
        nearest = np.maximum(above, below).clip(0)
        deviations = np.maximum(self.deviations, self.noise * state.usual_surprises)
        settled = (state.counts / self.young - 1).clip(0, 1)
        return settled * clear_share(nearest, deviations**2 + 1e-12, self.threshold)
