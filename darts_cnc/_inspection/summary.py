"""The table behind ``CnCModel.summary``."""

from collections import defaultdict

import numpy as np
import pandas as pd

from darts_cnc._pipeline import FittedPanel
from darts_cnc._screening.screen import REASONS, STRAY_INPUT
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
    moments = np.column_stack([fitted.scalar.mean, fitted.scalar.scale])
    without_values, remarks = "NaN forecast", {}
    if isinstance(fitted.stage, ShrinkageClusters):
        without_values, remarks = "launch", _remarks(fitted, fitted.stage)
        screen, rows = fitted.stage.equation.adjustment.screen, fitted.clusters.order
        set_aside[rows] = screen.counts
        moments[rows] = np.where(np.isnan(screen.moments), moments[rows], screen.moments)
    moments[lengths == 0] = np.nan
    notes = _notes(set_aside)
    for row, remark in remarks.items():
        notes[row] = (notes[row] + remark).removeprefix("; ")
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
            "n_set_aside": set_aside[:, :STRAY_INPUT].sum(1),
            "mean": moments[:, 0],
            "scale": moments[:, 1],
            "fallback": np.select(cases[:2], ["", without_values], "own history"),
            "reason": np.select(cases, ["", "no values", "only one value"], needs),
            "notes": notes,
        }
    )


def _remarks(fitted: FittedPanel, stage: ShrinkageClusters) -> dict[int, str]:
    """Return what follows the counts in some rows: a stray covariate's cell, and a level shift."""
    screen, shifts = stage.equation.adjustment.screen, stage.equation.adjustment.effects.shifts
    rows, time, found = fitted.clusters.order, fitted.layout.clock.time, defaultdict[int, str](str)
    covariates = stage.reading.covariates()
    offsets = np.concatenate([[], *(one.offsets for one in stage.reading.inputs.values())])
    for k in np.flatnonzero(screen.counts[:, STRAY_INPUT]):
        place, tick = screen.odd_inputs[k]
        name = next(one.name for one in covariates if one.inputs[place])
        tick += int(offsets[place]) if place < len(offsets) else 0
        found[rows[k]] += f", first {name!r} at {time(tick)}"
    for k in np.flatnonzero(shifts.ratios != 1):
        found[rows[k]] += (
            f"; level shift by the factor {shifts.ratios[k]:.3g} at {time(shifts.ticks[k])}"
        )
    return found


def _notes(counts: np.ndarray) -> np.ndarray:
    """Put the counts (n, reasons) in words. Each distinct row is worded once."""
    distinct, which = np.unique(counts, axis=0, return_inverse=True)
    parts = ([f"{why}: {k}" for why, k in zip(REASONS, row) if k] for row in distinct.tolist())
    return np.array(["; ".join(one) for one in parts], object)[which.ravel()]
