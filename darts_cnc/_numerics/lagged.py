"""Sums and Gram matrices of lagged values, without the design matrix.

Offsets follow Darts. For a forecast whose first unknown step (its *origin*) is column ``t``,
offset ``-1`` is the last known value and offset ``0`` the first target. They are ascending.

Two pairs of columns whose offsets are equally far apart sum the same products, over ranges that
differ only at their ends. So where most rows weigh 1, each distance costs one pass over the data.
The other rows are then corrected one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from darts_cnc._numerics import loops


class LaggedTerms(NamedTuple):
    """Term k adds the lags of series ``sources[k]`` to series ``owners[k]``."""

    coefs: np.ndarray  # (terms, H, p)
    owners: np.ndarray  # (terms,)
    sources: np.ndarray  # (terms,)
    starts: np.ndarray  # (terms,) the source's column at the owner's column 0
    lags: np.ndarray  # (p,)


def own_terms(coefs: np.ndarray, lags: np.ndarray, start: int = 0) -> LaggedTerms:
    """Return the terms by which each series reads itself."""
    rows = np.arange(len(coefs))
    return LaggedTerms(coefs, rows, rows, np.full(len(rows), start), lags)


def lagged_sums(terms: LaggedTerms, x: np.ndarray, out: np.ndarray) -> None:
    """Add weighted lags of the sources to their owners.

    ``out[owners[k], h, t] += sum_l coefs[k, h, l] * x[sources[k], starts[k] + t + lags[l]]``.
    Values outside ``x`` count as zero.
    """
    coefs, owners, sources, starts, lags = terms
    if not len(owners):
        return
    # The loop takes four lags at a time, and reads no value outside its array.
    spare = -len(lags) % 4
    padded_coefs = np.zeros((*coefs.shape[:2], spare + len(lags)))
    padded_coefs[..., spare:] = coefs
    lags = np.concatenate([lags[:1].repeat(spare), lags])
    starts = np.minimum(np.maximum(starts, -out.shape[2] - lags[-1]), x.shape[1] - lags[0])
    before = max(-starts.min() - lags[0], 0)
    after = max(starts.max() + lags[-1] + out.shape[2] - x.shape[1], 0)
    padded = np.zeros((len(x), before + x.shape[1] + after))
    padded[:, before : before + x.shape[1]] = x
    loops.add_lagged(padded_coefs, (owners, sources, starts + before), lags, padded, out)


def lagged_cross(y: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``y @ design(x, lags)``, over the origins that have all lags."""
    return np.hstack(list(correlations(y[:, -lags[0] :], x, lags - lags[0])))


