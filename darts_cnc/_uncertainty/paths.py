"""Which quantile each sample path takes, at each step and in each series.

The dynamics are run on their own past innovations, all series at the same drawn times. That gives
paths which move together as the model does. Only their ranks are kept, as in ensemble copula
coupling (Schefzik, Thorarinsdottir and Gneiting, 2013).
"""

from dataclasses import dataclass

import numpy as np

from darts_cnc._uncertainty.means import TINY

LEAST_PATHS = 64  # Ranks among fewer would blur how series move together.


@dataclass(frozen=True)
class ExtraShocks:
    """These are shocks of which the dynamics know nothing, as shares of the variance."""

    own: float  # that last for the whole horizon
    common: float  # that last, and that all series share
    passing: float  # that all series share, for one step

    def probabilities(self, paths: np.ndarray, errors: np.ndarray, seed: int) -> np.ndarray:
        """Turn paths of the remainder (n, T, samples) into probabilities, in place.

        ``errors`` (n, R) are the past innovations.
        """
        (_, steps, count), rng = paths.shape, np.random.default_rng([seed, 1])
        # Series whose errors were alike drift alike.
        own = standardised(errors.astype(float)) @ rng.standard_normal((errors.shape[1], count))
        common = np.sqrt(self.common) * rng.standard_normal(count)
        paths = standardised(paths)
        paths *= np.sqrt(1 - self.own - self.common - self.passing)
        paths += (np.sqrt(self.own / errors.shape[1]) * own + common)[:, None]
        paths += np.sqrt(self.passing) * rng.standard_normal((steps, count))
        # Stratified sampling makes a few hundred paths agree closely with the quantiles.
        slices = (np.arange(count) + rng.uniform(1e-6, 1 - 1e-6, (steps, count))) / count
        np.put_along_axis(paths, paths.argsort(2), slices[None], 2)
        return paths


def standardised(values: np.ndarray) -> np.ndarray:
    """Give the values a mean of 0 and a variance of 1 along the last axis, in place."""
    values -= values.mean(-1, keepdims=True)
    squares = np.einsum("...s,...s->...", values, values) / values.shape[-1]
    values /= np.sqrt(squares + TINY)[..., None]
    return values
