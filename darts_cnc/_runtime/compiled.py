"""Compiled loops."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba
from numba.extending import register_jitable

P = ParamSpec("P")
T = TypeVar("T")


# Sums may be reordered, for SIMD; NaN keeps its meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile on first use."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable folder for the cache.
        return numba.njit(nogil=True, **_OPTIONS)(function)


def subkernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile only into the kernels that call it, which is quicker. Python runs it as it is."""
    return register_jitable(**_OPTIONS)(function)