def design(x: np.ndarray, offsets: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Build the explicit design matrix, with one row per origin."""
    return x.T[origins[:, None] + offsets].reshape(len(origins), -1)


# Fourier transforms cost as much as so many distances, and their set-up as so many more in a block.
_TRANSFORMS = 12
_SET_UP = 150
_MOST_SPECTRAL = 1_000_000  # a limit on memory: the values of the cross-spectra that are held


def correlations(y: np.ndarray, x: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return ``sum_t y[k, t] * x[i, t + distances[d]]`` as (d, k, i).

    The distances ascend, none is negative, and ``x`` is longer than ``y`` by at least the last.
    Long series are cut into blocks whose cross-spectra are added up, as in overlap-save filtering.
    """
    steps = y.shape[1]
    reach = int(distances[-1])
    size = fft.next_fast_len(3 * reach + 32, real=True)
    hop = size - reach
    count = -(-steps // hop)
    if (len(distances) - _TRANSFORMS) * count <= _SET_UP:
        return np.array([y @ x[:, d : d + steps].T for d in distances.tolist()])

    def spectra(values: np.ndarray, length: int) -> np.ndarray:
        padded = np.zeros((len(values), (count - 1) * hop + length))
        padded[:, : values.shape[1]] = values
        blocks = sliding_window_view(padded, length, 1)[:, ::hop]
        return np.ascontiguousarray(fft.rfft(blocks, size).transpose(2, 0, 1))

    later = spectra(x[:, : steps + reach], size).swapaxes(1, 2)
    rows = max(_MOST_SPECTRAL // (size * max(len(x), count)), 1)
    crossed = (spectra(y[k : k + rows], hop).conj() @ later for k in range(0, len(y), rows))
    return np.concatenate([fft.irfft(one, size, axis=0)[distances] for one in crossed], 1)


Moments = tuple[np.ndarray, np.ndarray, np.ndarray]

_MOST_EXPLICIT = 2_000_000  # multiplications, up to which the design matrix is the quicker way
_ROWS_PER_BLOCK = 512


def joint_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the centred Gram matrix, column means and total weight of the lags of ``x`` (m, T).

    Column ``a * m + i`` is series ``i`` at ``offsets[a]``. ``weights`` (T,) is by origin, and
    is zero wherever an offset would leave the array.
    """
    size = len(x) * len(offsets)
    counted = np.flatnonzero(weights)
    if not len(counted):
        return np.zeros((size, size)), np.zeros(size), 0.0
    weights = weights[counted[0] : counted[-1] + 1]
    reach = offsets[-1] - offsets[0]
    x = x[:, counted[0] + offsets[0] : counted[-1] + 1 + offsets[-1]]
    offsets = offsets - offsets[0]
    if 2 * (weights == 1).sum() > len(weights) + 2 * reach:
        gram, sums = _unweighted(x, offsets)
        excess = weights - 1
    else:
        gram = np.zeros((size, size))
        sums = np.zeros(size)
        excess = weights
    for origins in _blocks(np.flatnonzero(excess)):
        rows = design(x, offsets, origins)
        gram += (rows.T * excess[origins]) @ rows
        sums += excess[origins] @ rows
    total = weights.sum()
    gram -= sums[:, None] * (sums / total)
    return gram, sums / total, total


def _blocks(origins: np.ndarray) -> list[np.ndarray]:
    return [origins[k : k + _ROWS_PER_BLOCK] for k in range(0, len(origins), _ROWS_PER_BLOCK)]


def _unweighted(x: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gram matrix and column sums over the origins that have all offsets, from 0 up.

    Only the first offset of each consecutive run is worked out from the data. Any other block is
    the one before it on its diagonal, with one origin more at the end and one fewer at the start.
    """
    m, steps = x.shape
    reach = offsets[-1]
    follows = offsets[1:] - offsets[:-1] == 1
    starts = np.concatenate([[True], ~follows])
    known = starts.repeat(m)
    apart = offsets - offsets[starts, None]
    padded = np.zeros((m, steps + 2 * reach))
    blocks = np.empty((2 * reach + 1, m, m))
    padded[:, reach : reach + steps] = x
    distances = np.unique(np.abs(apart))
    blocks[distances] = found = correlations(x, padded[:, reach:], distances)
    blocks[-distances] = found.swapaxes(1, 2)
    firsts = blocks[apart].swapaxes(1, 2).reshape(-1, len(known))
    sums = np.tile(x.sum(1), len(offsets))
    for origins in _blocks(np.concatenate([np.arange(reach), np.arange(reach) + steps])):
        outside = design(padded, offsets, origins)
        firsts -= outside[:, known].T @ outside
        sums -= outside.sum(0)
    ends = design(padded, offsets, np.array([reach - 1, steps - 1]))
    gram = (ends.T * [-1.0, 1.0]) @ ends
    slides = follows.repeat(m).astype(float)
    gram[known] = firsts
    gram[:, known] = firsts.T
    by_offset = gram.reshape(len(offsets), m, -1)
    for a in np.flatnonzero(follows).tolist():
        by_offset[a + 1, :, m:] += by_offset[a, :, :-m] * slides
    return gram, sums


def group_moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Moments:
    """Return the `joint_moments` of each of n groups (n, m, T)."""
    if x.shape[2] * (x.shape[1] * len(offsets)) ** 2 <= _MOST_EXPLICIT:
        return _centred(_explicit_moments(x, weights, offsets), weights.sum(1))
    grams, means, totals = zip(*(joint_moments(*group, offsets) for group in zip(x, weights)))
    return np.array(grams), np.array(means), np.array(totals)


def _explicit_moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> tuple:
    """Return the weighted products and sums of the lagged columns of n groups (n, m, T)."""
    n, _, steps = x.shape
    back = max(-offsets[0], 0)
    wide = np.pad(x, ((0, 0), (0, 0), (back, max(offsets[-1], 0))))
    by_series = sliding_window_view(wide, steps, 2)[:, :, back + offsets]
    columns = by_series.swapaxes(1, 2).reshape(n, -1, steps)
    sums = (columns @ weights[..., None])[..., 0]
    columns *= np.sqrt(weights)[:, None]
    return columns @ columns.swapaxes(1, 2), sums


def series_moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Moments:
    """Return the `joint_moments` of each of n series (n, T) alone."""
    counted = weights > 0
    totals = weights.sum(1)
    spans = np.array([counted.argmax(1), x.shape[1] - counted[:, ::-1].argmax(1), totals > 0])
    spans[2] &= 2 * np.count_nonzero(weights == 1, 1) > spans[1] - spans[0]
    return _centred(loops.own_moments(x, weights, offsets, spans), totals)


def _centred(raw: tuple[np.ndarray, np.ndarray], totals: np.ndarray) -> Moments:
    grams, sums = raw
    means = sums / np.where(totals > 0, totals, 1)[:, None]
    grams -= np.einsum("na,nb->nab", sums, means)
    return grams, means, totals
