import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries, concatenate
from darts.models import LinearRegressionModel
from darts.models.forecasting.forecasting_model import GlobalForecastingModel
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.cluster import DBSCAN

from darts_cnc import CnCModel
from tests import made
from tests.made import STAGES, assert_same


@pytest.mark.parametrize("stage", STAGES)
def test_a_list_and_a_wide_series_give_the_same_forecasts(stage):
    series, model = made.panel(), CnCModel(7, n_clusters=2, cluster_model=STAGES[stage])
    from_list = model.fit(series).predict(5)
    assert_same(model.predict(5, series), from_list)
    wide = concatenate(series, axis=1)
    assert_same(model.fit(wide).predict(5), concatenate(from_list, axis=1))
    assert model.training_series is wide
    assert_same(
        model.predict(5, [wide[:50], wide]), [model.predict(5, wide[:50]), model.predict(5)]
    )


@pytest.mark.parametrize("stage", STAGES)
def test_fitted_attributes_are_working_darts_models(stage):
    series = made.panel()
    model = CnCModel(
        3, n_clusters=2, local_model=STAGES[stage], cluster_model=STAGES[stage], scaling=None
    )
    forecasts = model.fit(series).predict(4)
    assert model.local_coefs_.shape == (6, 3) and len(model.local_models_[1:]) == 5
    for cluster, inner in enumerate(model.cluster_models_):
        members = np.flatnonzero(model.labels_ == cluster)
        wide, expected = (
            concatenate([part[k] for k in members], axis=1) for part in (series, forecasts)
        )
        assert isinstance(inner, GlobalForecastingModel)
        assert_same(inner.predict(4, wide), expected)
        assert_same(inner.predict(4), expected)
    local = model.local_models_[-1]
    np.testing.assert_allclose(local.model.coef_.ravel(), model.local_coefs_[-1])
    assert_same(local.predict(4), LinearRegressionModel(3).fit(series[-1]).predict(4), 1e-2)


def test_outputs_keep_what_the_input_carried():
    wide = made.series(
        made.values(3).T.astype("float32"),
        ["total", "a", "b"],
        static_covariates=pd.DataFrame({"kind": list("xyz"), "size": [1, 2, 3]}),
        hierarchy={"a": ["total"], "b": ["total"]},
        metadata={"source": "test"},
    )
    got, expected = (
        CnCModel(3).fit(wide).predict(2),
        LinearRegressionModel(3, use_static_covariates=False).fit(wide).predict(2),
    )
    assert got.with_values(expected.all_values()) == expected
    assert got.dtype == np.float32 and got.top_level_component == "total"


@pytest.mark.parametrize("stage", STAGES)
def test_results_do_not_depend_on_n_jobs(stage):
    series = made.panel(60, 4000 if stage != "delegated" else 200)
    one, two = (CnCModel(7, cluster_model=STAGES[stage], n_jobs=k).fit(series) for k in (1, 2))
    assert one.predict(3) == two.predict(3)


@pytest.mark.parametrize("n", [1, 2, 3, 11])
@pytest.mark.parametrize("stage", STAGES)
def test_silent_unless_verbose(n, stage, capfd):
    model, series = CnCModel(cluster_model=STAGES[stage]), made.panel(n, 300)
    with made.warnings_as("error"):
        assert len(model.fit(series).predict(3)) == n
        model.backtest(series, start=-2)
    assert capfd.readouterr() == ("", "")
    model.fit(series, verbose=True)
    assert "100%" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": 0}, "strictly positive"),
        ({"lags": [1]}, "negative"),
        ({"lags": []}, "at least one"),
        ({"lags": None}, "cannot be None"),
        ({"lags": {"a": 2}}, "by component"),
        ({"lags": 200}, "at least 202 steps"),
        ({"output_chunk_length": 0}, "output_chunk_length"),
        ({"n_clusters": 0}, "positive integer"),
        ({"n_clusters": 7}, "7 clusters of only 6"),
        ({"clusterer": "kmeans"}, "must be one of"),
        ({"clusterer": [0, 1]}, "2 labels for 6"),
        ({"clusterer": [0] * 6, "n_clusters": 2}, "contradicts"),
        ({"clusterer": DBSCAN(), "n_clusters": 2}, "own cluster count"),
        ({"scaling": "minmax"}, "scaling"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"lags_past_covariates": 2}, "got no `past_covariates`"),
        ({"cluster_model_kwargs": {"cross_penalty": -1}}, "cross_penalty"),
        ({"cluster_model_kwargs": {"log": 2}}, "True, False or None"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        CnCModel(**arguments).fit(made.panel())


def test_bad_calls_are_refused():
    model = CnCModel(3, output_chunk_shift=1)
    for call in (lambda: model.predict(1), model.summary, lambda: model.labels_):
        with pytest.raises(ValueError, match="not been fitted"):
            call()
    with pytest.raises(TypeError, match="epochs"):
        model.fit(made.panel(), epochs=3)
    model.fit(made.panel())
    for arguments, message in [
        ({"n": 0}, "positive integer"),
        ({"n": 2}, "auto-regression"),
        ({"n": 1, "predict_likelihood_parameters": True}, "likelihood"),
        ({"n": 1, "past_covariates": made.panel()}, "fitted without"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(**arguments)


def test_a_cluster_that_would_not_fit_in_memory_is_refused():
    wide = TimeSeries.from_values(np.zeros((40, 50_000)))
    with pytest.raises(ValueError, match="50000 series would need .* Raise `n_clusters`"):
        CnCModel(12, n_clusters=1).fit(wide)


class Interrupted(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        if len(X) < 100:
            raise KeyboardInterrupt
        self.level_ = y.mean()
        return self

    def predict(self, X):
        return np.full(len(X), self.level_)


def test_an_interrupted_fit_leaves_the_model_as_it_was():
    model = CnCModel(3, cluster_model=Interrupted()).fit(made.panel())
    before = model.predict(2)
    with pytest.raises(KeyboardInterrupt):
        model.fit(made.panel(4, 50))
    assert model.predict(2) == before and len(model.labels_) == 6


def test_untrained_model_has_the_same_settings_and_no_fit():
    model = CnCModel(3, n_clusters=2).fit(made.panel())
    fresh = model.untrained_model()
    assert str(fresh) == "CnCModel(lags=3, n_clusters=2)" and not hasattr(fresh, "labels_")
    assert fresh.fit(made.panel()).predict(2) == model.predict(2)
