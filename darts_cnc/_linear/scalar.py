"""A safe autoregression of each series alone. It fills gaps, and serves as the fallback."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._linear.moments import series_moments
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import groups
from darts_cnc._linear.solvers import factorise, substitute
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import kernel, subkernel

# Worth a tenth of one row: it decides only what the data leaves open.
# Frozen: saved models' forecasts depend on it.
_MARGIN = 0.25  # of a series' range so far, by which a filled value may leave it

_RIDGE = 0.1
_MIN_ROWS = 8
NORMAL_ERRORS = 256


class _Filler(NamedTuple):
    """This is what `_fill` reads of a `ScalarAR`. Compiled code takes no dataclass."""

    lags: np.ndarray
    coefs: np.ndarray
    intercept: np.ndarray
    mean: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True)
class ScalarAR(PerSeries):
    """``z[t] = intercept + sum_l coefs_l z[t + l]`` for each standardised series."""

    shared = ("lags",)

    lags: np.ndarray  # (p,) negative offsets, ending in -1
    coefs: np.ndarray  # (n, p)
    intercept: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) deviation of the one-step error
    mean: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    nonnegative: np.ndarray  # (n,)

    @property
    def _filler(self) -> _Filler:
        return _Filler(self.lags, self.coefs, self.intercept, self.mean, self.scale)

    def as_var(self) -> Var:
        """Return the same model as a vector autoregression, in clusters of one series."""
        ones = np.ones(len(self.mean), np.int64)
        return Var(
            lags=self.lags,
            ahead=np.zeros(1, np.int64),
            bounded=True,
            sizes=ones,
            n_edges=ones,
            partners=ones - 1,
            coefs=self.coefs[:, None].copy(),
            intercepts=self.intercept[:, None].copy(),
            mean=self.mean,
            scale=self.scale,
            nonnegative=self.nonnegative,
        )

    def normal_errors(self, rng: np.random.Generator) -> np.ndarray:
        """Return normal one-step errors (n, 1, NORMAL_ERRORS), to stand in for held-out ones."""
        return (rng.standard_normal((len(self.mean), NORMAL_ERRORS)) * self.noise[:, None])[:, None]

    def filled(self, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Replace each NaN of flat series by its forecast from the values before it."""
        out = values.copy()
        _fill_all(out, bounds, self._filler)
        return out

    def filled_rows(self, values: np.ndarray) -> np.ndarray:
        """Fill the gaps of an array (n, T), as `filled` does."""
        n, steps = values.shape
        return self.filled(values.ravel(), steps * np.arange(n + 1)).reshape(n, steps)


def fit_scalar(
    values: np.ndarray, lags: np.ndarray, row_weights: np.ndarray | None = None
) -> ScalarAR:
    """Fit right-aligned series (n, T), with NaN for gaps and padding.

    A series keeps the nearest lags that leave two rows for each. With none, it repeats its
    last value. Missing targets are left out. Missing lags are carried forward for a first fit,
    and filled by that fit for a second.
    """
    n, steps = values.shape
    z = np.empty((n, steps))
    weights = np.ones((n, steps)) if row_weights is None else np.array(row_weights, order="C")
    (mean, scale, negatives, spread), (n_lags, gaps) = _survey(values, lags, z, weights)
    coefs = np.zeros((n, len(lags)))
    coefs[:, -1] = 1
    unit = ScalarAR(lags, coefs, np.zeros(n), np.ones(n), np.zeros(n), np.ones(n), negatives == 0)
    for refit, rows in enumerate((np.arange(n), np.flatnonzero(gaps))):
        if refit and len(rows):
            gappy = np.where(np.isnan(values[rows]), np.nan, z[rows])
            z[rows] = unit.take(rows).filled_rows(gappy)
        for group in groups(n_lags[rows]):
            if p := n_lags[rows[group[0]]]:
                which = slice(None) if len(group) == n else rows[group]
                fit = _ridge(z[which], weights[which], lags[-p:])
                coefs[which, -p:], unit.intercept[which], unit.noise[which] = fit
    return replace(unit, mean=mean, scale=scale, noise=unit.noise * (spread > 0))


def _survey_all(values: np.ndarray, lags: np.ndarray, z: np.ndarray, weights: np.ndarray) -> tuple:
    (n, steps), known = values.shape, ~np.isnan(values)
    rows, seen, columns = np.arange(n), known.sum(1), np.arange(steps)
    first = np.where(seen, known.argmax(1), steps)
    anchor = np.where(seen, values[rows, first % steps], 0)[:, None]
    mean = anchor[:, 0] + np.where(known, values - anchor, 0).sum(1) / np.maximum(seen, 1)
    centred = np.where(known, values - mean[:, None], 0)
    deviation = np.sqrt(np.einsum("nt,nt->n", centred, centred) / np.maximum(seen, 1))
    scale = np.where(deviation > 0, deviation, np.where(mean != 0, np.abs(mean), 1))
    z[:] = np.take_along_axis(centred, np.maximum.accumulate(known * columns, 1), 1)
    z /= scale[:, None]
    weights *= known
    later = np.hstack([(weights[:, ::-1] > 0).cumsum(1)[:, ::-1], np.zeros((n, 1))])
    starts, counts = np.minimum(first[:, None] - lags[::-1], steps), np.arange(1, len(lags) + 1)
    p = (counts * (later[rows[:, None], starts] >= np.maximum(2 * counts, _MIN_ROWS))).max(1)
    weights *= columns >= np.where(p, starts[rows, p - 1], steps)[:, None]
    return (mean, scale, (values < 0).sum(1), deviation), (p, steps - first - seen)


