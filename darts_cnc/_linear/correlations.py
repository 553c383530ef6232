"""Cross-correlations of two sets of series, at many distances."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

# Fourier transforms cost as much as so many distances, and their set-up as so many more in a block.
_TRANSFORMS, _SET_UP = 12, 150
_MOST_SPECTRAL = 1_000_000  # a limit on memory: the values of the cross-spectra that are held


def correlations(y: np.ndarray, x: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return ``sum_t y[k, t] * x[i, t + distances[d]]`` as (d, k, i).

    The distances ascend, none is negative, and ``x`` is longer than ``y`` by at least the last.
    Long series are cut into blocks whose cross-spectra are added up, as in overlap-save filtering.
    """
    steps, reach = y.shape[1], int(distances[-1])
    size = fft.next_fast_len(3 * reach + 32, real=True)
    count = -(-steps // (hop := size - reach))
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
