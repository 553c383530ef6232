"""The compiled loops. Each is called from one plain function, which prepares its arrays.

A loop is here only where NumPy or SciPy would slow a fit down. They are flat, with indexes in place
of slices, as that compiles faster. An index that is cast to ``uint64`` spares the test for a
negative one, so that the loop can run in vector registers.
"""

import numpy as np

from darts_cnc._numerics.compiling import compiled, compiled_sums, subkernel
from darts_cnc._numerics.lanes import LANES, add_lags

# ---- The filter, which ``_default/dynamics/filter.py`` describes ----

# The columns of the summary of a series' past.
LEVEL, ROBUST_MEAN, RECENT_SURPRISE, USUAL_SURPRISE, MEAN_SURPRISE, USUAL_CHANGE = range(6)


LAST_EFFECT, EFFECT_MEAN, STRENGTH, COUNT, MISSING = range(6, 11)


# The places of three of the moving means. A surprise is measured from the fast one, whose gain the
# robust mean and the recent surprise share. The strength of the effects has the gain of the middle
# one, and all other means of errors have that of the slow one.
FAST = 2
MIDDLE = 3
SLOW = 4
# As constants, these let LLVM unroll the loops over them.
N_MEANS = 6
N_SHAPES = 4


@compiled
def run_levels(
    series: tuple, gains: np.ndarray, constants: tuple, slots: tuple, out: tuple
) -> None:
    """Follow the moving means of some series, and write them out after some columns.

    ``series`` are the values and the effects (n, T). ``gains`` (T, k) has a row for each count of
    earlier values. ``slots`` are bounds, columns and places: series i is read after each of
    ``columns[bounds[i] : bounds[i + 1]]``, which ascend, and each reading goes to its place in
    ``out``. That holds the means (slots, k), their ages (slots, k), the summary (slots, 11), and
    the fast mean before each step (n, T). The ``constants`` are some of `FilterConstants`.
    """
    values, effects = series
    robust_limit, surprise_limit, strength_penalty, tempering = constants
    bounds, columns, places = slots
    out_means, out_ages, summary, fast_means = out
    means = np.empty(N_MEANS)
    times = np.empty(N_MEANS)
    errors = np.empty(N_MEANS)
    shares = np.empty(N_MEANS)
    for i in range(values.shape[0]):
        for k in range(N_MEANS):
            means[k] = times[k] = errors[k] = 0.0
        robust = recent = usual = overall = change = effect_mean = product = square = 0.0
        reading = bounds[i]
        count = 0
        last = -1
        for t in range(values.shape[1]):
            value = values[i, t]
            fast_means[i, t] = means[FAST] if count or value != value else value
            if value == value and count:
                slow_gain = gains[count - 1, SLOW]
                middle_gain = gains[count - 1, MIDDLE]
                surprise = abs(value - means[FAST])
                limit = surprise_limit * max(usual, recent) if usual > 0 else np.inf
                recent += gains[count - 1, FAST] * (surprise - recent)
                usual += slow_gain * (min(surprise, limit) - usual)
                overall += gains[count - 1, -1] * (surprise - overall)
                change += slow_gain * (min(abs(value - means[0]), limit) - change)
                effect = effects[i, t] - effect_mean
                product += middle_gain * (effect * (value - means[MIDDLE]) - product)
                square += middle_gain * (effect * effect - square)
                for k in range(N_MEANS):
                    errors[k] += slow_gain * ((value - means[k]) ** 2 - errors[k])
            if value == value:
                limit = robust_limit * usual if count else np.inf
                robust += gains[count, FAST] * min(max(value - robust, -limit), limit)
                effect_mean += gains[count, MIDDLE] * (effects[i, t] - effect_mean)
                for k in range(N_MEANS):
                    means[k] += gains[count, k] * (value - means[k])
                    times[k] += gains[count, k] * (t - times[k])
                count += 1
                last = t
            while reading < bounds[i + 1] and columns[reading] == t:
                slot = places[reading]
                _share_out(errors, count, tempering, shares, N_MEANS)
                summary[slot, LEVEL] = 0.0
                for k in range(N_MEANS):
                    out_means[slot, k] = means[k]
                    out_ages[slot, k] = last - times[k]
                    summary[slot, LEVEL] += shares[k] * means[k]
                strength = product / (square + strength_penalty * (square + usual**2) + 1e-12)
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
    values: np.ndarray, gains: np.ndarray, constants: tuple, slots: tuple, out: tuple
) -> None:
    """Follow the moving means of each phase of a season, and write them out after some columns.

    What is averaged is a value less the mean of the last period. ``gains`` (periods, k) and
    ``slots`` are as in `run_levels`. ``out`` is ``(shapes, start, stop, blends)``. The k shapes
    and their blend go to ``shapes[slot, :, start:stop]``, from the phase of the column on. To
    ``blends`` (n, T) is added the blend as it stood before each step. Each shape has the mean 0.
    """
    period, memory, limit, tempering = constants
    bounds, columns, places = slots
    shapes, start, stop, blends = out
    means = np.empty((period, N_SHAPES))
    centres = np.empty(N_SHAPES)
    errors = np.empty(N_SHAPES)
    shares = np.empty(N_SHAPES)
    counts = np.empty(period, np.int64)
    for i in range(values.shape[0]):
        for k in range(N_SHAPES):
            centres[k] = errors[k] = shares[k] = 0.0
            for phase in range(period):
                means[phase, k] = 0.0
                counts[phase] = 0
        reading = bounds[i]
        phase = 0
        first = values.shape[1]
        window_total = 0.0
        window_count = 0
        count = 0
        for t in range(values.shape[1]):
            value = values[i, t]
            blend = 0.0
            for k in range(N_SHAPES):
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
                count = min(count + 1, memory * period)
                departure = value - window_total / window_count
                gain = 1 / count
                for k in range(N_SHAPES):
                    error = departure - means[phase, k] + centres[k]
                    errors[k] += gain * (error * error - errors[k])
                if departure * departure > limit * limit * errors[0]:
                    departure = np.copysign(limit * np.sqrt(errors[0]), departure)
                for k in range(N_SHAPES):
                    step = gains[counts[phase], k] * (departure - means[phase, k])
                    means[phase, k] += step
                    centres[k] += step * (1 / period)
                counts[phase] += 1
                if count > period:  # Until a phase comes again, no shape has been put to the test.
                    _share_out(errors, count - period, tempering, shares, N_SHAPES)
            while reading < bounds[i + 1] and columns[reading] == t:
                slot = places[reading]
                _write_shapes((means, centres, shares), phase, shapes[slot], (start, stop))
                reading += 1
            phase = phase + 1 if phase + 1 < period else 0


