"""Shrinking noisy estimates toward zero by empirical Bayes (Efron and Morris, 1973).

    estimate ~ N(truth, noise),  truth ~ N(0, signal)

Both ``noise`` and ``signal`` are variances. All scalar shrinkage in the package is done here, and
that of regression coefficients in ``nested_ridge.py``.
"""

import numpy as np

# Chance exceeds so many standard errors once in 16,000 draws.
CLEAR_ERRORS = 4.0


def signal_variance(estimates: np.ndarray, noise: np.ndarray, weights: np.ndarray) -> float:
    """Estimate the signal by the method of moments: the weighted mean of ``estimate² - noise``."""
    counted = weights > 0
    excess = weights[counted] @ (estimates**2 - noise)[counted]
    return max(float(excess / (weights.sum() + 1e-300)), 0.0)


def kept_share(signal: np.ndarray | float, noise: np.ndarray | float) -> np.ndarray:
    """Return the posterior mean as a share of the estimate, which is zero without any signal."""
    return np.asarray(signal / (signal + noise + 1e-300))


def shrunk(estimates: np.ndarray, noise: np.ndarray, signal: float) -> np.ndarray:
    """Return the posterior means, but keep most of an estimate that is clearly no noise.

    A normal prior would shrink the one large truth among many zeros as hard as those.
    """
    return estimates * np.maximum(kept_share(signal, noise), clear_share(estimates, noise))


def clear_share(
    estimates: np.ndarray, noise: np.ndarray, errors: float = CLEAR_ERRORS
) -> np.ndarray:
    """Return ``1 - (t / estimate)⁴`` above a threshold t of so many standard errors, and else 0.

    That is the nonnegative garrote (Breiman, 1995), made steeper so that it is nearly unbiased.
    """
    return 1 - np.minimum(errors**2 * noise / (estimates**2 + 1e-12), 1) ** 2
