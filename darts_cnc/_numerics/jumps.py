"""The loop that follows jumps. ``_screening/jumps.py`` says what it computes."""

import numpy as np

from darts_cnc._runtime.compiled import compiled

# Frozen: saved models' forecasts depend on these.
_GAIN = 0.2  # of the means from which a jump stands out
GROSS = 2.5  # limits. A higher jump has a patience of its own.
_MEMORY = 8  # patiences from the start of a jump that has lasted, within which it can be undone
# A lift is taken not to have come if half of it is missing, and half of so many limits. It goes on
# so while half of the second share of it is missing.
_FLOP, _STILL_FLOPPED = 0.6, 0.6


@compiled
def follow_jumps(series: tuple, limits: np.ndarray, patience: np.ndarray, out: tuple) -> None:
    """Write the fields of `Jumps` to ``out``, which holds zeros.

    ``series`` are the values (n, T) and the lifts (n, T or 1).
    """
    values, lifts = series
    ages, spans, heights, recovering, passed = out
    memory = _MEMORY * max(patience[0], patience[1])
    for i in range(values.shape[0]):
        level = last = former = np.nan
        usual_lift = last_lift = run = height = 0.0
        # The columns at which the jump began, and the one before it that lasted.
        first = earlier = forgotten = 0
        age = count = 0
        limit, is_back = limits[i], False
        for t in range(values.shape[1]):
            value, planned = values[i, t], lifts[i, min(t, lifts.shape[1] - 1)]
            if value != value:
                if age:
                    ages[i, t], spans[i, t] = age, spans[i, t - 1] + 1
                    heights[i, t], recovering[i, t] = heights[i, t - 1], is_back
                continue
            count += 1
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
            if age == 0 and not flopped and beyond <= limit:
                level += _GAIN * departure
                usual_lift += _GAIN / 2 * (planned - usual_lift)
                last = value
                continue
            if age == 0:
                first, run = t, value
                is_back = abs(value - former) < limit and t < forgotten and not flopped
            age += 1
            gain = max(1 / age, _GAIN)
            run += gain * (value - run)
            height += gain * (departure - np.sign(departure) * missed - height)
            if age > patience[1 if abs(height) > GROSS * limit else 0]:
                if is_back:
                    forgotten = 0
                elif t >= forgotten:  # Of several jumps in a row, a recovery undoes all.
                    # A level that was held only briefly is soon forgotten.
                    former, earlier, forgotten = level, first, first + min(memory, count - age)
                level, last = run, value
                age, height = 0, 0.0
            elif is_back:
                ages[i, t], spans[i, t], recovering[i, t] = age, t - earlier + 1, True
            else:
                ages[i, t], spans[i, t], heights[i, t] = age, t - first + 1, height
