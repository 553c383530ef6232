"""The loops of the filter. ``_default/state.py`` and ``spikes.py`` say what they compute."""

import numpy as np

from darts_cnc._runtime.compiled import compiled, subkernel

# The columns of the summary of a series' past.
ROBUST_MEAN, RECENT_SURPRISE, USUAL_SURPRISE, USUAL_CHANGE, COUNT, MISSING = range(6)

# Frozen: saved models' forecasts depend on these.
# Three of the moving means. A surprise is measured from the fast one, whose gain the robust mean
# and the recent surprise share. The usual surprise and the usual change have the slow one's.
FAST, MIDDLE, SLOW = 2, 3, 5
# A value counts only up to so many usual surprises: in the robust mean, in a seasonal shape, and
# in the usual surprise itself. They were measured on the benchmarks' development windows.
_ROBUST_LIMIT, _SHAPE_LIMIT, _SURPRISE_LIMIT = 1.5, 4.0, 4.0
_CHANCE = 0.35  # Noise alone gives the fastest shape 0.145 of the mean square of its errors.
_SPIKE_GAIN = 0.2  # of the mean from which a spike stands out


@compiled
def drop_spikes(values: np.ndarray, limits: np.ndarray) -> None:
    """Put NaN, in place, for each value (n, T) that is a lone jump beyond its series' limit."""
    for i in range(values.shape[0]):
        mean, last_jump, limit = np.nan, 0.0, limits[i]
        for t in range(values.shape[1]):
            value = values[i, t]
            if value != value:
                continue
            if mean != mean:
                mean = value
            jump = value - mean
            if abs(jump) > limit and (last_jump if jump > 0 else -last_jump) < limit / 2:
                values[i, t] = np.nan
            else:
                mean += _SPIKE_GAIN * jump
            last_jump = jump


@compiled
def run_levels(
    values: np.ndarray, gains: np.ndarray, bounds: np.ndarray, columns: np.ndarray, out: tuple
) -> None:
    """Follow the moving means of values (n, T), and write them out after some columns.

    Series i is read after ``columns[bounds[i] : bounds[i + 1]]``, which ascend. ``gains`` (T, k)
    has a row for each count of earlier values. ``out`` holds the means (slots, k), their ages
    (slots, k) and the summary (slots, 6), and then the fast mean and the usual surprise before
    each step (n, T).
    """
    out_means, out_ages, summary, fast_means, surprises = out
    n_means = gains.shape[1]
    means, times = np.empty(n_means), np.empty(n_means)
    for i in range(values.shape[0]):
        for k in range(n_means):
            means[k] = times[k] = 0.0
        robust = recent = usual = change = 0.0
        slot, count, last = bounds[i], 0, -1
        for t in range(values.shape[1]):
            value = values[i, t]
            fast_means[i, t] = means[FAST] if count or value != value else value
            surprises[i, t] = usual
            if value == value and count:
                surprise = abs(value - means[FAST])
                limit = _SURPRISE_LIMIT * max(usual, recent) if usual > 0 else np.inf
                recent += gains[count - 1, FAST] * (surprise - recent)
                usual += gains[count - 1, SLOW] * (min(surprise, limit) - usual)
                change += gains[count - 1, SLOW] * (min(abs(value - means[0]), limit) - change)
            if value == value:
                limit = _ROBUST_LIMIT * usual if count else np.inf
                robust += gains[count, FAST] * min(max(value - robust, -limit), limit)
                for k in range(n_means):
                    means[k] += gains[count, k] * (value - means[k])
                    times[k] += gains[count, k] * (t - times[k])
                count += 1
                last = t
            while slot < bounds[i + 1] and columns[slot] == t:
                for k in range(n_means):
                    out_means[slot, k] = means[k]
                    out_ages[slot, k] = last - times[k]
                summary[slot, ROBUST_MEAN] = robust
                summary[slot, RECENT_SURPRISE] = recent
                summary[slot, USUAL_SURPRISE] = usual
                summary[slot, USUAL_CHANGE] = change
                summary[slot, COUNT] = count
                summary[slot, MISSING] = t - last
                slot += 1


@compiled
def run_shapes(
    series: tuple, gains: np.ndarray, period: int, slots: tuple, out: np.ndarray
) -> None:
    """Follow the moving means of each phase of a season, and write them out after some columns.

    ``series`` are the values and the usual surprises (n, T), and ``slots`` the bounds and the
    columns, all as in `run_levels`. What is averaged is a value less the mean of the last period.
    ``out`` (slots, k + 1, width) gets the phases from that of the column on, less the mean of all.
    Its last row is the first, as far as that stands out from its own errors.
    """
    (values, surprises), (bounds, columns) = series, slots
    n_means = gains.shape[1]
    means, totals = np.empty((period, n_means)), np.empty(n_means)
    counts = np.empty(period, np.int64)
    for i in range(values.shape[0]):
        for k in range(n_means):
            totals[k] = 0.0
            for phase in range(period):
                means[phase, k] = 0.0
                counts[phase] = 0
        slot, phase, first = bounds[i], 0, values.shape[1]
        window_total, window_count, squares, errors = 0.0, 0, 0.0, 0.0
        for t in range(values.shape[1]):
            value = values[i, t]
            if t >= period and values[i, t - period] == values[i, t - period]:
                window_total -= values[i, t - period]
                window_count -= 1
            if value == value:
                window_total += value
                window_count += 1
                first = min(first, t)
            if value == value and t - first >= period - 1:
                limit = _SHAPE_LIMIT * surprises[i, t]
                departure = min(max(value - window_total / window_count, -limit), limit)
                memory = min(t - first + 2 - period, 3 * period)
                errors += ((departure - means[phase, 0]) ** 2 - errors) / memory
                squares -= means[phase, 0] ** 2
                for k in range(n_means):
                    step = gains[counts[phase], k] * (departure - means[phase, k])
                    means[phase, k] += step
                    totals[k] += step
                squares += means[phase, 0] ** 2
                counts[phase] += 1
            while slot < bounds[i + 1] and columns[slot] == t:
                _write_shapes(means, totals, phase, out, slot)
                size = squares / period - (totals[0] / period) ** 2
                share = max(1 - (_CHANCE * errors / max(size, 1e-12)) ** 2, 0.0)
                for ahead in range(out.shape[2]):
                    out[slot, n_means, ahead] = share * out[slot, 0, ahead]
                slot += 1
            phase = phase + 1 if phase + 1 < period else 0


@subkernel
def _write_shapes(
    means: np.ndarray, totals: np.ndarray, phase: int, out: np.ndarray, slot: int
) -> None:
    period = means.shape[0]
    for k in range(means.shape[1]):
        centre = totals[k] / period
        for ahead in range(out.shape[2]):
            later = phase + ahead
            out[slot, k, ahead] = means[later if later < period else later - period, k] - centre
