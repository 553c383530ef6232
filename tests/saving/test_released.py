"""Every model that a release saved opens, whole, and forecasts as it did."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import CnCModel, ShrinkageRegressionModel, TableCnCModel
from darts_cnc._saving.legacy import format_2, format_3
from darts_cnc.distributed import DistributedCnCModel
from tests import made
from tests.saved.kinds import (
    KINDS,
    RAGGED,
    answers,
    assert_as_recorded,
    frame_answers,
    table_answers,
    without_gone,
)

RECORDS = {
    path.parent: json.loads(path.read_text())
    for path in sorted(Path(__file__).parents[1].glob("saved/*/answers.json"))
}
FILES = [
    pytest.param(
        folder, name, id=f"{folder.name}-{name}", marks=[pytest.mark.torch] * (name == "torch")
    )
    for folder, record in RECORDS.items()
    for name in record
    if name in KINDS
]
WITH_DARTS_MODELS = ("scikit_learn", "reduced_rank", "paper", "lightgbm", "torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(("folder", "name"), FILES)
def test_a_file_opens_and_can_be_saved_again(folder, name, tmp_path):
    kind, path = KINDS[name], str(folder / f"{name}.pkl")
    if folder.name == "0.1.0" and name in WITH_DARTS_MODELS and pd.__version__ < "3":
        pytest.skip("0.1.0 required pandas 3, and pickled the models inside as that does.")
    if name == "ensemble" and pd.__version__ < "3":
        pytest.skip("The file is Darts' own pickle, with series that only pandas 3 can read.")
    tolerance = 1e-5 if name == "torch" else 1e-9  # Single precision differs between processors.
    # No cluster holds the series of three values, so the installed version fits it.
    refitted = [4] if kind.series is RAGGED else []
    for _ in range(2):
        by_darts = ForecastingModel.load(path, trusted=kind.trusted)
        for model in (by_darts, type(by_darts).load(path, trusted=kind.trusted)):
            assert_as_recorded(answers(model, kind), RECORDS[folder][name], tolerance, refitted)
        model.save(path := str(tmp_path / "again.pkl"))


@pytest.mark.parametrize("folder", RECORDS, ids=lambda folder: folder.name)
def test_a_dask_folder_opens_and_can_be_saved_again(folder, tmp_path):
    model = DistributedCnCModel.load(folder / "dask")
    assert_as_recorded(table_answers(model), RECORDS[folder]["dask"])
    model.save(tmp_path)
    assert_as_recorded(table_answers(DistributedCnCModel.load(tmp_path)), RECORDS[folder]["dask"])


@pytest.mark.parametrize(
    "folder", [one for one in RECORDS if "frame" in RECORDS[one]], ids=lambda folder: folder.name
)
def test_a_table_model_opens_and_can_be_saved_again(folder, tmp_path):
    path = folder / "frame.pkl"
    for _ in range(2):
        model = TableCnCModel.load(path)
        assert_as_recorded(frame_answers(model), RECORDS[folder]["frame"])
        model.save(path := tmp_path / "again.pkl")


@pytest.mark.parametrize("folder", RECORDS, ids=lambda folder: folder.name)
def test_a_saved_model_draws_paths_and_can_be_fitted_again(folder):
    kind, model = KINDS["cross_terms"], CnCModel.load(folder / "cross_terms.pkl")
    paths = model.predict(3, num_samples=50)
    assert made.finite(paths) and all(np.ptp(one.all_values(), axis=2).all() for one in paths)
    assert made.finite(model.fit(kind.series).predict(3))


@pytest.mark.parametrize("folder", RECORDS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["default", "cross_terms"])
def test_released_settings_are_still_shown_and_accepted(folder, name):
    settings, series = without_gone(RECORDS[folder][name]["settings"]), KINDS[name].series
    assert CnCModel(4).fit(series).settings_.keys() >= settings.keys()
    for model in (
        CnCModel(4, cluster_model_kwargs=settings),
        ShrinkageRegressionModel(4, **settings),
    ):
        kept = model.fit(series).settings_
        for key in settings.keys() - {"cross_penalty"}:
            assert kept[key] == pytest.approx(settings[key])
        assert kept["cross_penalty"] >= min(settings["cross_penalty"], 100)


def test_an_events_table_that_is_now_ambiguous_opens_as_it_was_read():
    table = pd.DataFrame({"date": ["01/03/2024", "02/03/2024"], "name": "fair"})
    parameters = format_2.migrate({"kind": "model", "parameters": {"holidays": table}})[
        "parameters"
    ]
    dates = CnCModel(**parameters).model_params["holidays"]["date"]
    assert dates.dt.strftime("%F").tolist() == ["2024-01-03", "2024-02-03"]


def test_no_seasons_still_means_no_calendar_in_an_old_file():
    document = {"kind": "model", "parameters": {"cluster_model_kwargs": {"seasons": []}}}
    parameters = format_3.migrate(document)["parameters"]
    assert CnCModel(**parameters).fit(RAGGED).settings_["calendar"] == ()
    assert (
        "week" in CnCModel(cluster_model_kwargs={"seasons": []}).fit(RAGGED).settings_["calendar"]
    )
