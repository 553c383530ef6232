"""The loop that follows jumps. ``_screening/jumps.py`` says what it computes."""

import numpy as np

from darts_cnc._runtime.compiled import compiled

# Frozen: saved models' forecasts depend on it.
_GAIN = 0.2  # of the means from which a jump stands out
_FLOP = 0.7


@compiled
def follow_jumps(series: tuple, limits: np.ndarray, patience: int, out: tuple) -> None:
    """Write the fields of `Jumps` to ``out``, which holds zeros.

    ``series`` are the values and the effects (n, T).
    """
    values, effects = series
    ages, spans, heights, passed = out
    for i in range(values.shape[0]):
        level = last = former = np.nan
        usual_effect = run = height = 0.0
        age, first, limit = 0, 0, limits[i]
        for t in range(values.shape[1]):
            value = values[i, t]
            if value == value and level != level:
                level, last, usual_effect = value, value, effects[i, t]
            if value == value:
                departure, lift = value - level, effects[i, t] - usual_effect
                # An effect that did not come explains a departure, and says nothing of the level.
                missed = min(abs(lift), abs(departure)) if departure * lift < 0 else 0.0
                flopped = 2 * missed > max(abs(lift), abs(departure), _FLOP * limit)
                if age and abs(departure) < max(abs(value - run), limit / 2) and not flopped:
                    for step in range(first, t):
                        passed[i, step] = True
                    age = 0
                beyond = max(value - max(level, last), min(level, last) - value)
                far = flopped or (beyond > limit and not abs(value - former) < limit)
                if age == 0 and far:
                    first, run, height = t, 0.0, 0.0
                if age or far:
                    age += 1
                    gain = max(1 / age, _GAIN)
                    run += gain * (value - run)
                    height += gain * (departure - np.sign(departure) * missed - height)
                else:
                    level += _GAIN * departure
                    usual_effect += _GAIN / 2 * lift
                    last = value
                if age > patience:
                    former, level, last, age = level, run, value, 0
            if age:
                ages[i, t], spans[i, t], heights[i, t] = age, t - first + 1, height
