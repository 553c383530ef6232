"""The ``bounds`` argument: values that a series cannot pass, such as a capacity."""

from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from darts_cnc._panel.panel import Panel
from darts_cnc._panel.series import Layout
from darts_cnc._runtime.call import Caveats

GivenBounds: TypeAlias = tuple[float | None, float | None] | None


@dataclass(frozen=True)
class Bounds:
    low: float = -np.inf
    high: float = np.inf

    @staticmethod
    def of(given: GivenBounds) -> "Bounds":
        """Read the argument, or raise an error."""
        if given is None:
            return Bounds()
        ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
        if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
            low, high = (far if end is None else end for end, far in zip(ends, (-np.inf, np.inf)))
            if low < high:
                return Bounds(float(low), float(high))
        raise ValueError(
            "`bounds` must be a pair (low, high) of numbers with low < high, either of which may "
            f"be None, not {given!r}."
        )

    def __bool__(self) -> bool:
        return self != Bounds()

    def hold(self, values: np.ndarray) -> None:
        """Clip the values in place, to the nearest numbers of their precision that are inside."""
        if self:
            with np.errstate(over="ignore"):
                low, high = ends = np.array([self.low, self.high], values.dtype)
            outside = [float(low) < self.low, float(high) > self.high]
            np.clip(values, *np.where(outside, np.nextafter(ends, ends[::-1]), ends), out=values)

    def note_outside(self, panel: Panel, layout: Layout, caveats: Caveats) -> None:
        if self:
            # A history in single precision may pass a bound by rounding.
            low = self.low - 1e-7 * abs(self.low)
            high = self.high + 1e-7 * abs(self.high)
            caveats.add(
                f"The history lies outside the `bounds` of {self.low:g} to {self.high:g}, "
                "within which the forecasts stay",
                panel.rows_of(np.flatnonzero((panel.values < low) | (panel.values > high))),
                layout.describe,
            )
