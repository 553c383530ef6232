import numpy as np
import pytest
from darts import concatenate
from darts.models import (
    VARIMA,
    ExponentialSmoothing,
    LightGBMModel,
    LinearRegressionModel,
    NaiveSeasonal,
    RandomForestModel,
    SKLearnModel,
)
from darts.utils.likelihood_models.sklearn import GaussianLikelihood
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor, LinearRegression, PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVR

from darts_cnc import CnCModel, ReducedRankVAR, metrics, paper
from darts_cnc._runtime import runner
from tests import made
from tests.made import assert_same


@pytest.mark.parametrize(
    ("given", "kwargs"),
    [
        (LightGBMModel(3, n_estimators=20), None),
        (LightGBMModel, {"n_estimators": 20}),
        ("LightGBMModel", {"n_estimators": 20}),
    ],
    ids=["instance", "class", "name"],
)
def test_lightgbm_equals_lightgbm_on_the_standardised_cluster(given, kwargs, capfd):
    wide = concatenate(made.panel(3), axis=1)
    model = CnCModel(3, cluster_model=given, cluster_model_kwargs=kwargs).fit(wide)
    assert capfd.readouterr() == ("", "")
    mean, scale = model.summary()[["mean", "scale"]].to_numpy().T
    np.testing.assert_allclose([mean, scale], [wide.values().mean(0), wide.values().std(0)])
    stock = LightGBMModel(3, n_estimators=20, verbose=-1).fit(
        wide.with_values((wide.values() - mean) / scale)
    )
    np.testing.assert_allclose(model.predict(5).values(), stock.predict(5).values() * scale + mean)


def test_the_given_estimator_is_never_fitted():
    estimator = Ridge()
    for given in (estimator, SKLearnModel(3, model=estimator)):
        model = CnCModel(3, n_clusters=6, local_model=given, cluster_model=given).fit(made.panel())
        assert not hasattr(estimator, "coef_")
        assert len({inner.model.coef_.tobytes() for inner in model.cluster_models_}) == 6


@pytest.mark.parametrize(
    "local",
    [
        KNeighborsRegressor(20),
        LightGBMModel(2, n_estimators=50),
        LinearRegressionModel(2, likelihood="quantile", quantiles=[0.1, 0.5, 0.9], alpha=0),
        SKLearnModel(2, output_chunk_length=2, model=LinearSVR(max_iter=100_000)),
    ],
    ids=["neighbours", "lightgbm", "quantile", "svr"],
)
def test_any_local_model_is_clustered_by_its_linear_imitation(local):
    x = np.random.default_rng(0).standard_normal((2, 800))
    for t in range(2, 800):
        x[:, t] += 0.7 * x[0, t - 1], -0.6 * x[1, t - 2]
    model = CnCModel(2, local_model=local).fit(made.series(x.T, ["a", "b"]))
    np.testing.assert_allclose(model.local_coefs_, [[0, 0.7], [-0.6, 0]], atol=0.12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cluster_model": ExponentialSmoothing}, "univariate only"),
        ({"cluster_model": NaiveSeasonal()}, "cannot forecast from a history"),
        ({"cluster_model": "NoSuchModel"}, "no model named 'NoSuchModel'"),
        ({"cluster_model": 3}, "must be a Darts model"),
        (
            {"cluster_model": LinearRegressionModel(2), "cluster_model_kwargs": {"lags": 1}},
            "instance",
        ),
        ({"local_model": NaiveSeasonal}, "regression model with target lags"),
    ],
)
def test_unsuitable_models_are_refused_before_any_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        CnCModel(3, **{"local_model": FailsOnWide(0)} | arguments).fit(made.panel())


class FailsOnWide(RegressorMixin, BaseEstimator):
    def __init__(self, most):
        self.most = most

    def fit(self, X, y):
        if X.shape[1] > self.most:
            raise ArithmeticError("too wide")
        self.fitted_ = True
        return self

    def predict(self, X):
        return X[:, -1]


def test_a_failure_names_the_cluster_and_its_series():
    model = CnCModel(1, clusterer=[0, 1, 0, 1, 1, 2], cluster_model=FailsOnWide(2))
    with pytest.raises(RuntimeError, match=r"cluster 1 \(series 's1', 's3', 's4'\).*too wide"):
        model.fit(made.panel())


