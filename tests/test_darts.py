"""Each private name that `darts_cnc._darts` uses. These fail when Darts moves one."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from darts import TimeSeries, metrics
from darts.models import LinearRegressionModel
from darts.utils.historical_forecasts import utils

from darts_cnc import CnCModel, _darts
from tests import made

SERIES = made.series(
    made.values(2).T, ["a", "b"], static_covariates=pd.DataFrame({"k": [1, 2]}), metadata={"m": 1}
)
OURS = {"_shared", "_traits", "_without_data", "_runtime"}
OF_PRETRAINED_MODELS = {"_create_model", "_get_file_path"}  # Their own tests run these.
OWNERS = [utils, metrics.utils, LinearRegressionModel(1), SERIES]
USED = set(re.findall(r'[."](_[a-z]\w+)', Path(_darts.__file__).read_text()))


@pytest.mark.parametrize(
    "name", sorted(USED - OURS - OF_PRETRAINED_MODELS | {"_requires_training"})
)
def test_the_name_exists_where_it_is_looked_for(name):
    assert any(hasattr(owner, name) for owner in OWNERS)


def test_without_darts_helpers_the_package_imports_and_forecasts_and_a_backtest_says_why_not():
    script = """
import darts.models.forecasting.linear_regression_model, numpy as np
from darts import TimeSeries
from darts.utils.historical_forecasts import utils
for name in [name for name in vars(utils) if name[0] == "_" and name[1] != "_"]:
    delattr(utils, name)
from darts_cnc import CnCModel
series = TimeSeries.from_values(np.full(40, 3.0))
model = CnCModel(2).fit(series)
print(model.predict(1).values().round(6).item())
model.historical_forecasts(series)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "3.0"
    assert "RuntimeError: This needs `_historical_forecasts_general_checks`" in done.stderr


def test_series_that_are_built_otherwise_take_the_public_way(monkeypatch):
    def results():
        model = CnCModel(3).fit(SERIES)
        return model.predict(2), model.residuals(SERIES, start=-3, retrain=False)

    assert _darts._has_known_parts()
    expected = results()
    monkeypatch.setattr(_darts, "_has_known_parts", lambda: False)
    assert results() == expected


def test_a_made_series_is_what_the_constructor_makes():
    index, values = SERIES.time_index, SERIES.all_values()
    got = _darts.SeriesMaker(index)(values, SERIES.components, _darts.attributes(SERIES))
    expected = TimeSeries(index, values, components=SERIES.components, **_darts.attributes(SERIES))
    assert got == expected and vars(got).keys() == vars(expected).keys()
    assert got["b"][3:].static_covariates.equals(expected["b"].static_covariates)


def test_lags_are_read_by_darts():
    expected = {"target": [-2, -1], "past": [-3], "future": [0, 1]}
    assert _darts.darts_lags(2, [-3], (1, 1), 1) == expected


def test_our_hooks_answer_as_a_darts_model_does():
    arguments = (3, 2, (1, 2), 4)
    for ask in (_darts.window_lengths, _darts.takes_validation, _darts.encoder_settings):
        assert ask(CnCModel(*arguments)) == ask(LinearRegressionModel(*arguments))


def test_helpers_take_what_we_pass_by_position():
    for function, names in [
        (
            utils._apply_data_transformers,
            "series pred_series past_covariates future_covariates data_transformers "
            "max_future_cov_lag fit_transformers",
        ),
        (
            utils._apply_inverse_data_transformers,
            "series forecasts data_transformers series_idx pass_insample",
        ),
    ]:
        assert list(inspect.signature(function).parameters) == names.split()