@subkernel
def _share_out(
    errors: np.ndarray, count: int, tempering: tuple, shares: np.ndarray, size: int
) -> None:
    """Weigh some forecasts by their mean squared errors over ``count`` values.

    Under normal errors, a forecast's likelihood falls as ``exp(-z)``, where z is in proportion to
    the count, and to how far its error exceeds the least. ``max(1 - z / 2, 0)²`` stands in for it.
    """
    least = np.inf
    total = 0.0
    for k in range(size):
        least = min(least, errors[k])
    share, most_evidence = tempering
    slope = share / 2 * min(count, most_evidence) / (least + 1e-18)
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
        for k in range(N_SHAPES):
            out[k, column] = means[phase, k] - centres[k]
            blend += shares[k] * out[k, column]
        out[N_SHAPES, column] = blend
        phase = phase + 1 if phase + 1 < len(means) else 0


@compiled
def follow_jumps(
    series: tuple, limits: np.ndarray, patience: np.ndarray, constants: tuple, out: tuple
) -> None:
    """Write the fields of `Jumps` to ``out``, which holds zeros.

    ``series`` are the values (n, T) and the lifts (n, T or 1). The ``constants`` are the first
    of `JumpConstants`.
    """
    values, lifts = series
    mean_gain, gross, patiences, flop, still_flopped = constants
    ages, spans, heights, recovering, passed = out
    memory = int(patiences * max(patience[0], patience[1]))
    for i in range(values.shape[0]):
        level = last = former = np.nan
        usual_lift = last_lift = run = height = 0.0
        # The columns at which the jump began, and the one before it that lasted.
        first = earlier = forgotten = 0
        age = count = 0
        limit = limits[i]
        is_back = False
        for t in range(values.shape[1]):
            value = values[i, t]
            planned = lifts[i, min(t, lifts.shape[1] - 1)]
            if value != value:
                if age:
                    ages[i, t] = age
                    spans[i, t] = spans[i, t - 1] + 1
                    heights[i, t] = heights[i, t - 1]
                    recovering[i, t] = is_back
                continue
            count += 1
            if level != level:
                level = value
                last = value
                usual_lift = planned
                last_lift = planned
            if 2 * abs(planned - last_lift) < flop * limit:  # Only a sudden lift can fail to come.
                usual_lift += planned - last_lift
            departure = value - level
            last_lift = planned
            lift = min(max(planned - usual_lift, min(planned, 0.0)), max(planned, 0.0))
            # A lift that did not come explains a departure, and says nothing of the level.
            missed = min(abs(lift), abs(departure)) if departure * lift < 0 else 0.0
            least = still_flopped * abs(lift) if age else max(abs(lift), flop * limit)
            flopped = 2 * missed > max(abs(departure), least)
            if age and not flopped and abs(departure) < max(abs(value - run), limit / 2):
                for step in range(first, t):
                    passed[i, step] = True
                age = 0
                height = 0.0
            beyond = max(value - max(level, last), min(level, last) - value)
            if age == 0 and not flopped and beyond <= limit:
                level += mean_gain * departure
                usual_lift += mean_gain / 2 * (planned - usual_lift)
                last = value
                continue
            if age == 0:
                first = t
                run = value
                is_back = abs(value - former) < limit and t < forgotten and not flopped
            age += 1
            gain = max(1 / age, mean_gain)
            run += gain * (value - run)
            height += gain * (departure - np.sign(departure) * missed - height)
            if age > patience[1 if abs(height) > gross * limit else 0]:
                if is_back:
                    forgotten = 0
                elif t >= forgotten:  # Of several jumps in a row, a recovery undoes all.
                    # A level that was held only briefly is soon forgotten.
                    former = level
                    earlier = first
                    forgotten = first + min(memory, count - age)
                level = run
                last = value
                age = 0
                height = 0.0
            elif is_back:
                ages[i, t] = age
                spans[i, t] = t - earlier + 1
                recovering[i, t] = True
            else:
                ages[i, t] = age
                spans[i, t] = t - first + 1
                heights[i, t] = height


