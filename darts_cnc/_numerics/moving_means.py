"""The loops of the filter. ``_default/state.py`` says what they compute."""

import numpy as np

from darts_cnc._runtime.compiled import compiled, subkernel

# The columns of the summary of a series' past.
LEVEL, ROBUST_MEAN, RECENT_SURPRISE, USUAL_SURPRISE, MEAN_SURPRISE, USUAL_CHANGE = range(6)
LAST_EFFECT, EFFECT_MEAN, STRENGTH, COUNT, MISSING = range(6, 11)

# Frozen: saved models' forecasts depend on these.
# Three of the moving means. A surprise is measured from the fast one, whose gain the robust mean
# and the recent surprise share. The strength of the effects has the gain of the middle one, and all
# other means of errors have that of the slow one.
FAST, MIDDLE, SLOW = 2, 3, 4
_N_MEANS, _N_SHAPES = 6, 4  # As constants, these let LLVM unroll the loops over them.
# The others were measured on the benchmarks' development windows.
# A value counts only up to so many usual surprises: in the robust mean, and in the usual surprise.
_ROBUST_LIMIT, _SURPRISE_LIMIT = 1.5, 4.0
_SHAPE_LIMIT = 3.0  # the same in a seasonal shape, in root mean squares
_SHAPE_MEMORY = 6  # periods, over which the errors of the shapes are compared
_TEMPERING = 0.15  # of the log likelihood, which would be 0.5 if the errors were independent
_MOST_EVIDENCE = 100  # errors
_STRENGTH_PENALTY = 0.4  # squared surprises


@compiled
def run_levels(series: tuple, gains: np.ndarray, slots: tuple, out: tuple) -> None:
    """Follow the moving means of some series, and write them out after some columns.

    ``series`` are the values and the effects (n, T). ``gains`` (T, k) has a row for each count of
    earlier values. ``slots`` are bounds, columns and places: series i is read after each of
    ``columns[bounds[i] : bounds[i + 1]]``, which ascend, and each reading goes to its place in
    ``out``. That holds the means (slots, k), their ages (slots, k), the summary (slots, 11), and
    the fast mean before each step (n, T).
    """
    (values, effects), (bounds, columns, places) = series, slots
    out_means, out_ages, summary, fast_means = out
    means, times = np.empty(_N_MEANS), np.empty(_N_MEANS)
    errors, shares = np.empty(_N_MEANS), np.empty(_N_MEANS)
    for i in range(values.shape[0]):
        for k in range(_N_MEANS):
            means[k] = times[k] = errors[k] = 0.0
        robust = recent = usual = overall = change = effect_mean = product = square = 0.0
        reading, count, last = bounds[i], 0, -1
        for t in range(values.shape[1]):
            value = values[i, t]
            fast_means[i, t] = means[FAST] if count or value != value else value
            if value == value and count:
                slow_gain, middle_gain = gains[count - 1, SLOW], gains[count - 1, MIDDLE]
                surprise = abs(value - means[FAST])
                limit = _SURPRISE_LIMIT * max(usual, recent) if usual > 0 else np.inf
                recent += gains[count - 1, FAST] * (surprise - recent)
                usual += slow_gain * (min(surprise, limit) - usual)
                overall += gains[count - 1, -1] * (surprise - overall)
                change += slow_gain * (min(abs(value - means[0]), limit) - change)
                effect = effects[i, t] - effect_mean
                product += middle_gain * (effect * (value - means[MIDDLE]) - product)
                square += middle_gain * (effect * effect - square)
                for k in range(_N_MEANS):
                    errors[k] += slow_gain * ((value - means[k]) ** 2 - errors[k])
            if value == value:
                limit = _ROBUST_LIMIT * usual if count else np.inf
                robust += gains[count, FAST] * min(max(value - robust, -limit), limit)
                effect_mean += gains[count, MIDDLE] * (effects[i, t] - effect_mean)
                for k in range(_N_MEANS):
                    means[k] += gains[count, k] * (value - means[k])
                    times[k] += gains[count, k] * (t - times[k])
                count += 1
                last = t
            while reading < bounds[i + 1] and columns[reading] == t:
                slot = places[reading]
                _share_out(errors, count, shares, _N_MEANS)
                summary[slot, LEVEL] = 0.0
                for k in range(_N_MEANS):
                    out_means[slot, k] = means[k]
                    out_ages[slot, k] = last - times[k]
                    summary[slot, LEVEL] += shares[k] * means[k]
                strength = product / (square + _STRENGTH_PENALTY * (square + usual**2) + 1e-12)
                summary[slot, STRENGTH] = min(max(strength, -1.0), 1.0)
                summary[slot, LAST_EFFECT] = effects[i, last] if count else 0.0
                summary[slot, EFFECT_MEAN] = effect_mean
                summary[slot, ROBUST_MEAN] = robust
                summary[slot, RECENT_SURPRISE] = recent
                summary[slot, USUAL_SURPRISE] = usual
                summary[slot, MEAN_SURPRISE] = overall
                summary[slot, USUAL_CHANGE] = change
                summary[slot, COUNT] = count
                summary[slot, MISSING] = t - last
                reading += 1


