"""The table behind ``CnCModel.summary``."""

import numpy as np
import pandas as pd

from darts_cnc._pipeline import FittedPanel


def summary(fitted: FittedPanel) -> pd.DataFrame:
    ends, time = fitted.identity.ends, fitted.layout.clock.time
    lengths, usable = ends - fitted.starts, fitted.usable()
    observed = lengths - fitted.gaps

    def times(ticks: np.ndarray) -> pd.Series:
        distinct, which = np.unique(ticks, return_inverse=True)
        found = pd.Series([time(tick) for tick in distinct]).take(which).reset_index(drop=True)
        return found.convert_dtypes().where(lengths > 0)

    cases = [usable, lengths == 0, lengths >= fitted.traits.min_length]
    needs = f"shorter than the {fitted.traits.min_length} steps that the model needs"
    return pd.DataFrame(
        {
            "series": fitted.identity.labels(),
            "cluster": fitted.labels,
            "start": times(fitted.starts),
            "end": times(ends - 1),
            "n_observed": observed,
            "n_missing": fitted.gaps,
            "mean": np.where(lengths > 0, fitted.scalar.mean, np.nan),
            "scale": np.where(lengths > 0, fitted.scalar.scale, np.nan),
            "fallback": np.select(cases[:2], ["", "NaN forecast"], "own history"),
            "reason": np.select(cases, ["", "no values", "only one value"], needs),
        }
    )
