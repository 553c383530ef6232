"""The loop that follows jumps. ``_screening/jumps.py`` says what it computes."""

import numpy as np

from darts_cnc._runtime.compiled import compiled

# Frozen: saved models' forecasts depend on these.
_GAIN = 0.2  # of the means from which a jump stands out
GROSS = 2.5  # limits. A higher jump has a patience of its own.
# A lift is taken not to have come if half of it is missing, and half of so many limits. It goes on
# so while half of the second share of it is missing.
_FLOP, _STILL_FLOPPED = 0.6, 0.6


@compiled
def follow_jumps(series: tuple, limits: np.ndarray, patience: np.ndarray, out: tuple) -> None:
    """Write the fields of `Jumps` to ``out``, which holds zeros.

    ``series`` are the values (n, T) and the lifts (n, T or 1).
    """
    values, lifts = series
    ages, spans, heights, passed = out
    for i in range(values.shape[0]):
        level = last = former = np.nan
        usual_lift = last_lift = run = height = 0.0
        age, first, limit = 0, 0, limits[i]
        for t in range(values.shape[1]):
            value, planned = values[i, t], lifts[i, min(t, lifts.shape[1] - 1)]
            if value != value:
                ages[i, t], spans[i, t], heights[i, t] = age, (t - first + 1) * (age > 0), height
                continue
            if level != level:
                level, last, usual_lift, last_lift = value, value, planned, planned
            if 2 * abs(planned - last_lift) < _FLOP * limit:  # Only a sudden lift can fail to come.
                usual_lift += planned - last_lift
            departure, last_lift = value - level, planned
            lift = min(max(planned - usual_lift, min(planned, 0.0)), max(planned, 0.0))
            # A lift that did not come explains a departure, and says nothing of the level.
            missed = min(abs(lift), abs(departure)) if departure * lift < 0 else 0.0
            least = _STILL_FLOPPED * abs(lift) if age else max(abs(lift), _FLOP * limit)
            flopped = 2 * missed > max(abs(departure), least)
            if age and not flopped and abs(departure) < max(abs(value - run), limit / 2):
                for step in range(first, t):
                    passed[i, step] = True
                age, height = 0, 0.0
            beyond = max(value - max(level, last), min(level, last) - value)
            is_back = abs(value - former) < limit  # at the level before a jump that had lasted
            if age == 0 and not flopped and (beyond <= limit or is_back):
                level += _GAIN * departure
                usual_lift += _GAIN / 2 * (planned - usual_lift)
                last = value
                continue
            if age == 0:
                first, run = t, value
            age += 1
            gain = max(1 / age, _GAIN)
            run += gain * (value - run)
            height += gain * (departure - np.sign(departure) * missed - height)
            if age > patience[1 if abs(height) > GROSS * limit else 0]:
                former, level, last = level, run, value
                age, height = 0, 0.0
            else:
                ages[i, t], spans[i, t], heights[i, t] = age, t - first + 1, height