# ---- Autoregressions ----


@compiled
def add_lagged(
    coefs: np.ndarray, terms: tuple, lags: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Run `lagged_sums` for a multiple of four lags, all of which lie inside ``x``."""
    owners, sources, starts = terms
    for k in range(owners.size):
        for h in range(coefs.shape[1]):
            total = out[owners[k], h]
            source = x[sources[k]]
            for a in range(0, lags.size, 4):
                u = starts[k] + lags[a]
                v = starts[k] + lags[a + 1]
                w = starts[k] + lags[a + 2]
                z = starts[k] + lags[a + 3]
                cu = coefs[k, h, a]
                cv = coefs[k, h, a + 1]
                cw = coefs[k, h, a + 2]
                cz = coefs[k, h, a + 3]
                for t in range(total.size if cu or cv or cw or cz else 0):
                    early = cu * source[np.uint64(u + t)] + cv * source[np.uint64(v + t)]
                    late = cw * source[np.uint64(w + t)] + cz * source[np.uint64(z + t)]
                    total[t] += early + late


@compiled_sums
def lagged_dots(x: np.ndarray, y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``sum_t y[i, h, t] * x[i, t + lags[l]]`` as (n, H, p), over origins with all lags."""
    out = np.empty((y.shape[0], y.shape[1], lags.size))
    lo = -lags[0]
    for i in range(y.shape[0]):
        for h in range(y.shape[1]):
            for a in range(lags.size):
                total = 0.0
                start = lo + lags[a]
                for t in range(y.shape[2] - lo):
                    total += y[i, h, np.uint64(lo + t)] * x[i, np.uint64(start + t)]
                out[i, h, a] = total
    return out


@compiled_sums
def own_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray, spans: np.ndarray
) -> tuple:
    """Return the weighted products (n, F, F) and sums (n, F) of each series' lagged columns.

    ``spans`` (3, n) has the first origin, the one after the last, and 1 if most of them weigh 1.
    """
    n = len(x)
    size = offsets.size
    reach = offsets[-1] - offsets[0]
    grams = np.empty((n, size, size))
    sums = np.empty((n, size))
    row = np.empty(size)
    last = np.empty((reach + 1, 2))  # by distance: the last sum of products, and where it starts
    for i in range(n):
        lo = spans[0, i]
        hi = spans[1, i]
        base = spans[2, i]
        for distance in range(reach + 1):
            last[distance, 1] = -1
        column = 0.0
        count = base * (hi - lo)
        for t in range(count):
            column += x[i, np.uint64(lo + offsets[0] + t)]
        start = base * (lo + offsets[0])
        for a in range(size):
            old = start
            start = base * (lo + offsets[a])
            while old < start:
                column = column + x[i, old + count] - x[i, old]
                old = old + 1
            sums[i, a] = column
            for b in range(a, size):
                distance = offsets[b] - offsets[a]
                known = last[distance, 1] >= 0
                product = last[distance, 0] if known else 0.0
                for t in range(0 if known else count):
                    product += x[i, np.uint64(start + t)] * x[i, np.uint64(start + distance + t)]
                t = int(last[distance, 1]) if known else start
                while t < start:
                    product += x[i, t + count] * x[i, t + count + distance]
                    product = product - x[i, t] * x[i, t + distance]
                    t = t + 1
                grams[i, a, b] = grams[i, b, a] = last[distance, 0] = product
                last[distance, 1] = start
        for t in range(lo, hi):
            excess = weights[i, t] - base
            if excess == 0:
                continue
            for a in range(size):
                row[a] = x[i, np.uint64(t + offsets[a])]
            for a in range(size):
                weighted = excess * row[a]
                sums[i, a] += weighted
                for b in range(size):
                    grams[i, a, b] += weighted * row[b]
    return grams, sums


