"""Each constant that a saved model's point forecast reads is marked as frozen, and is guarded.

The constants are found by watching the forecasts run, so a new one cannot be overlooked.
"""

import inspect
import json
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._estimator.blend import OtherForecast
from tests.saved.kinds import KINDS, TERMS

SAVED = Path(__file__).parents[1] / "saved"
RECORDED = {
    path.with_name(f"{name}.pkl"): record
    for path in sorted(SAVED.glob("*/answers.json"))
    for name, record in json.loads(path.read_text()).items()
    if name in TERMS
}
NUMERICS = ("_adjustment", "_default", "_estimator", "_linear", "_panel", "_stages")
NUMERICS += ("_screening", "_uncertainty")
# These are names, units, checks of input or limits on work, on which no point forecast depends.
HARMLESS = {"BATCH_VALUES", "FUTURE", "KEY_KINDS", "KINDS", "LEAST_PATHS", "PER_SECOND"}
HARMLESS |= {"_MOST_GRIDS", "_PARAMETERS", "_YEARS", "REASONS", "YEAR", "_NEVER", "SEASONS"}
HARMLESS |= {"_DOUBTED_DAYS", "_DOUBTED_STEPS"}  # A forecast reads the patience in the file.
HARMLESS |= {"_COMPARED", "LANES", "_MOST_AT_ONCE", "PAST", "TINY", "_SILENCE", "_TOP"}
HARMLESS |= {"LOCATION_SCALE", "QUANTILES", "_NAMES_OF_OBJECTIVES", "_ONE_SIGN", "_SMALL_AT_ONCE"}
# Loading checks the `holidays` argument with these. A forecast reads the days in the file.
HARMLESS |= {"_GUESSES", "_HEADERS", "_LONGEST_HOLIDAY", "_LONGEST_PAUSE", "_LONGEST_WINDOW"}
HARMLESS |= {"_MARKS", "_MOVED", "_WORKDAY", "_ISO_DAY", "_SHORT_YEAR"}
# These act only in rare cases, or by too little for the small recorded panels to show each change.
HELD_BY_VALUE = {
    "_adjustment.ranges": {"_DEEPEST_CUT": 0.25, "_LEAST": 0.01},
    "_adjustment.cells": {"_HOURS": 24},
    "_screening.screen": {"_SURPRISE": 7.0},
    "_screening.zero_runs": {"_NEAREST_SALES": 50},
    "_stages.blend.examples": {"RECENT": 128, "_LARGEST": 30.0},
    "_stages.blend.feed": {"_COUNTS": (100.0, 10.0), "_ORIGIN": 1 << 20},
    "_stages.blend.passed": {"MOST_TOGETHER": 32, "_SAMPLES": 256},
    # The scale of the intervals limits the other model in a blend, where that runs away.
    "_uncertainty.zeros": {"_KNEE": 0.02},
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def as_recorded(path):
    """The series are given in reverse, so that unnamed ones have to be recognised."""
    kind, model, record = TERMS[path.stem], CnCModel.load(path), RECORDED[path]
    covariates = {k: v[::-1] if isinstance(v, list) else v for k, v in kind.covariates.items()}
    given = model.predict(kind.steps, kind.series[::-1], **covariates)[::-1]
    continued = model.predict(kind.steps)
    same_times = all(a.has_same_time_as(b) for a, b in zip(given, continued))
    return same_times and all(
        np.allclose([one.values()[:, 0] for one in made], record["numbers"][key], 1e-9)
        for key, made in [("given", given), ("continued", continued)]
    )


@cache
def constants_read():
    """Pairs of a module and a name."""
    found = set()

    def watch(frame, event, _):
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.startswith(tuple(f"darts_cnc.{one}" for one in NUMERICS)):
            names = set(frame.f_code.co_names) & frame.f_globals.keys() - HARMLESS
            found.update((module, one) for one in names if re.fullmatch("[A-Z_]+", one))

    sys.setprofile(watch)
    try:
        assert all(map(as_recorded, RECORDED))
    finally:
        sys.setprofile(None)
    return sorted(found)


def other_values(value):
    if isinstance(value, tuple):
        return [value[1:]]
    if isinstance(value, np.ndarray):
        return [np.roll(value, 1)]
    return [value - 1, value + 1] if isinstance(value, int) else [0.8 * value, 1.2 * value]


def test_each_constant_that_a_forecast_reads_is_marked_as_frozen():
    assert len(constants_read()) > 8
    for module, name in constants_read():
        source = inspect.getsource(sys.modules[module])
        marked = rf"^# Frozen\b.*\n(.+\n)*?(\w+, )*{name}\b.* = "
        assert re.search(marked, source, re.MULTILINE), f"{module}.{name}"


def test_a_change_of_any_such_constant_moves_a_recorded_forecast():
    def noticed(module, name, value):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, name, value)
            try:
                return not all(map(as_recorded, RECORDED))
            except (IndexError, ValueError):
                return True

    unnoticed = [
        (module, name, value)
        for module, name in constants_read()
        if name not in HELD_BY_VALUE.get(module.removeprefix("darts_cnc."), ())
        for value in other_values(getattr(sys.modules[module], name))
        if name != "ENVELOPE" and not noticed(sys.modules[module], name, value)
    ]
    assert not unnoticed


def test_the_other_constants_have_their_released_values():
    for module, values in HELD_BY_VALUE.items():
        assert {(f"darts_cnc.{module}", name) for name in values} <= set(constants_read())
        assert values.items() <= vars(sys.modules[f"darts_cnc.{module}"]).items()


def test_a_blend_that_runs_away_is_limited_as_it_was(monkeypatch):
    in_units = OtherForecast.in_units
    monkeypatch.setattr(OtherForecast, "in_units", lambda *given: in_units(*given) + 1e6)
    made = CnCModel.load(SAVED / "0.3.0" / "blend.pkl").predict(3)[0].values()[:, 0]
    np.testing.assert_allclose(made, [12.251995, 14.62147, 16.440297], 1e-6)  # as 0.3.0 gave them


def test_the_envelope_holds_a_model_of_the_first_release_as_it_did():
    """No later model is bounded by it, and only an absurd covariate drives a forecast there."""
    kind, model = KINDS["covariates"], CnCModel.load(SAVED / "0.1.0" / "covariates.pkl")
    huge = {name: one * 1e6 for name, one in kind.covariates.items()}
    made = model.predict(3, kind.series, **huge)[0].values()[:, 0]
    np.testing.assert_allclose(made, [69.27968616, 0, 79.06875435])  # as 0.2.0 gave them
