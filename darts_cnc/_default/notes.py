"""What a user is told: of values that the fit set aside, and of inputs that it has not seen."""

from collections.abc import Callable

import numpy as np

from darts_cnc._default.effects.adjustment import Adjustment
from darts_cnc._default.exogenous import ExogenousReader
from darts_cnc._default.screening.screen import REASONS, STRAY_INPUT
from darts_cnc._driver.stage import Asked
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.panel import Panel

_TOLERATED = 0.1  # of a range's width. Any covariate sets such a record now and then.


def notes_on(adjustment: Adjustment, reader: ExogenousReader, clock: Clock) -> np.ndarray:
    """Say in words (n,) what was set aside of each series, and where its level has shifted."""
    distinct, which = np.unique(adjustment.screen.counts, axis=0, return_inverse=True)
    parts = ([f"{why}: {k}" for why, k in zip(REASONS, row) if k] for row in distinct.tolist())
    notes = np.array(["; ".join(one) for one in parts], object)[which.ravel()]
    covariates = reader.covariates()
    offsets = np.concatenate([[], *(one.offsets for one in reader.inputs.values())])
    for k in np.flatnonzero(adjustment.screen.counts[:, STRAY_INPUT]):
        place, tick = adjustment.screen.odd_inputs[k]
        name = next(one.name for one in covariates if one.inputs[place])
        tick += int(offsets[place]) if place < len(offsets) else 0
        notes[k] += f", first {name!r} at {clock.time(tick)}"
    shifts = adjustment.effects.shifts
    for k in np.flatnonzero(shifts.ratios != 1):
        note = f"level shift by the factor {shifts.ratios[k]:.3g} at {clock.time(shifts.ticks[k])}"
        notes[k] = f"{notes[k]}; {note}".removeprefix("; ")
    return notes


def note_unfamiliar(
    adjustment: Adjustment,
    reader: ExogenousReader,
    asked: Asked,
    rows: np.ndarray,
    origins: np.ndarray,
) -> None:
    """Note years without holidays, new codes, and covariates beyond their range or never seen."""
    fitted = asked.fitted
    given = asked.given
    n = asked.request.n
    caveats = asked.call.caveats
    describe = given.layout.describe
    if not len(origins) or not (reader.inputs or reader.locale.events):
        return
    rows, which = np.unique(rows, return_inverse=True)
    firsts = np.full(len(rows), origins.max())
    lasts = np.full(len(rows), origins.min())
    np.minimum.at(firsts, which, origins)
    np.maximum.at(lasts, which, origins)
    if reader.locale.events:
        years = given.layout.clock.labels(lasts + fitted.traits.shift + n - 1).year
        for code, year in reader.locale.events.last_years.items():
            text = f"The `holidays` package knows those of {code} only up to {year}. Add a table"
            caveats.add(f"{text} of the later ones to `holidays`", rows[years > year], describe)

    places = fitted.places(given.known[rows])
    ranges = adjustment.ranges
    covariates = iter(reader.covariates())
    for kind, inputs in reader.inputs.items():
        low, high = fitted.traits.reach(kind, n) or (0, 0)
        for k, (name, covariate) in enumerate(zip(inputs.names, covariates)):
            first = covariate.inputs.argmax()
            codes = covariate.distinct_codes
            ranged = ranges is not None and first in ranges.inputs
            still = _never_moved(adjustment, places, int(first))
            if k >= len(fitted.covariate_names.get(kind, ())):
                continue
            if not (codes or ranged) and np.isnan(still).all():
                continue
            found = given.covariates[kind]
            read = found.panel.cut(found.columns[rows, k], firsts + low, lasts + high + 1)
            if codes:
                new = np.flatnonzero(~np.isin(read.values, codes) & ~np.isnan(read.values))
                text = f"{name!r} has a code that `fit` has not seen, which counts as unknown"
                caveats.add(text, new[_first_of_each(read, new)], _namer(read, rows, describe))
            elif not ranged:
                new = np.flatnonzero(np.abs(read.values - still.repeat(read.lengths)) > 0)
                text = f"{name!r} never changed in `fit`, so its effect is unknown and is left out"
                caveats.add(text, new[_first_of_each(read, new)], _namer(read, rows, describe))
            elif ranges:
                ends = ranges.ends[places, ranges.inputs.searchsorted(first)]
                ends[places < 0] = np.nan
                far = _outside(read, ends)
                text = f"{name!r} is beyond the range that `fit` saw, so its effect is a guess"
                caveats.add(
                    text, far[_first_of_each(read, far)], _namer(read, rows, describe, ends)
                )


def _never_moved(adjustment: Adjustment, places: np.ndarray, column: int) -> np.ndarray:
    """Return each series' one value of an input that no series has shown the effect of, or NaN."""
    term = adjustment.effects.covariates
    if term is None or not np.isnan(term.extremes[column, 0]):
        return np.full(len(places), np.nan)
    unknown = (places >= 0) & (np.abs(term.coefs[places, column]) < 1e-9)
    return np.where(unknown, term.usual[places, column], np.nan)


def _outside(read: Panel, ends: np.ndarray) -> np.ndarray:
    margins = _TOLERATED * np.diff(ends) + 1e-6 * np.abs(ends)
    lows, highs = (ends + margins * [-1, 1]).T.repeat(read.lengths, 1)
    return np.flatnonzero((read.values < lows) | (read.values > highs))


def _first_of_each(read: Panel, positions: np.ndarray) -> np.ndarray:
    return np.diff(read.rows_of(positions), prepend=-1) > 0


def _namer(
    read: Panel, rows: np.ndarray, describe: Callable[[int], str], ends: np.ndarray | None = None
) -> Callable[[int], str]:
    """Return a function that names a value by its position, with its series and its range."""

    def name(position: int) -> str:
        k = read.rows_of(np.array(position))
        seen = "" if ends is None else f" after {ends[k, 0]:.4g} to {ends[k, 1]:.4g}"
        return f"{read.values[position]:.6g}{seen} for {describe(rows[k])}"

    return name
