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
from tests.saved.kinds import KINDS, TERMS

FOLDER = Path(__file__).parents[1] / "saved" / "0.2.0"
RECORDED = json.loads((FOLDER / "answers.json").read_text())
NUMERICS = ("_adjustment", "_dynamics", "_estimator", "_linear", "_panel", "_stages")
NUMERICS += ("_screening",)
# These are names, units, checks of input or limits on work, on which no point forecast depends.
HARMLESS = {"BATCH_VALUES", "FUTURE", "KEY_KINDS", "KINDS", "LEAST_PATHS", "PER_SECOND"}
HARMLESS |= {"_MOST_GRIDS", "_PARAMETERS", "_YEARS", "REASONS", "YEAR", "_NEVER"}
HARMLESS |= {"_COMPARED", "LANES"}
# Loading checks the `holidays` argument with these. A forecast reads the days in the file.
HARMLESS |= {"_GUESSES", "_HEADERS", "_LONGEST_HOLIDAY", "_LONGEST_PAUSE", "_LONGEST_WINDOW"}
HARMLESS |= {"_MARKS", "_MOVED", "_WORKDAY"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def as_recorded(name):
    """The series are given in reverse, so that unnamed ones have to be recognised."""
    kind, model, record = TERMS[name], CnCModel.load(FOLDER / f"{name}.pkl"), RECORDED[name]
    given = model.predict(kind.steps, kind.series[::-1], **kind.covariates)[::-1]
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
        assert all(map(as_recorded, TERMS))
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
                return not all(map(as_recorded, TERMS))
            except (IndexError, ValueError):
                return True

    unnoticed = [
        (module, name, value)
        for module, name in constants_read()
        for value in other_values(getattr(sys.modules[module], name))
        if name != "ENVELOPE" and not noticed(sys.modules[module], name, value)
    ]
    assert not unnoticed


def test_the_envelope_holds_a_model_of_the_first_release_as_it_did():
    """No later model is bounded by it, and only an absurd covariate drives a forecast there."""
    kind, model = KINDS["covariates"], CnCModel.load(FOLDER.parent / "0.1.0" / "covariates.pkl")
    huge = {name: one * 1e6 for name, one in kind.covariates.items()}
    made = model.predict(3, kind.series, **huge)[0].values()[:, 0]
    np.testing.assert_allclose(made, [69.27968616, 0, 79.06875435])  # as 0.2.0 gave them