@compiled_sums
def factorise(matrices: np.ndarray) -> np.ndarray:
    """Overwrite each lower triangle with its Cholesky factor. Returns each smallest pivot."""
    smallest = np.empty(matrices.shape[0])
    for k in range(matrices.shape[0]):
        smallest[k] = np.inf
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                rest = matrices[k, i, j]
                for c in range(j):
                    rest -= matrices[k, i, c] * matrices[k, j, c]
                if j < i:
                    matrices[k, i, j] = rest / matrices[k, j, j]
                else:
                    smallest[k] = rest if rest < smallest[k] else smallest[k]
                    matrices[k, i, i] = np.sqrt(rest) if rest > 0 else np.inf
    return smallest


@compiled_sums
def substitute(factors: np.ndarray, rhs: np.ndarray) -> None:
    """Overwrite ``rhs`` (n, H, F) with the solutions, given the factors from `factorise`."""
    n, horizon, size = rhs.shape
    for k in range(n):
        for h in range(horizon):
            for i in range(size):
                rest = rhs[k, h, i]
                for c in range(i):
                    rest -= factors[k, i, c] * rhs[k, h, c]
                rhs[k, h, i] = rest / factors[k, i, i]
            for i in range(size - 1, -1, -1):
                solved = rhs[k, h, i] = rhs[k, h, i] / factors[k, i, i]
                for c in range(i):
                    rhs[k, h, c] -= factors[k, i, c] * solved


