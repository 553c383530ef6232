"""Each private name that `darts_cnc._darts` uses. These fail when Darts moves one."""

import inspect
import re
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
SOURCE = "".join(path.read_text() for path in Path(_darts.__file__).parent.glob("[a-z]*.py"))
PRIVATE = sorted(
    set(re.findall(r"\.(_[a-z]\w+)", SOURCE)) - {"_shared", "_traits", "_without_data", "_runtime"}
)


@pytest.mark.parametrize("name", [*PRIVATE, "_requires_training"])
def test_the_name_exists(name):
    owners = (LinearRegressionModel(1), SERIES, utils, metrics.utils)
    assert any(hasattr(owner, name) for owner in owners)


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
            _darts.apply_transformers,
            "series pred_series past_covariates future_covariates data_transformers "
            "max_future_cov_lag fit_transformers",
        ),
        (_darts.invert_transformers, "series forecasts data_transformers series_idx pass_insample"),
        (_darts.cut_to_common_span, "series past_covariates future_covariates sample_weight"),
    ]:
        assert list(inspect.signature(function).parameters) == names.split()