@compiled
def run_shapes(
    values: np.ndarray, gains: np.ndarray, period: int, slots: tuple, out: tuple
) -> None:
    """Follow the moving means of each phase of a season, and write them out after some columns.

    What is averaged is a value less the mean of the last period. ``gains`` (periods, k) and
    ``slots`` are as in `run_levels`. ``out`` is ``(shapes, start, stop, blends)``. The k shapes
    and their blend go to ``shapes[slot, :, start:stop]``, from the phase of the column on. To
    ``blends`` (n, T) is added the blend as it stood before each step. Each shape has the mean 0.
    """
    (bounds, columns, places), (shapes, start, stop, blends) = slots, out
    means, centres = np.empty((period, _N_SHAPES)), np.empty(_N_SHAPES)
    errors, shares = np.empty(_N_SHAPES), np.empty(_N_SHAPES)
    counts = np.empty(period, np.int64)
    for i in range(values.shape[0]):
        for k in range(_N_SHAPES):
            centres[k] = errors[k] = shares[k] = 0.0
            for phase in range(period):
                means[phase, k] = 0.0
                counts[phase] = 0
        reading, phase, first = bounds[i], 0, values.shape[1]
        window_total, window_count, count = 0.0, 0, 0
        for t in range(values.shape[1]):
            value = values[i, t]
            blend = 0.0
            for k in range(_N_SHAPES):
                blend += shares[k] * (means[phase, k] - centres[k])
            blends[i, t] += blend
            if t >= period and values[i, t - period] == values[i, t - period]:
                window_total -= values[i, t - period]
                window_count -= 1
            if value == value:
                window_total += value
                window_count += 1
                first = min(first, t)
            if value == value and t - first >= period - 1:
                count = min(count + 1, _SHAPE_MEMORY * period)
                departure, gain = value - window_total / window_count, 1 / count
                for k in range(_N_SHAPES):
                    error = departure - means[phase, k] + centres[k]
                    errors[k] += gain * (error * error - errors[k])
                if departure * departure > _SHAPE_LIMIT * _SHAPE_LIMIT * errors[0]:
                    departure = np.copysign(_SHAPE_LIMIT * np.sqrt(errors[0]), departure)
                for k in range(_N_SHAPES):
                    step = gains[counts[phase], k] * (departure - means[phase, k])
                    means[phase, k] += step
                    centres[k] += step * (1 / period)
                counts[phase] += 1
                if count > period:  # Until a phase comes again, no shape has been put to the test.
                    _share_out(errors, count - period, shares, _N_SHAPES)
            while reading < bounds[i + 1] and columns[reading] == t:
                slot = places[reading]
                _write_shapes((means, centres, shares), phase, shapes[slot], (start, stop))
                reading += 1
            phase = phase + 1 if phase + 1 < period else 0


@subkernel
def _share_out(errors: np.ndarray, count: int, shares: np.ndarray, size: int) -> None:
    """Weigh some forecasts by their mean squared errors over ``count`` values.

    Under normal errors, a forecast's likelihood falls as ``exp(-z)``, where z is in proportion to
    the count, and to how far its error exceeds the least. ``max(1 - z / 2, 0)²`` stands in for it.
    """
    least, total = np.inf, 0.0
    for k in range(size):
        least = min(least, errors[k])
    slope = _TEMPERING / 2 * min(count, _MOST_EVIDENCE) / (least + 1e-18)
    for k in range(size):
        root = max(1 - slope * (errors[k] - least), 0.0)
        shares[k] = root * root
        total += shares[k]
    factor = 1 / total
    for k in range(size):
        shares[k] *= factor


@subkernel
def _write_shapes(season: tuple, phase: int, out: np.ndarray, columns: tuple[int, int]) -> None:
    means, centres, shares = season
    for column in range(columns[0], columns[1]):
        blend = 0.0
        for k in range(_N_SHAPES):
            out[k, column] = means[phase, k] - centres[k]
            blend += shares[k] * out[k, column]
        out[_N_SHAPES, column] = blend
        phase = phase + 1 if phase + 1 < len(means) else 0