@kernel(_survey_all)
def _survey(
    values: np.ndarray, lags: np.ndarray, z: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write the standardised series to ``z``, and zero the weight of each row that is not whole.

    Returns (mean, scale, negative values, deviation) and (lags to keep, gaps), by series.
    """
    n, steps = values.shape
    measures, counts = np.zeros((4, n)), np.zeros((2, n), np.int64)
    for i in range(n):
        x, w, out, first = values[i], weights[i], z[i], 0
        while first < steps and np.isnan(x[first]):
            first += 1
        # Measuring from one of the values makes a constant exact, and keeps a high level's digits.
        anchor = x[first] if first < steps else 0.0
        seen, total, squares, negatives = 0, 0.0, 0.0, 0
        for t in range(steps):
            known = x[t] == x[t]
            seen, negatives = seen + known, negatives + (x[t] < 0)
            total += x[t] - anchor if known else 0.0
            w[t] = w[t] if known else 0.0
        mean = anchor + total / max(seen, 1)
        for t in range(steps):
            out[t] = x[t] - mean if x[t] == x[t] else 0.0
            squares += out[t] * out[t]
        deviation = np.sqrt(squares / max(seen, 1))
        scale = deviation if deviation > 0 else abs(mean) if mean else 1.0
        for t in range(steps):
            out[t] /= scale
        for t in range(first + 1, steps if seen < steps - first else 0):
            out[t] = out[t] if x[t] == x[t] else out[t - 1]

        p, start, rows = lags.size, steps, 0
        while p:
            while start > first - lags[lags.size - p] and rows < max(2 * lags.size, _MIN_ROWS):
                start -= 1
                rows += w[start] > 0
            if rows >= max(2 * p, _MIN_ROWS):
                break
            p -= 1
        w[: first - lags[lags.size - p] if p else steps] = 0.0
        measures[0, i], measures[1, i] = mean, scale
        measures[2, i], measures[3, i] = negatives, deviation
        counts[0, i], counts[1, i] = p, steps - first - seen
    return measures, counts


def _ridge(
    x: np.ndarray, weights: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit by least squares, pulled slightly toward repeating the last value."""
    p = len(lags)
    grams, means, totals = series_moments(x, weights, np.append(lags, 0))
    factors, rhs = grams[:, :p, :p] + _RIDGE * np.eye(p), grams[:, p:, :p].copy()
    rhs[:, 0, -1] += _RIDGE
    factorise(factors)
    substitute(factors, rhs)
    terms = np.column_stack([-rhs[:, 0], np.ones(len(x))])
    squares = np.einsum("nk,nk->n", terms, (grams @ terms[..., None])[..., 0])
    noise = np.sqrt(np.maximum(squares, 0) / np.maximum(totals - p - 1, totals / 2))
    return rhs[:, 0], np.einsum("nk,nk->n", terms, means), noise


@subkernel
def _fill(x: np.ndarray, filler: _Filler, row: int) -> None:
    """Fill one series in place, from the past alone. Steps before its first value get the mean."""
    lags, coefs, mean = filler.lags, filler.coefs[row], filler.mean[row]
    intercept = mean + filler.scale[row] * filler.intercept[row]
    first, low, high = -1, np.inf, -np.inf
    for t in range(x.size):
        if not np.isnan(x[t]):
            first = t if first < 0 else first
            low, high = min(low, x[t]), max(high, x[t])
        elif first < 0:
            x[t] = mean
        else:
            value = intercept
            for a in range(lags.size):
                if t + lags[a] < first and coefs[a] != 0:
                    value = x[t - 1]
                    break
                value += coefs[a] * (x[max(t + lags[a], 0)] - mean)
            # An unstable fit must not run away over a long gap.
            margin = (high - low) * _MARGIN
            value = min(max(value, low - margin), high + margin)
            x[t] = max(value, 0.0) if low >= 0 else value


def _fill_in_rounds(values: np.ndarray, bounds: np.ndarray, filler: _Filler) -> None:
    """Fill the gaps in NumPy. Round k fills the k-th gap of each series."""
    lags, coefs, intercept, mean, scale = filler
    spans = [values[start:stop] for start, stop in zip(bounds, bounds[1:])]
    gaps = np.flatnonzero(np.isnan(values))
    low, high = (np.concatenate([*map(f.accumulate, spans)])[gaps] for f in (np.fmin, np.fmax))
    rows, early = np.searchsorted(bounds, gaps, "right") - 1, np.isnan(low)
    values[gaps[early]] = mean[rows[early]]
    firsts = bounds[:-1] + np.bincount(rows[early], minlength=len(spans))
    gaps, rows, low, high = gaps[~early], rows[~early], low[~early], high[~early]
    margin, reads = (high - low) * _MARGIN, gaps[:, None] + lags
    low, high = np.maximum(low - margin, np.where(low >= 0, 0, -np.inf)), high + margin
    young = ((reads < firsts[rows, None]) & (coefs[rows] != 0)).any(1)
    reads, constants = np.maximum(reads, bounds[rows, None]), mean + scale * intercept
    for now in groups(np.arange(len(gaps)) - np.searchsorted(rows, rows)):
        own = rows[now]
        found = constants[own] + (coefs[own] * (values[reads[now]] - mean[own, None])).sum(1)
        found = np.where(young[now], values[gaps[now] - 1], found)
        values[gaps[now]] = np.minimum(np.maximum(found, low[now]), high[now])


@kernel(_fill_in_rounds)
def _fill_all(values: np.ndarray, bounds: np.ndarray, filler: _Filler) -> None:
    for row in range(bounds.size - 1):
        _fill(values[bounds[row] : bounds[row + 1]], filler, row)
