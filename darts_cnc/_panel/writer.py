"""From arrays of forecasts back to `TimeSeries`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.timeseries import DEFAULT_GLOBAL_STATIC_COV_NAME

from darts_cnc import _darts
from darts_cnc._panel.layout import Layout


class Writer:
    """Turns forecasts into `TimeSeries` that look like the members they continue."""

    def __init__(self, layout: Layout, parameters: Sequence[str] = ()) -> None:
        """Prepare to write.

        With ``parameters``, the last axis holds those likelihood parameters, not samples.
        """
        self.layout, self.parameters = layout, parameters
        self._makers: dict[tuple, _darts.SeriesMaker] = {}

    def __call__(self, position: int, tick: int, values: np.ndarray, stride: int = 1) -> TimeSeries:
        """Build a member's series of values (steps, components, samples), from ``tick`` on."""
        components, attrs, dtype, name, unit = self.layout.members[position]
        key = (tick, len(values), stride, name, unit)
        if (maker := self._makers.get(key)) is None:
            index = self.layout.clock.index(tick, len(values), stride, name=name, unit=unit)
            maker = self._makers[key] = _darts.SeriesMaker(index)
        if self.parameters:
            components = pd.Index([f"{c}_{p}" for c in components for p in self.parameters])
            static = _for_parameters(attrs["static_covariates"], components)
            attrs = attrs | {"static_covariates": static, "hierarchy": None}
            values = values.reshape(len(values), len(components), 1)
        return maker(values.astype(dtype, copy=False), components, attrs)


def _for_parameters(static: pd.DataFrame | None, components: pd.Index) -> pd.DataFrame | None:
    """Give each component's static covariates to its parameters, under Darts' names for rows."""
    if static is None:
        return None
    if len(static) == 1 < len(components):
        return static.set_axis([DEFAULT_GLOBAL_STATIC_COV_NAME])
    rows = np.arange(len(static)).repeat(len(components) // len(static))
    return static.take(rows).set_axis(components)
