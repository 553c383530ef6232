"""The table behind ``CnCModel.summary``."""

import numpy as np
import pandas as pd

from darts_cnc._pipeline import FittedPanel
from darts_cnc._screening.screen import REASONS
from darts_cnc._stages.equations import ShrinkageClusters


def summary(fitted: FittedPanel) -> pd.DataFrame:
    ends, time = fitted.identity.ends, fitted.layout.clock.time
    lengths, usable = ends - fitted.starts, fitted.usable()
    observed = lengths - fitted.gaps

    def times(ticks: np.ndarray) -> pd.Series:
        distinct, which = np.unique(ticks, return_inverse=True)
        found = pd.Series([time(tick) for tick in distinct]).take(which).reset_index(drop=True)
        return found.convert_dtypes().where(lengths > 0)

    set_aside = np.zeros((len(lengths), len(REASONS)), np.int64)
    without_values = "NaN forecast"
    if isinstance(fitted.stage, ShrinkageClusters):
        without_values = "launch"
        set_aside[fitted.clusters.order] = fitted.stage.equation.adjustment.screen.counts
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
            "n_set_aside": set_aside.sum(1),
            "mean": np.where(lengths > 0, fitted.scalar.mean, np.nan),
            "scale": np.where(lengths > 0, fitted.scalar.scale, np.nan),
            "fallback": np.select(cases[:2], ["", without_values], "own history"),
            "reason": np.select(cases, ["", "no values", "only one value"], needs),
            "notes": _notes(set_aside),
        }
    )


def _notes(counts: np.ndarray) -> np.ndarray:
    """Put the counts (n, reasons) in words. Each distinct row is worded once."""
    distinct, which = np.unique(counts, axis=0, return_inverse=True)
    parts = ([f"{why}: {k}" for why, k in zip(REASONS, row) if k] for row in distinct.tolist())
    return np.array(["; ".join(one) for one in parts], object)[which.ravel()]
