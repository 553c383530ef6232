import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from darts import concatenate
from darts.models import LinearRegressionModel

from benchmarks import suite, suite_accuracy
from benchmarks.panels import PROTOCOLS, Protocol, as_array, truth
from darts_cnc import CnCModel, ShrinkageRegressionModel, metrics
from darts_cnc._numerics.arrays import moving_mean
from tests import made


def scalar_ar(lags, n):
    return CnCModel(lags, n_clusters=n, cluster_model=LinearRegressionModel)


def development(real, name):
    """Return a panel without its test windows, and its protocol."""
    return PROTOCOLS[name].train(real(name)), PROTOCOLS[name]


def wape(model, series, protocol):
    return metrics.wape(series, protocol.backtest(model.fit(protocol.train(series)), series))


@pytest.mark.parametrize("chunk", [1, 2])
def test_it_shows_its_lags_as_darts_linear_model_does(chunk):
    wide = concatenate(made.panel(3), axis=1)
    model = ShrinkageRegressionModel(3, output_chunk_length=chunk, cross_penalty=0).fit(wide)
    stock = LinearRegressionModel(3, output_chunk_length=chunk).fit(wide)
    assert isinstance(model, LinearRegressionModel)
    assert model.lagged_feature_names == stock.lagged_feature_names
    assert model.model.coef_.shape == (3 * chunk, 9)


def test_a_new_level_is_kept():
    series = made.series(np.random.default_rng(0).standard_normal(200) + 3 * (np.arange(200) > 185))
    assert 2.3 < ShrinkageRegressionModel(8).fit(series).predict(60).values()[-1] < 3.7


def test_a_median_ignores_spikes():
    rng = np.random.default_rng(0)
    series = made.series(10 + 0.1 * rng.standard_normal(2000) + 50 * (rng.random(2000) < 0.02))
    forecast = ShrinkageRegressionModel(2, point="median").fit(series).predict(1)
    assert forecast.values() == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("index", [{"freq": "D"}, {"freq": 1, "start": 5}], ids=str)
def test_profiles_forecast_a_season_beyond_the_lags(index):
    rng = np.random.default_rng(0)
    x = np.tile(rng.standard_normal((5, 7)) * 5, 40) + 0.1 * rng.standard_normal((5, 280))
    series = [made.series(row, f"s{k}", **index) for k, row in enumerate(x)]
    model = CnCModel(2).fit([one[: 250 - k] for k, one in enumerate(series)])
    assert model.settings_["seasons"] == (7,)
    assert metrics.mae(series, model.predict(20)) < 0.15


def test_fixed_settings_are_kept_and_give_the_same_fit_again():
    series = made.panel()
    model = CnCModel(7, cluster_model_kwargs={"log": True, "seasons": [14]}).fit(series)
    assert model.settings_["log"] and model.settings_["seasons"] == (14,)
    again = CnCModel(7, cluster_model_kwargs=model.settings_).fit(series)
    made.assert_same(again.predict(5), model.predict(5))