@pytest.mark.parametrize(
    "inner",
    [
        LinearRegressionModel([-9, -1], 3, (2, 1), 4, output_chunk_shift=1),
        LinearRegressionModel(3, output_chunk_length=3, multi_models=False),
        LinearRegressionModel(3, likelihood="poisson"),
        SKLearnModel(4, model=KNeighborsRegressor(1)),
    ],
    ids=["covariates", "one model", "poisson", "unweighted"],
)
def test_properties_tell_the_truth_about_the_model_inside(inner):
    model = CnCModel(cluster_model=inner)
    kinds = "past_covariates future_covariates probabilistic_prediction sample_weight "
    kinds += "likelihood_parameter_prediction"
    names = ["extreme_lags", "output_chunk_length", "output_chunk_shift", "min_train_series_length"]
    for name in names + [f"supports_{kind}" for kind in kinds.split()]:
        assert getattr(model, name) == getattr(inner, name), name
    series, covariate = made.panel(2)
    given = {f"{k}_covariates": covariate for k in ("past", "future") if k in inner.lags}
    shortest = series[: model.min_train_series_length]
    assert made.finite([model.fit(shortest, **given).predict(1)])
    with pytest.raises(ValueError, match="at least"):
        model.fit(shortest[1:], **given)


def test_one_model_for_all_steps_equals_darts():
    wide, inner = (
        concatenate(made.panel(2), axis=1),
        LinearRegressionModel(3, output_chunk_length=3, multi_models=False),
    )
    models = CnCModel(cluster_model=inner).fit(wide), inner.untrained_model().fit(wide)
    assert_same(
        *(m.historical_forecasts(wide, forecast_horizon=5, stride=9, retrain=False) for m in models)
    )


@pytest.mark.parametrize("likelihood", ["quantile", "poisson"])
def test_likelihood_parameters_come_back_in_the_series_units(likelihood):
    wide = concatenate(made.panel(2), axis=1)
    settings = {"likelihood": likelihood} | (
        {"quantiles": [0.1, 0.5, 0.9], "alpha": 0} if likelihood == "quantile" else {}
    )
    models = (
        CnCModel(cluster_model=LinearRegressionModel(2, **settings)),
        LinearRegressionModel(2, **settings),
    )
    ours, stock = (m.fit(wide).predict(1, predict_likelihood_parameters=True) for m in models)
    assert_same(ours, stock, 1e-5)
    assert ours.components.equals(stock.components)
    arguments = {"start": -2, "predict_likelihood_parameters": True}
    for retrain in (False, True):
        assert_same(
            *(m.historical_forecasts(wide, retrain=retrain, **arguments) for m in models), 1e-5
        )
    paths = models[0].predict(3, num_samples=200, random_state=0)
    assert paths == models[0].predict(3, num_samples=200, random_state=0)
    assert (
        abs(
            np.median(paths.all_values()[0, 0])
            - stock.values()[0, likelihood == "quantile" and 1 or 0]
        )
        < 1.5
    )


def test_validation_series_are_cut_to_each_cluster():
    series = made.panel(4, 200)
    model = CnCModel(3, clusterer=[0, 1, 0, 0], cluster_model=LightGBMModel(3, n_estimators=5))
    model.fit([s[:150] for s in series], val_series=[s[150:] for s in series[::-1]])
    inner, (mean, scale) = model.cluster_models_[1], model.summary().loc[1, ["mean", "scale"]]
    scaled = (series[1][150:] - mean) / scale
    expected = metrics.rmse(scaled, inner.historical_forecasts(scaled, retrain=False)) ** 2
    assert inner.model.evals_result_["valid_0"]["l2"][-1] == pytest.approx(expected, rel=1e-5)
    assert made.finite(model.historical_forecasts(series, start=-2, val_length=20))


def test_a_local_multivariate_model_serves_too():
    series = made.pair(100)
    noisy = [series[0], series[1] + made.pair(100, seed=1)[0].with_columns_renamed("a", "b") * 0.1]
    model = CnCModel(2, cluster_model=VARIMA(p=1)).fit([one[:90] for one in noisy])
    assert (
        made.error(model.historical_forecasts(noisy, start=95, retrain=False)[1], series[1]) < 0.1
    )


