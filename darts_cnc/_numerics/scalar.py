"""A safe autoregression of each series alone. It fills gaps, and serves as the fallback."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.lagged import series_moments
from darts_cnc._numerics.loops import factorise, substitute
from darts_cnc._numerics.records import Flags, Floats, Ints, PerSeries
from darts_cnc._numerics.var import ENVELOPE, Var

_RIDGE = 0.1  # Worth a tenth of one row, it decides only what the data leaves open.
_MIN_ROWS = 8
NORMAL_ERRORS = 256


@dataclass(frozen=True)
class ScalarAR(PerSeries):
    """``z[t] = intercept + sum_l coefs_l z[t + l]`` for each standardised series."""

    lags: Annotated[Ints, "lags"]  # negative offsets, ending in -1
    coefs: Annotated[Floats, "n lags"]
    intercept: Annotated[Floats, "n"]
    noise: Annotated[Floats, "n"]  # deviation of the one-step error
    mean: Annotated[Floats, "n"]
    scale: Annotated[Floats, "n"]
    nonnegative: Annotated[Flags, "n"]
    margin: float = 0.25  # of a series' range so far, by which a filled value may leave it
    envelope: float = ENVELOPE

    def as_var(self) -> Var:
        """Return the same model as a vector autoregression, in clusters of one series."""
        ones = np.ones(len(self.mean), np.int64)
        return Var(
            lags=self.lags,
            ahead=np.zeros(1, np.int64),
            envelope=self.envelope,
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
        filler = self.lags, self.coefs, self.intercept, self.mean, self.scale, self.margin
        loops.fill_gaps(out, bounds, filler)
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
    n = len(values)
    known = ~np.isnan(values)
    z, mean, spread, gaps = _standardised(values, known)
    scale = np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1))
    weights = np.multiply(known, 1.0 if row_weights is None else row_weights, order="C")
    n_lags, starts = _lags_to_keep(known, weights, lags)
    weights[np.arange(known.shape[1]) < starts[:, None]] = 0
    coefs = np.zeros((n, len(lags)))
    coefs[:, -1] = 1
    nonnegative = ~np.any(values < 0, axis=1)
    unit = ScalarAR(lags, coefs, np.zeros(n), np.ones(n), np.zeros(n), np.ones(n), nonnegative)
    for refit, rows in enumerate((np.arange(n), np.flatnonzero(gaps))):
        if refit and len(rows):
            gappy = np.where(np.isnan(values[rows]), np.nan, z[rows])
            z[rows] = unit.take(rows).filled_rows(gappy)
        for group in groups(n_lags[rows]):
            p = n_lags[rows[group[0]]]
            if p:
                which = slice(None) if len(group) == n else rows[group]
                fit = _ridge(z[which], weights[which], lags[-p:])
                coefs[which, -p:], unit.intercept[which], unit.noise[which] = fit
    return replace(unit, mean=mean, scale=scale, noise=unit.noise * (spread > 0))


def _standardised(values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the standardised series, their means and deviations, and which have gaps.

    A gap repeats the value before it.
    """
    n, steps = values.shape
    seen = np.count_nonzero(known, 1)
    first = known.argmax(1)
    # Measuring from one of the values makes a constant exact, and keeps a high level's digits.
    anchor = np.where(seen, values[np.arange(n), first], 0)
    z = np.subtract(values, anchor[:, None], out=np.zeros(values.shape), where=known)
    shift = z.sum(1) / np.maximum(seen, 1)
    np.subtract(z, shift[:, None], out=z, where=known)
    deviation = np.sqrt(np.einsum("nt,nt->n", z, z) / np.maximum(seen, 1))
    z /= np.where(deviation > 0, deviation, 1)[:, None]
    gaps = (seen > 0) & (seen < steps - first)
    if gaps.any():
        missing = ~known
        missing[:, 0] = False  # So no run goes on from one series to the next.
        cells = np.flatnonzero(missing & gaps[:, None])
        before = np.maximum.accumulate(np.where(np.diff(cells, prepend=-1) > 1, cells - 1, 0))
        z.put(cells, z.take(before))
    return z, anchor + shift, deviation, gaps


def _lags_to_keep(known: np.ndarray, weights: np.ndarray, lags: np.ndarray) -> tuple:
    """Return how many of the nearest lags each series can fit, and its first whole row."""
    steps = known.shape[1]
    counts = np.arange(1, len(lags) + 1)
    counted = weights > 0
    starts = np.minimum(known.argmax(1)[:, None] - lags[::-1], steps)
    needed = np.maximum(2 * counts, _MIN_ROWS)
    kept = np.full(len(known), len(lags))
    few = np.flatnonzero(np.count_nonzero(counted, 1) + lags[0] < needed[-1])
    if len(few):
        later = np.zeros((len(few), steps + 1))
        later[:, :-1] = counted[few, ::-1].cumsum(1)[:, ::-1]
        kept[few] = (counts * (np.take_along_axis(later, starts[few], 1) >= needed)).max(1)
    return kept, np.where(kept, starts[np.arange(len(known)), kept - 1], steps)


def _ridge(
    x: np.ndarray, weights: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit by least squares, pulled slightly toward repeating the last value."""
    p = len(lags)
    grams, means, totals = series_moments(x, weights, np.append(lags, 0))
    factors = grams[:, :p, :p] + _RIDGE * np.eye(p)
    rhs = grams[:, p:, :p].copy()
    rhs[:, 0, -1] += _RIDGE
    factorise(factors)
    substitute(factors, rhs)
    terms = np.column_stack([-rhs[:, 0], np.ones(len(x))])
    squares = np.einsum("nk,nk->n", terms, (grams @ terms[..., None])[..., 0])
    noise = np.sqrt(np.maximum(squares, 0) / np.maximum(totals - p - 1, totals / 2))
    return rhs[:, 0], np.einsum("nk,nk->n", terms, means), noise
