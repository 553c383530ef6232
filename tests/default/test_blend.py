"""With `blend`, a regression model keeps all that the default has."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from darts.models import VARIMA, LinearRegressionModel, SKLearnModel
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import PoissonRegressor

from darts_cnc import CnCModel, ShrinkageRegressionModel
from darts_cnc._runtime import memory, runner
from darts_cnc.distributed import DistributedCnCModel
from tests import made
from tests.default.blend_panels import Spy, folded, one_step_errors, trees
from tests.distributed import tables
from tests.made import assert_same

VALUES = folded()
SERIES = made.rows(VALUES)
TRAIN = [one[:-40] for one in SERIES]


def blend(share=0.5, model=None, **arguments):
    return CnCModel(3, cluster_model=model or trees(), blend=share, n_clusters=3, **arguments)


@pytest.fixture(scope="module")
def fitted():
    return blend(quantiles=[0.1, 0.5, 0.9]).fit(TRAIN)


@pytest.fixture(scope="module")
def default():
    return CnCModel(3, n_clusters=3).fit(TRAIN)


def test_a_share_is_that_part_of_the_way_from_the_default():
    models = (
        CnCModel(3, n_clusters=3, point="median"),
        *(blend(w, point="median") for w in (0.3, 1)),
    )
    none, some, whole = (made.array(one.fit(TRAIN).predict(5)) for one in models)
    np.testing.assert_allclose(some, 0.7 * none + 0.3 * whole, 1e-9)
    assert np.abs(whole - none).mean() > 0.2
    assert models[1].settings_ == models[0].settings_ | {"blend": 0.3}


@pytest.mark.parametrize(
    "given",
    [
        {"cluster_model": ExtraTreesRegressor(10, min_samples_leaf=5)},
        {"cluster_model": "LightGBMModel", "cluster_model_kwargs": {"n_estimators": 40}},
        {"cluster_model": "LightGBMModel", "cluster_model_kwargs": {"objective": "tweedie"}},
        {"cluster_model": "LightGBMModel", "cluster_model_kwargs": {"likelihood": "poisson"}},
        {"cluster_model": trees(output_chunk_length=2, multi_models=False)},
    ],
    ids=["regressor", "name", "tweedie", "poisson", "one model for a chunk"],
)
def test_trees_learn_what_the_default_cannot(default, given):
    model = CnCModel(3, n_clusters=3, blend=1, **given).fit(TRAIN)
    assert one_step_errors(model, SERIES).mean() < 0.8 * one_step_errors(default, SERIES).mean()


def test_what_trees_learn_holds_at_another_level_and_scale():
    model, default = (one.fit(TRAIN) for one in (blend(1), CnCModel(3, n_clusters=3)))
    later = folded(12, 560, seed=1)
    week = np.sin(2 * np.pi * (np.arange(560) + np.arange(12)[:, None]) / 7)
    later[:, 260:] = (90 + 4 * (later - 30 - 3 * week) + 3 * week)[:, 260:]
    errors = [one_step_errors(one, made.rows(later)).mean() for one in (model, default)]
    assert errors[0] < 0.8 * errors[1]


def test_trees_follow_a_random_walk():
    walks = made.rows(500 + np.random.default_rng(0).standard_normal((12, 400)).cumsum(1))
    model = blend(1).fit([one[:-40] for one in walks])
    assert one_step_errors(model, walks).mean() < 1.1 * np.sqrt(2 / np.pi)


@pytest.mark.parametrize("most", [1, 4, 30])
def test_the_training_rows_can_be_limited(most):
    Spy.calls.clear()
    blend(model=Spy()).fit(TRAIN, max_samples_per_ts=most, stride=2)
    assert Spy.calls[0] == ("fit", (12 * most, 3))


def test_one_model_is_trained_once_for_all_clusters():
    Spy.calls.clear()
    blend(model=Spy()).fit(TRAIN)
    ((rows, columns),) = [shape for kind, shape in Spy.calls if kind == "fit"]
    assert rows >= 12 * 150 and columns == 3


def test_a_backtest_is_the_forecast_from_each_origin(fitted):
    start = SERIES[0].time_index[-40]
    how = {"forecast_horizon": 4, "stride": 17, "last_points_only": False, "retrain": False}
    windows = fitted.historical_forecasts(SERIES, start=start, **how)
    assert_same([one[0] for one in windows], fitted.predict(4), 1e-5)
    assert_same([one[1] for one in windows], fitted.predict(4, [s[:-23] for s in SERIES]), 1e-5)


def test_refits_of_a_backtest_keep_the_gain(default):
    start = SERIES[0].time_index[-12]
    found = blend(1).historical_forecasts(SERIES, start=start, stride=2, apply_globally=True)
    expected = default.historical_forecasts(SERIES, start=start, stride=2, retrain=False)
    errors = [[made.error(one, s) for one, s in zip(kind, SERIES)] for kind in (found, expected)]
    assert np.mean(errors[0]) < 0.8 * np.mean(errors[1])


def test_closures_holidays_and_bounds_hold_whatever_the_model_says():
    days = pd.date_range("2020-01-01", periods=260)
    opened, feasts = np.random.default_rng(0).random(260) > 0.1, days[5::23]
    opened[-8] = False
    values = (VALUES + 25 * days.isin(feasts)) * opened
    series, flags = made.rows(values[:, :-10]), made.series(1.0 * opened, "open")
    holidays = pd.DataFrame({"ds": feasts, "holiday": "feast"})
    got = made.array(blend(1, holidays=holidays).fit(series, future_covariates=flags).predict(10))
    assert (got[:, 2] == 0).all() and days[-2] in feasts
    assert np.abs(got - values[:, -10:]).max() < 7

    low = blend(1, Spy(-1e3)).fit(series, future_covariates=flags)
    assert low.predict(10)[0].values().min() == 0
    high = blend(1, Spy(1e3), bounds=(0, 70), quantiles=[0.9]).fit(TRAIN)
    assert made.array(high.predict(3)).max() == made.quantiles(high, 3).max() == 70


def test_gappy_ragged_and_new_series_get_forecasts(default):
    values = np.where(np.random.default_rng(0).random(VALUES.shape) < 0.03, np.nan, VALUES)
    series = [one[:-40] for one in made.rows(values)]
    series[:3] = series[0][100:], series[1][:-9], series[2][-2:]
    model = blend(1).fit(series)
    assert made.finite(model.predict(5)) and made.finite(model.predict(5, series))
    new = [made.series(row, f"new{k}") for k, row in enumerate(folded(6, seed=1))]
    with made.warnings_as("ignore"):
        errors = [one_step_errors(one, new, 10).mean() for one in (model, default)]
        assert made.finite(model.predict(3, new[0][:2]))
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("kind", ["past", "future"])
def test_the_model_gets_the_covariates_that_it_has_lags_for(kind):
    both = np.random.default_rng(0).choice([-1.0, 1.0], (12, 261, 2))
    lag = int(kind == "past")
    series = made.rows(made.values(12, 260) + 4 * np.roll(both.prod(2), lag, 1)[:, :260])
    given = {f"{kind}_covariates": [made.series(one, ["a", "b"]) for one in both]}
    errors = []
    for lags in ({}, {f"lags_{kind}_covariates": [-lag]}):
        model = blend(1, SKLearnModel(1, model=ExtraTreesRegressor(10, min_samples_leaf=9), **lags))
        model.fit([one[:-40] for one in series], **given)
        errors.append(one_step_errors(model, series, **given).mean())
    assert errors[1] < 0.5 * errors[0]
    with pytest.raises(ValueError, match=f"{kind}_covariates"):
        model.untrained_model().fit(series)


def lucky(index):
    return 1.0 * (np.sin(index.dayofyear.to_numpy() ** 2) > 0)


def test_the_model_keeps_its_own_encoders():
    encoders = {"custom": {"future": [lucky]}}
    values = made.values(12, 300) + 4 * lucky(pd.date_range("2020-01-01", periods=300))
    series, inner = made.rows(values), trees(lags_future_covariates=[0], add_encoders=encoders)
    errors = [
        one_step_errors(blend(1, one).fit([s[:-40] for s in series]), series).mean()
        for one in (trees(), inner)
    ]
    assert errors[1] < 0.9 * errors[0]


def test_a_shift_skips_the_same_steps_in_both():
    shifted = {"output_chunk_length": 2, "output_chunk_shift": 1}
    model = CnCModel(
        3, cluster_model=ExtraTreesRegressor(20, min_samples_leaf=3), blend=1, **shifted
    )
    errors = []
    for one in (model, CnCModel(3, **shifted)):
        forecasts = one.fit(TRAIN).predict(2)
        assert forecasts[0].start_time() == SERIES[0].time_index[-39]
        errors.append(one_step_errors(one, SERIES, overlap_end=False).mean())
    assert errors[0] < 0.95 * errors[1]


def test_the_components_have_a_part_for_it(fitted, default):
    parts, plain = fitted.components(4), default.components(4)
    np.testing.assert_allclose(parts["forecast"], made.array(fitted.predict(4)).ravel())
    np.testing.assert_allclose(parts.iloc[:, 3:].sum(axis=1), parts["forecast"])
    np.testing.assert_allclose(parts["blend"], parts["forecast"] - plain["forecast"], atol=1e-9)
    assert list(parts) == [*plain, "blend"] and parts["blend"].abs().mean() > 0.05


def test_paths_agree_with_the_quantiles(fitted):
    paths = np.array([one.all_values()[:, 0] for one in fitted.predict(3, num_samples=4000)])
    expected = made.quantiles(fitted, 3)
    np.testing.assert_allclose(np.quantile(paths, [0.1, 0.5, 0.9], 2), expected, atol=0.15)


def test_a_cluster_model_forecasts_as_the_whole_does(fitted):
    own, rows = fitted.cluster_models_[1], np.flatnonzero(fitted.labels_ == 1)
    assert isinstance(own, ShrinkageRegressionModel)
    np.testing.assert_allclose(own.predict(4).values().T, made.array(fitted.predict(4))[rows])


@pytest.mark.parametrize("clean", [False, True])
def test_it_is_saved_whole(fitted, tmp_path, clean):
    fitted.save(tmp_path / "model.pkl", clean=clean)
    loaded = CnCModel.load(tmp_path / "model.pkl", trusted=True)
    assert_same(loaded.predict(4, TRAIN if clean else None), fitted.predict(4), 1e-6)
    expected = made.quantiles(fitted, 4, series=SERIES)
    np.testing.assert_array_equal(made.quantiles(loaded, 4, series=SERIES), expected)
    assert loaded.settings_ == fitted.settings_


def test_dask_gives_the_same(tmp_path):
    table = tables.as_table(TRAIN).drop([700, 701])
    model = blend("auto", quantiles=[0.2, 0.8])
    DistributedCnCModel(model).fit(dd.from_pandas(table, 3)).save(tmp_path)
    model.fit(tables.in_memory(table, "D"))
    assert model.settings_["blend"] > 0.1
    got = DistributedCnCModel.load(tmp_path, trusted=True).predict(4)
    tables.assert_matches(
        got, model.predict(4), model.predict(4, predict_likelihood_parameters=True)
    )


def test_the_threads_change_nothing():
    one, two = (blend("auto", n_jobs=k).fit(TRAIN).predict(4, num_samples=3) for k in (1, 2))
    assert one == two


def test_training_and_the_trial_show_progress(capsys, monkeypatch):
    monkeypatch.setattr(runner, "QUIET_SECONDS", 3600)  # however busy the machine is
    blend("auto").fit(TRAIN, verbose=True)
    shown = capsys.readouterr().err
    assert "Training SKLearnModel" in shown and "Trying SKLearnModel" in shown
    blend("auto").fit(TRAIN)
    assert not capsys.readouterr().err


def test_a_table_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_TRIED", 0)
    monkeypatch.setattr(memory, "_rooms", lambda: [5e6])
    blend().fit(TRAIN)
    with pytest.raises(ValueError, match="Training SKLearnModel would need.*fewer lags"):
        blend(model=trees(120)).fit(made.rows(folded(12, 400)))


def test_a_model_that_needs_longer_series_is_refused_or_left_out(default):
    with pytest.raises(ValueError, match="at least 302 steps, and the longest has 220"):
        blend(model=trees(300)).fit(TRAIN)
    with pytest.warns(UserWarning, match="So it gets no share"):
        model = blend("auto", trees(300)).fit(TRAIN)
    assert_same(model.predict(3), default.predict(3))


def test_a_count_objective_takes_series_of_any_sign():
    model = blend(1, PoissonRegressor(alpha=0)).fit(made.rows(made.values() - 20))
    linear = blend(1, LinearRegressionModel(3)).fit(made.rows(made.values() - 20))
    assert_same(model.predict(3), linear.predict(3), 0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"blend": bad}, r"number in \(0, 1\]") for bad in (0, 1.5, True, "half", np.nan, [0.5])),
        ({"cluster_model": None}, "Pass one as `cluster_model`"),
        ({"cluster_model": ShrinkageRegressionModel(3)}, "Pass one as `cluster_model`"),
        ({"cluster_model": VARIMA()}, "VARIMA is not one"),
        ({"output_chunk_shift": 2}, "same `output_chunk_shift`"),
    ],
)
def test_what_cannot_be_blended_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        CnCModel(3, **{"cluster_model": trees(), "blend": 0.5} | arguments).fit(TRAIN)