@pytest.mark.parametrize("walk", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_independent_series_cost_at_most_a_percent_against_scalar_ar(walk, seed):
    x = np.random.default_rng(seed).standard_normal((100, 600))
    series = [made.series(row, f"s{k}") for k, row in enumerate(x.cumsum(1) if walk else x)]
    model, protocol = CnCModel(12), Protocol([], 12, 10, 1)
    assert wape(model, series, protocol) <= 1.01 * wape(scalar_ar(12, 100), series, protocol)
    assert model.settings_["cross_penalty"] >= 1


@pytest.mark.parametrize("lag", [1, 9])
@pytest.mark.parametrize("start", [0, 150])
def test_one_strong_lead_among_noise_keeps_its_strength(lag, start):
    noise = np.random.default_rng(1).standard_normal((38, 400))
    a, b = made.pair(400, lag)
    series = [a, b[start:], *(made.series(row, f"s{k}") for k, row in enumerate(noise))]
    model = CnCModel(10, clusterer=np.arange(40) // 10).fit([one[:-50] for one in series])
    assert made.error(model.historical_forecasts(series, start=-50, retrain=False)[1], b) < 0.06


def test_many_moderate_cross_effects_are_kept_on_a_long_history():
    rng = np.random.default_rng(0)
    coefs, x = 0.11 * rng.standard_normal((8, 32)), rng.standard_normal((4000, 8))
    for t in range(4, 4000):
        x[t] += coefs @ x[t - 4 : t].ravel()
    series, protocol = [made.series(c, f"s{k}") for k, c in enumerate(x.T)], Protocol([], 1, 500, 1)
    dense = wape(CnCModel(4, cluster_model=LinearRegressionModel), series, protocol)
    assert (
        wape(CnCModel(4), series, protocol)
        < 1.005 * dense
        < 0.9 * wape(scalar_ar(4, 8), series, protocol)
    )


def test_sample_paths_cover_each_series_and_their_total():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((20, 1500)) + 2 * rng.standard_normal(1500)
    series, protocol = [made.series(r, f"s{k}") for k, r in enumerate(x)], Protocol([], 2, 200, 1)
    model = CnCModel(3, n_clusters=4).fit(protocol.train(series))
    paths, actual = (
        as_array(protocol.backtest(model, series, num_samples=300)),
        truth(series, protocol),
    )
    for samples, values in ((paths, actual), (paths.sum(0), actual.sum(0))):
        low, high = np.quantile(samples, [0.1, 0.9], axis=-1)
        assert 0.73 < ((low <= values) & (values <= high)).mean() < 0.87


def test_samples_follow_darts_seeding():
    a, b = (CnCModel(3).fit(made.panel()) for _ in range(2))
    first = a.predict(4, num_samples=20)
    assert first == b.predict(4, num_samples=20) != a.predict(4, num_samples=20)
    assert a.predict(4, num_samples=20, random_state=1) == b.predict(
        4, num_samples=20, random_state=1
    )


def test_sampling_needs_little_more_memory_than_its_output():
    model = CnCModel(24).fit(made.panel(200, 200))
    model.predict(1, num_samples=2)
    tracemalloc.start()
    forecasts = model.predict(50, num_samples=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * sum(one.all_values(copy=False).nbytes for one in forecasts)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("la_speed", 4.8), ("electricity", 7.5), ("nyc_taxi", 27.0), ("tourism", 19.9)],
)
def test_accuracy_and_coverage_on_real_panels(real, name, limit):
    series, protocol = development(real, name)
    model = CnCModel(protocol.lags, point="median")
    error = wape(model, series, protocol)
    assert error <= limit and error < wape(scalar_ar(protocol.lags, len(series)), series, protocol)
    assert wape(CnCModel(point="median"), series, protocol) <= 1.05 * error
    if name != "electricity":
        # All series of a window may miss together, as when tourism jumped in 2014.
        protocol = replace(protocol, windows=3 * protocol.windows)
        paths, actual = (
            as_array(protocol.backtest(model, series, num_samples=100)),
            truth(series, protocol),
        )
        low, high = np.quantile(paths, [0.1, 0.9], axis=-1)
        assert 0.73 <= ((low <= actual) & (actual <= high)).mean() <= 0.87


def test_m4_hourly_as_it_is_read(real):
    series, protocol = development(real, "m4_hourly")
    train = protocol.train(series)
    model = CnCModel(protocol.lags, point="median").fit(train)
    forecasts = [[one] for one in model.predict(48)]
    assert metrics.smape(series, protocol.backtest(model, series)) <= 9.5
    errors = np.abs(as_array(forecasts)[..., 0] - truth(series, protocol)).mean(1)
    scales = [np.abs(one.values()[24:] - one.values()[:-24]).mean() for one in train]
    assert (errors / scales).mean() <= 0.8 and metrics.smape(series, forecasts) <= 9.2


def test_parking_is_near_last_weeks_value(real):
    series, protocol = development(real, "parking")
    with pytest.warns(UserWarning, match="No values"):
        model = CnCModel(protocol.lags).fit(protocol.train(series))
        forecasts = as_array(protocol.backtest(model, series))[..., 0]
    actual, trained = truth(series, protocol), model.summary()["n_observed"].to_numpy() > 0
    naive = np.array([one.values()[-252:-126, 0] for one in series])
    scored = ~np.isnan(actual + naive) & trained[:, None]
    assert np.isfinite(forecasts[trained]).all()
    assert np.abs(forecasts - actual)[scored].sum() < 1.25 * np.abs(naive - actual)[scored].sum()


@pytest.mark.parametrize(
    ("name", "limit", "bias"), [("nn5", 0.83, (-5, 5)), ("carparts", 1.2, (-10, 30))]
)
def test_accuracy_and_bias_on_the_suite(real, name, limit, bias):
    table = suite.table(name)
    origins = table.origins(real=False)
    with made.warnings_as("ignore"):
        mean, median = (suite_accuracy.ours(table, origins, point=p) for p in ("mean", "median"))
    assert table.mase(median, origins) <= limit and bias[0] < table.bias(mean, origins) < bias[1]
    assert max(table.reach(mean), table.reach(median)) < 4


def test_light_cross_terms_are_not_swayed_by_outliers():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((9, 1200))
    x[0, 1:] = x[1:, :-1].sum(0) + 0.1 * x[0, 1:]
    clean = made.rows(x, start=0, freq=1)
    x[0, :1000:20] += 60 * rng.choice([-1, 1], 50)
    settings = {"cross_penalty": 1e-4, "seasons": [], "calendar": []}
    model = ShrinkageRegressionModel(2, **settings).fit(made.rows(x[:, :1000], start=0, freq=1))
    forecast = model.historical_forecasts(clean, start=1010, retrain=False)[0]
    assert made.error(forecast, clean[0]) < 0.4


def test_a_series_does_not_depend_on_how_far_its_batch_pads_it():
    values = made.values(1, 60)
    alone = moving_mean(values, np.ones((1, 60)), 9)
    padded = (np.pad(x, ((0, 0), (30, 0))) for x in (values, np.ones((1, 60))))
    np.testing.assert_allclose(moving_mean(*padded, 9)[:, 30:], alone)


def test_a_noiseless_cluster_does_not_speak_for_the_panel():
    x = np.random.default_rng(0).standard_normal((110, 30))
    x[100:] = np.sin(0.3 * np.arange(30) + np.arange(10)[:, None])
    settings = {"seasons": [], "calendar": [], "cross_penalty": np.inf}
    model = CnCModel(2, clusterer=np.arange(110) // 10, cluster_model_kwargs=settings)
    model.fit(made.rows(x, start=0, freq=1))
    assert np.abs(model.cluster_models_[0].model.coef_).max() < 0.3
