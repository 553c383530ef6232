"""A saved model's point forecasts depend on its file, and on no constant of the installed code."""

import dataclasses
import io
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._default import forecast
from tests.saved.kinds import KINDS, TERMS

SAVED = Path(__file__).parents[1] / "saved"
MODELS = ("darts_cnc._default", "darts_cnc._numerics", "darts_cnc._panel", "darts_cnc._wrapped")
# These say what the saved arrays mean, and so are part of the format. The recorded files hold them.
LAYOUT = {"_LAST_DAYS", "_HOURS", "_DAY_PARTS", "_HOLIDAY_CELLS", "_MONTH_STARTS", "_HARMONICS"}
LAYOUT |= {
    "_SLOTS",
    "MOST_PHASES",
    "_BY_ORIGIN",
    "_MEANS",
    "_GRID_OFFSET",
    "_MARK_WEIGHTS",
    "LANES",
}
LAYOUT |= {"FAST", "MIDDLE", "_DAY", "YEAR"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def saved(name):
    kind = TERMS[name]
    kind.make().fit(kind.series, **kind.covariates).save(file := io.BytesIO())
    return file.getvalue()


def forecasts(name):
    kind = TERMS[name]
    model = CnCModel.load(io.BytesIO(saved(name)))
    made = model.predict(kind.steps) + model.predict(kind.steps, kind.series, **kind.covariates)
    return np.concatenate([one.values().ravel() for one in made])


def numeric_constants():
    """Yield each module and name of a number, or of a tuple or an array of them."""
    for path, module in list(sys.modules.items()):
        # The loops' only constants are the places of their arrays' columns.
        if not path.startswith(MODELS) or path.endswith(".loops"):
            continue
        for name, value in vars(module).items():
            numeric = isinstance(value, int | float | tuple | np.ndarray)
            numeric = numeric and not hasattr(value, "_fields")
            numeric = numeric and all(
                isinstance(x, int | float) for x in np.array(value, object).flat
            )
            if numeric and re.fullmatch("[A-Z_]+", name) and name not in LAYOUT:
                yield module, name, value


def changed(value):
    if isinstance(value, tuple):
        return tuple(map(changed, value))
    return value + 1 if np.asarray(value).dtype.kind in "ib" else 1.2 * value


@pytest.mark.parametrize("name", TERMS)
def test_no_constant_of_the_code_moves_a_saved_forecast(name, monkeypatch):
    expected = forecasts(name)
    constants = list(numeric_constants())
    assert len(constants) > 200
    for module, constant, value in constants:
        monkeypatch.setattr(module, constant, changed(value))
    np.testing.assert_allclose(forecasts(name), expected, 1e-9)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("adjustment.effects.link.knee", 0.2),
        ("dynamics.filter_constants.tempering", 0.5),
        ("dynamics.input_constants.pull", 0.1),
    ],
)
def test_the_constants_in_the_file_are_those_that_count(path, value):
    def replaced(record, name, *inner):
        new = replaced(getattr(record, name), *inner) if inner else value
        return dataclasses.replace(record, **{name: new})

    kind = TERMS["shops"]
    model = CnCModel.load(io.BytesIO(saved("shops")))
    before = model.predict(9, kind.series, **kind.covariates)
    model._fitted = replaced(model._fitted, "stage", "fit", *path.split("."))
    after = model.predict(9, kind.series, **kind.covariates)
    model.save(file := io.BytesIO())
    again = CnCModel.load(io.BytesIO(file.getvalue())).predict(9, kind.series, **kind.covariates)
    assert again == after != before


def test_a_blend_that_runs_away_is_limited_as_it_was(monkeypatch):
    in_units = forecast.other_in_units
    monkeypatch.setattr(forecast, "other_in_units", lambda *given: in_units(*given) + 1e6)
    made = CnCModel.load(SAVED / "0.3.0" / "blend.pkl").predict(3)[0].values()[:, 0]
    np.testing.assert_allclose(made, [12.251995, 14.62147, 16.440297], 1e-6)  # as 0.3.0 gave them


def test_the_envelope_holds_a_model_of_the_first_release_as_it_did():
    """No later model is bounded by it, and only an absurd covariate drives a forecast there."""
    kind, model = KINDS["covariates"], CnCModel.load(SAVED / "0.1.0" / "covariates.pkl")
    huge = {name: one * 1e6 for name, one in kind.covariates.items()}
    made = model.predict(3, kind.series, **huge)[0].values()[:, 0]
    np.testing.assert_allclose(made, [69.27968616, 0, 79.06875435])  # as 0.2.0 gave them
