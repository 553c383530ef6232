"""The training data of a few whole clusters, as padded arrays."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Batch:
    """n series, cluster after cluster. Column ``T - 1`` is each series' own last step."""

    lags: np.ndarray  # (p,) negative offsets
    ahead: np.ndarray  # (H,) offsets of the targets
    sizes: np.ndarray  # (clusters,)
    ends: np.ndarray  # (n,) the panel's clock one step after each series' end
    lengths: np.ndarray  # (n,)
    values: np.ndarray  # (n, T) finite: gaps are filled. Once scaled, the padding is zero.
    weights: np.ndarray  # (n, T) of each value; zero in gaps and padding
    row_weights: np.ndarray  # (n, T) of the training row at each origin; at most 1

    @property
    def offsets(self) -> np.ndarray:
        return np.concatenate([self.lags, self.ahead])

    @property
    def inside(self) -> np.ndarray:
        """Return a mask (n, T) of the cells that are not padding."""
        steps = self.values.shape[1]
        return np.arange(steps) >= steps - self.lengths[:, None]

    def aligned(self, members: np.ndarray, targets: np.ndarray | int) -> np.ndarray:
        """Return the members' values on their targets' columns, or zero where they have none."""
        return shifted(self.values[members], self.ends[members] - self.ends[targets])

    def without_last(self, steps: int) -> "Batch":
        """Drop the last steps of each series."""
        keep = max(self.values.shape[1] - steps, 0)
        row_weights = self.row_weights[:, :keep].copy()
        row_weights[:, max(keep - self.ahead[-1], 0) :] = 0
        return replace(
            self,
            ends=self.ends - steps,
            lengths=np.maximum(self.lengths - steps, 0),
            values=self.values[:, :keep].copy(),
            weights=self.weights[:, :keep],
            row_weights=row_weights,
        )


def shifted(x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each row so many columns to the right, in place. Zeros move in."""
    for k in shifts.nonzero()[0]:
        shift = shifts[k]
        x[k] = np.roll(x[k], shift)
        x[k, slice(shift) if shift > 0 else slice(shift, None)] = 0
    return x


def mean_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and deviation along the last axis.

    A constant's scale is its size, or 1.
    """
    total = np.maximum(weights.sum(-1), np.finfo(float).tiny)
    # Measuring from one of the values makes a constant exact, and keeps a high level's digits.
    anchor = np.take_along_axis(values, weights.argmax(-1)[..., None], -1)
    centred = values - anchor
    shift = np.einsum("...t,...t->...", centred, weights) / total
    centred -= shift[..., None]
    deviation = np.sqrt(np.einsum("...t,...t,...t->...", centred, centred, weights) / total)
    mean = anchor[..., 0] + shift
    return mean, np.where(deviation > 0, deviation, np.where(mean != 0, np.abs(mean), 1.0))


def known_means(values: np.ndarray) -> np.ndarray:
    """Average the known values along the last axis. Without any, the mean is NaN."""
    counts = (~np.isnan(values)).sum(-1)
    return np.nansum(values, -1) / np.where(counts, counts, np.nan)


def known_medians(values: np.ndarray) -> np.ndarray:
    """Return the lower medians along the last axis, or NaN where nothing is known."""
    middle = ((~np.isnan(values)).sum(-1, keepdims=True) - 1) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]