@compiled
def invert(matrices: np.ndarray) -> None:
    """Overwrite matrices (n, F, F) with their inverses, by Gauss-Jordan elimination.

    There is no pivoting, so each must be positive definite up to the scales of its columns. With
    ``np.linalg.inv``, a fit with covariates and holidays takes about 4% longer.
    """
    size = matrices.shape[1]
    row = np.empty(size)
    for k in range(matrices.shape[0]):
        for j in range(size):
            pivot = 1 / matrices[k, j, j]
            matrices[k, j, j] = 1.0
            for c in range(size):
                row[c] = matrices[k, j, c] * pivot
            for i in range(size):
                factor = matrices[k, i, j]
                matrices[k, i, j] = 0.0
                for c in range(size):
                    matrices[k, i, c] -= factor * row[c]
            for c in range(size):
                matrices[k, j, c] = row[c]


@compiled
def run_blocks(
    model: tuple,
    slots: tuple,
    inputs: tuple,
    blocks: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the forecasts to ``out`` (slots, n, samples). The recursion runs on standard scores.

    ``var.py`` names the parts of the tuples.
    """
    (bounds, partners, coefs, columns), (means, scales, nonnegative, envelope) = model
    rows, windows = slots
    intercepts, by_step, errors, draws, steps = inputs
    _, n, samples = out.shape
    back = windows.shape[1]
    horizon = intercepts.shape[1]
    lone = np.empty(1)
    several = np.empty(LANES)
    places = np.empty((2, LANES), np.int64)
    for k in range(len(blocks)):
        m = blocks[k, 1]
        count = blocks[k, 3]
        sums = several if count > 1 else lone
        width = sums.size
        z = np.empty(m * (back + n) * width)  # by member, step and lane
        # Where a value is zero, or minus infinity; and the unit of the envelope.
        floors = np.empty((m, width))
        sizes = np.empty((m, width))
        for lane in range(width):  # A spare lane repeats the last.
            number = blocks[k, 2] + min(lane, count - 1)
            places[0, lane] = first = blocks[k, 0] + m * (number // samples)
            places[1, lane] = number % samples
            for i in range(m):
                row = rows[first + i]
                mean = means[row]
                factor = 1 / scales[row]
                largest = 0.0
                floored = nonnegative[row]
                for t in range(back):
                    score = (windows[first + i, t] - mean) * factor
                    z[np.uint64((i * (back + n) + t) * width + lane)] = score
                    largest = max(largest, abs(score))
                    floored &= not windows[first + i, t] < 0
                floors[i, lane] = -mean * factor if floored else -np.inf
                sizes[i, lane] = 1 + largest
        for step in range(n):
            chunk = steps[step, 0]
            h = steps[step, 1]
            for i in range(m):
                row = rows[blocks[k, 0] + i]
                for lane in range(width):
                    sums[lane] = intercepts[row, h]
                for edge in range(bounds[row], bounds[row + 1]):
                    at = (edge * horizon + h) * columns.size, partners[edge] * (back + n) + step - h
                    add_lags(sums, coefs, z, columns, at)
                for lane in range(width if by_step.size else 0):
                    sums[lane] += by_step[places[0, lane] + i, chunk, h]
                for lane in range(width if errors.size else 0):
                    sums[lane] += errors[row, h, draws[places[1, lane], chunk]]
                for lane in range(width):
                    value = sums[lane]
                    limit = sizes[i, lane] * (envelope + step)
                    value = limit if value > limit else -limit if value < -limit else value
                    value = floors[i, lane] if value < floors[i, lane] else value
                    z[np.uint64((i * (back + n) + back + step) * width + lane)] = value
        for lane in range(count):
            for i in range(m):
                slot = places[0, lane] + i
                sample = places[1, lane]
                floor = floors[i, lane]
                scale = scales[rows[slot]]
                # From the floor on, so that a forecast there is exactly zero.
                origin, offset = (floor, 0.0) if floor > -np.inf else (0.0, means[rows[slot]])
                for step in range(n):
                    value = z[np.uint64((i * (back + n) + back + step) * width + lane)]
                    out[slot, step, sample] = (value - origin) * scale + offset


@compiled
def step_down(coefs: np.ndarray) -> None:
    """Turn coefficients (n, L), from the nearest lag on, into reflection coefficients.

    That is Levinson's recursion, backwards. By the Schur-Cohn test, a model is stationary if none
    exceeds 1, so a row stops at the first that does.
    """
    earlier = np.empty(coefs.shape[1])
    for i in range(len(coefs)):
        for last in range(coefs.shape[1] - 1, 0, -1):
            reflection = coefs[i, last]
            if not abs(reflection) < 1:
                break
            factor = 1 / (1 - reflection * reflection)
            for k in range(last):
                earlier[k] = coefs[i, np.uint64(last - 1 - k)]
            for k in range(last):
                coefs[i, k] = (coefs[i, k] + reflection * earlier[k]) * factor


@compiled
def fill_gaps(values: np.ndarray, bounds: np.ndarray, filler: tuple) -> None:
    """Fill in place, from the past alone. Steps before a series' first value get its mean."""
    lags, coefs, intercepts, means, scales, margin_share = filler
    for row in range(bounds.size - 1):
        mean = means[row]
        first = -1
        low = np.inf
        high = -np.inf
        for t in range(bounds[row], bounds[row + 1]):
            value = values[t]
            if value == value:
                first = t if first < 0 else first
                low = min(low, value)
                high = max(high, value)
                continue
            if first < 0:
                values[t] = mean
                continue
            value = mean + scales[row] * intercepts[row]
            for a in range(lags.size):
                if t + lags[a] >= first:
                    value += coefs[row, a] * (values[t + lags[a]] - mean)
                elif coefs[row, a] != 0:
                    value = values[t - 1]
                    break
            # An unstable fit must not run away over a long gap.
            margin = (high - low) * margin_share
            value = min(max(value, low - margin), high + margin)
            values[t] = max(value, 0.0) if low >= 0 else value


# ---- Sums and means for the effects and the weights ----


@compiled
def sum_runs(values: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    sums = np.empty((bounds.size - 1, values.shape[1]))
    for run in range(bounds.size - 1):
        for c in range(values.shape[1]):
            sums[run, c] = 0.0
        for i in range(bounds[run], bounds[run + 1]):
            weight = weights[i]
            for c in range(values.shape[1]):
                sums[run, c] += weight * values[i, c]
    return sums


@compiled_sums
def sum_weighted_inputs(
    inputs: np.ndarray, splines: np.ndarray, groups: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    horizon, size, n = inputs.shape
    for h in range(horizon):
        for i in range(n):
            place = places[min(i, len(places) - 1), h]
            group = np.uint64(groups[i])
            lower = np.uint64(place)
            upper = np.uint64(min(int(place) + 1, splines.shape[1] - 1))
            below = above = 0.0
            for k in range(size):
                below += inputs[h, k, i] * splines[group, lower, k]
                above += inputs[h, k, i] * splines[group, upper, k]
            out[h, i] = below + (place - lower) * (above - below)


LEAST_WEIGHT = 1e-6  # A window with a lower mean weight is taken to be empty.


@compiled
def write_moving_means(
    values: np.ndarray, weights: np.ndarray, out: np.ndarray, window: int
) -> None:
    """Keep running sums of running sums, of the weighted values (n, T) and of the weights."""
    steps = values.shape[1]
    half = window // 2
    sums = np.empty(steps + half)
    totals = np.empty(steps + half)
    least = LEAST_WEIGHT * window * window
    for i in range(len(values)):
        once = weight_once = twice = weight_twice = 0.0
        for t in range(steps + 2 * half):
            new = weight_new = 0.0
            if t < steps:
                new = weights[i, t] * values[i, t]
                weight_new = weights[i, t]
            if t < steps + half:
                if t >= window:
                    new -= weights[i, t - window] * values[i, t - window]
                    weight_new -= weights[i, t - window]
                once += new
                weight_once += weight_new
                new = sums[t] = once
                weight_new = totals[t] = weight_once
            if t >= window:
                new -= sums[t - window]
                weight_new -= totals[t - window]
            twice += new
            weight_twice += weight_new
            if t >= 2 * half:
                out[i, t - 2 * half] = twice / max(weight_twice, least)


@compiled
def sum_zeros(values: np.ndarray, decays: np.ndarray, out: np.ndarray) -> None:
    """Write the weights (4, n) of all values and of the zeros, and the same just after a sale."""
    for i in range(len(values)):
        known = zeros = after_sales = stops = 0.0
        weight = 1.0
        for t in range(values.shape[1] - 1, -1, -1):
            if values[i, t] == values[i, t]:
                weight *= decays[i]
                is_zero = values[i, t] == 0
                follows_sale = t > 0 and abs(values[i, t - 1]) > 0
                known += weight
                zeros += weight * is_zero
                after_sales += weight * follows_sale
                stops += weight * (is_zero & follows_sale)
        out[0, i] = known
        out[1, i] = zeros
        out[2, i] = after_sales
        out[3, i] = stops


@compiled
def sum_cells(
    values: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    halves: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out`` the first two fields of `CellSums`."""
    for i in range(len(values)):
        row = i if len(numbers) > 1 else 0
        for t in range(values.shape[1]):
            cell = numbers[row, t]
            half = np.uint64(halves[row, t])
            weight = weights[i, t]
            if cell >= 0:
                out[0, half, i, cell] += values[i, t] * weight
                out[1, half, i, cell] += weight


@compiled_sums
def smooth_band(sums: np.ndarray, weights: np.ndarray, table: np.ndarray, width: int) -> tuple:
    """Smooth what the table leaves of the sums. Return the means, their weights, and a summary.

    The summary (5, g) has the cells that have weight, their weighted squares, and the cells that
    both halves have. Two measures of the noise there follow: the weighted squares of what the
    halves differ in, and the weighted squares less the halves' products. Only the second sees all
    of a one-off event.
    """
    n, size = table.shape
    means = np.empty((n, size))
    totals = np.empty((n, size))
    summary = np.empty((5, n))
    # The sums and the weights of each half, with one width of the circle repeated on either side.
    wide = np.empty((4, size + 2 * width))
    smooth = np.empty((4, size))
    for i in range(n):
        for half in range(2):
            for c in range(size):
                weight = weights[half, i, c]
                at = np.uint64(width + c)
                wide[half, at] = sums[half, i, c] - weight * table[i, c]
                wide[2 + half, at] = weight
        for k in range(4):
            total = slope = 0.0
            for c in range(width):
                before = wide[k, size + c]
                after = wide[k, width + c]
                wide[k, c] = before
                wide[k, size + width + c] = after
                total = total + (width - c) * after + c * before
                slope = slope + after - before
            for c in range(size):  # The triangle's second difference is three spikes.
                middle = wide[k, np.uint64(width + c)]
                last = wide[k, np.uint64(2 * width + c)]
                smooth[k, c] = total * (1 / width) if width > 1 else middle
                slope += last - 2 * middle + wide[k, c]
                total += slope
        least = 0.0
        for c in range(size if width > 1 else 0):
            least = max(least, 1e-9 * max(smooth[2, c], smooth[3, c]))
        cells = power = pairs = differences = unshared = 0.0
        for c in range(size):
            a = smooth[2, c] if smooth[2, c] > least else 0.0
            b = smooth[3, c] if smooth[3, c] > least else 0.0
            total = a + b
            share = 1 / (a + b + 1e-12)
            mean = (smooth[0, c] + smooth[1, c]) * share if total > 0 else 0.0
            paired = a * b * share if a * b * share > 0.1 * total else 0.0
            even = smooth[0, c] / (a + 1e-12)
            odd = smooth[1, c] / (b + 1e-12)
            means[i, c] = mean
            totals[i, c] = total
            cells += 1.0 if total > 0 else 0.0
            power += total * mean * mean
            pairs += 1.0 if paired > 0 else 0.0
            differences += paired * (even - odd) * (even - odd) if paired > 0 else 0.0
            unshared += total * (mean * mean - even * odd) if paired > 0 else 0.0
        summary[0, i] = cells
        summary[1, i] = power
        summary[2, i] = pairs
        summary[3, i] = differences
        summary[4, i] = unshared
    return means, totals, summary


@compiled
def write_residualised(regressors: tuple, nuisance: tuple, out: np.ndarray) -> None:
    """Write the `Regressors`, less their moving mean and their cycle, to ``out`` (n, T, F)."""
    basis, waves, functions, phases = regressors
    n, steps, size = out.shape
    weights, window, places, totals = nuisance
    half = window // 2
    count = totals.size // n
    # As in `write_moving_means`, for all regressors at once. The last column is for the weights.
    work = np.empty((2 * window + 3 + count, size + 1))
    x = work[: window + 1]
    ring = work[window + 1 :]
    means = work[2 * window + 3 :]
    once = work[2 * window + 1]
    twice = work[2 * window + 2]
    for i in range(n):
        own = basis[i % len(basis)]
        row = i % len(waves)
        for r in range(len(work)):
            for f in range(size + 1):
                work[r, f] = 1.0 * (r <= window)
        for u in range(steps + 2 * half):
            new = u % (window + 1)
            old = (u + 1) % (window + 1)
            slot = u % window
            for f in range(size if u < steps else 0):
                x[new, f] = own[functions[f], u] * waves[row, phases[f], u]
            comes = weights[i, u] if u < steps else 0.0
            goes = weights[i, u - window] if u >= window else 0.0
            inside = 1.0 * (u < steps + half)
            for f in range(size + 1):
                once[f] += comes * x[new, f] - goes * x[old, f]
                twice[f] += inside * once[f] - ring[slot, f]
                ring[slot, f] = inside * once[f]
            t = u - 2 * half
            if t >= 0:
                factor = 1 / max(float(twice[size]), LEAST_WEIGHT * window * window)
                place = places[i, t] - i * count
                middle = t % (window + 1)
                share = weights[i, t] / totals[places[i, t]]
                for f in range(size):
                    out[i, t, f] = x[middle, f] - factor * twice[f]
                    means[place, f] += share * out[i, t, f]
        for t in range(steps):
            place = places[i, t] - i * count
            for f in range(size):
                out[i, t, f] -= means[place, f]


@compiled
def sparse_products(
    left: np.ndarray, weights: np.ndarray, targets: np.ndarray, grams: np.ndarray, rhs: np.ndarray
) -> None:
    """Write Gram matrices (n, F, F) for weights that are mostly zero, and products (n, F).

    The products are those of ``left`` (n, T, F) with the targets. Both results start at zero.
    """
    n, steps, size = left.shape
    rows = np.empty((steps, size))
    for i in range(n):
        filled = 0
        for t in range(steps):
            target = targets[i, t]
            for f in range(size):
                rhs[i, f] += target * left[i, t, f]
            if weights[i, t] > 0:
                root = np.sqrt(weights[i, t])
                for f in range(size):
                    rows[filled, f] = root * left[i, t, f]
                filled += 1
        if filled:
            np.dot(rows[:filled].T, rows[:filled], grams[i])
