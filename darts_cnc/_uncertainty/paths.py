"""Which quantile each sample path takes, at each step and in each series.

The dynamics are run on their own past innovations, all series at the same drawn times. That gives
paths which move together as the model does. Only their ranks are kept, as in ensemble copula
coupling (Schefzik, Thorarinsdottir and Gneiting, 2013).
"""

import numpy as np

from darts_cnc._uncertainty.means import TINY

LEAST_PATHS = 64  # Ranks among fewer would blur how series move together.
# The dynamics know nothing of the errors in the effects and the level. So shocks that last join the
# paths, with these shares of the variance: each series' own, and one to all. Estimating the shares
# on held-out data covered totals no better, over the benchmarks' development windows.
_OWN, _COMMON = 0.02, 0.03


def path_ranks(paths: np.ndarray, innovations: np.ndarray, seed: int) -> np.ndarray:
    """Turn paths of the remainder (n, T, samples) into probabilities, in place.

    Series whose past ``innovations`` (n, R) were alike get like shocks.
    """
    (_, steps, count), rng = paths.shape, np.random.default_rng([seed, 1])
    draws = rng.standard_normal((innovations.shape[1], count)) * np.sqrt(
        _OWN / innovations.shape[1]
    )
    own = _standardised(innovations.astype(float)) @ draws
    paths = _standardised(paths)
    paths *= np.sqrt(1 - _OWN - _COMMON)
    paths += (own + np.sqrt(_COMMON) * rng.standard_normal(count))[:, None]
    # Stratified sampling makes a few hundred paths agree closely with the quantiles.
    slices = (np.arange(count) + rng.uniform(1e-6, 1 - 1e-6, (steps, count))) / count
    np.put_along_axis(paths, paths.argsort(2), slices[None], 2)
    return paths


def _standardised(values: np.ndarray) -> np.ndarray:
    """Give the values a mean of 0 and a variance of 1 along the last axis, in place."""
    values -= values.mean(-1, keepdims=True)
    squares = np.einsum("...s,...s->...", values, values) / values.shape[-1]
    values /= np.sqrt(squares + TINY)[..., None]
    return values