def test_worker_processes_give_the_same_result(monkeypatch):
    monkeypatch.setattr(runner, "_SECONDS_WORTH_PROCESSES", 0)
    inner = RandomForestModel(3, n_estimators=5)
    one, two = (
        CnCModel(n_clusters=4, local_model=inner, cluster_model=inner, n_jobs=k).fit(made.panel(8))
        for k in (1, 2)
    )
    assert one.predict(3) == two.predict(3)


class Spy(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        self.targets_ = set((y if sample_weight is None else y[sample_weight > 0]).ravel())
        return super().fit(X, y, sample_weight)


def test_block_sampling_keeps_the_same_steps_in_both_stages():
    series = [
        made.series(np.arange(start, end, dtype=float), f"s{start}", start, 1)
        for start, end in ((0, 103), (7, 96))
    ]
    model = CnCModel(2, local_model=Spy(), cluster_model=Spy(), scaling=None).fit(series, stride=10)
    for k, expected in enumerate([range(2, 103, 10), range(12, 96, 10)]):
        assert model.local_models_[k].model.targets_ == set(expected)
        assert model.cluster_models_[0].get_estimator(0, k).targets_ == set(expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_papers_recipe_tunes_once_per_stage():
    series = made.panel(4)
    model = paper.recipe(7, n_clusters=2).fit([one[:113] for one in series])
    for stage in (
        [m.model for m in model.local_models_],
        [m.get_estimator(0, 0) for m in model.cluster_models_],
    ):
        assert {type(svr) for svr in stage} == {LinearSVR}
        assert len({(svr.C, svr.epsilon) for svr in stage}) == 1
    assert metrics.mae(series, model.predict(7)) < 1.6


@pytest.mark.parametrize("chunk", [1, 2])
def test_reduced_rank_finds_a_factor_among_hundreds_of_series(chunk):
    rng = np.random.default_rng(0)
    factor, loadings = rng.standard_normal(503), rng.choice([-1, 1], (300, 1))
    leads = np.arange(300)[:, None] < 200
    x = loadings * np.where(leads, factor[3:], factor[:-3]) + 0.3 * rng.standard_normal((300, 500))
    wide = made.series(x.T, [f"s{k}" for k in range(300)])
    model = CnCModel(
        4,
        output_chunk_length=chunk,
        n_clusters=1,
        cluster_model="ReducedRankVAR",
        cluster_model_kwargs={"rank": 2},
    )
    forecast = model.fit(wide[:400]).historical_forecasts(
        wide, start=400, forecast_horizon=chunk, retrain=False
    )
    assert np.abs(forecast.values() - x.T[-len(forecast) :])[:, 200:].mean() < 0.35
    inner = model.cluster_models_[0]
    assert isinstance(inner, ReducedRankVAR) and len(inner.model.directions_) == 2 * chunk


@pytest.mark.parametrize(
    "given",
    [
        LightGBMModel(3, objective="tweedie", n_estimators=5),
        PoissonRegressor(),
        HistGradientBoostingRegressor(loss="gamma", max_iter=5),
        make_pipeline(StandardScaler(), GammaRegressor()),
        TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp),
    ],
    ids=["tweedie", "poisson", "gamma loss", "pipeline", "logarithm"],
)
def test_an_objective_for_positive_values_sees_the_series_own(given):
    series = made.panel(3)
    scaled, plain = (
        CnCModel(3, cluster_model=given, scaling=scaling).fit(series).predict(2)
        for scaling in ("auto", None)
    )
    assert scaled == plain and made.finite(scaled)


class MeanAndVariance(RegressorMixin, BaseEstimator):
    """It answers as CatBoost does under a Gaussian likelihood."""

    def fit(self, X, y):
        self.moments_ = np.mean(y), np.var(y)
        return self

    def predict(self, X):
        return np.tile(self.moments_, (len(X), 1))


class GaussianModel(SKLearnModel):
    def __init__(self, lags):
        super().__init__(lags, model=MeanAndVariance())
        self._likelihood = GaussianLikelihood(n_outputs=1)


def test_a_regression_models_gaussian_sigma_is_scaled_back_as_the_variance_that_it_is():
    values = np.random.default_rng(0).normal(1000, 30, 300)
    model = CnCModel(1, cluster_model=GaussianModel(1)).fit(made.series(values))
    found = model.predict(1, predict_likelihood_parameters=True).values()[0]
    np.testing.assert_allclose(found, [values[1:].mean(), values[1:].var()])
