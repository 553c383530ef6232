import re

import numpy as np
import pandas as pd
import pytest
from darts import concatenate
from darts.models import LinearRegressionModel

from darts_cnc import CnCModel
from tests import made
from tests.made import STAGES, assert_same

TAGS = {
    "name": lambda k: {"name": f"s{k}"},
    "static": lambda k: {"static_covariates": pd.DataFrame({"store": [f"s{k}"], "size": [0.1]})},
    "metadata": lambda k: {"metadata": {"store": k}},
    "nothing": lambda k: {},
}
ORDER = [3, 0, 5, 1, 2, 4]


def tagged(kind, n=6):
    return [made.series(row, **TAGS[kind](k)) for k, row in enumerate(made.values(7)[:n])]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("kind", TAGS)
def test_a_reordered_panel_gets_the_same_forecasts(kind, stage):
    series = tagged(kind)
    model = CnCModel(3, n_clusters=2, cluster_model=STAGES[stage]).fit([s[:100] for s in series])
    with made.warnings_as("error"):
        forecasts = model.predict(4, series)
        assert model.predict(4, [series[k] for k in ORDER]) == [forecasts[k] for k in ORDER]
    assert model.summary()["series"].is_unique


def test_a_wide_series_is_matched_by_its_columns():
    wide = concatenate(made.panel(), axis=1)
    model, names = CnCModel(3).fit(wide), [f"s{k}" for k in ORDER]
    assert_same(model.predict(2, wide[names]), model.predict(2)[names])


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("kind", ["name", "static", "metadata"])
def test_a_subset_and_a_new_series_get_forecasts(kind, stage):
    series = tagged(kind, 7)
    model = CnCModel(3, clusterer=[0, 0, 0, 1, 1, 1], cluster_model=STAGES[stage]).fit(series[:6])
    with pytest.warns(UserWarning, match="without the rest.*position 3") as caught:
        forecasts = model.predict(4, [*series[:4], series[6]])
    assert len(caught) == 1 and re.search("Not seen.*position 4", str(caught[0].message))
    kept = 4 if stage == "default" else 3  # It has no cross terms here, and so needs no partners.
    assert_same(forecasts[:kept], model.predict(4)[:kept])
    if stage == "default":  # A new series borrows, and so comes near a fit with the others.
        assert_same(forecasts[4], model.untrained_model().fit(series[1:]).predict(4)[5], 0.03)
        return
    for one, forecast in zip([series[3], series[6]], forecasts[3:]):
        assert_same(
            forecast,
            LinearRegressionModel(3, use_static_covariates=False).fit(one).predict(4),
            2e-3,
        )


def test_a_new_series_is_backtested_from_its_past_alone():
    *old, new = made.panel(4)
    model = CnCModel(3).fit(old)
    arguments = {"retrain": False, "last_points_only": False, "show_warnings": False}
    windows = model.historical_forecasts(new, start=-3, **arguments)
    assert_same(windows, [model.predict(1, new[:-k], show_warnings=False) for k in (3, 2, 1)])
    paths = model.predict(5, new, num_samples=200, show_warnings=False).all_values()
    assert 0.5 < paths[0].std() < 4 and np.isfinite(paths).all()


def test_a_panel_known_by_position_must_come_back_whole():
    series = tagged("nothing")
    with pytest.raises(ValueError, match="fitted on 6 series and got 5.*unique component name"):
        CnCModel(3).fit(series).predict(1, series[:5])


def test_losing_the_names_is_not_silent():
    model = CnCModel(3).fit(tagged("name"))
    with pytest.warns(UserWarning, match="matched by position"):
        forecasts = model.predict(2, tagged("nothing"))
    assert_same(forecasts, model.predict(2))
