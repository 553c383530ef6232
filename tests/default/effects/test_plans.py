"""Codes, neighbouring steps, unknown values, rivals, and what-ifs beyond the history."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel, ShrinkageRegressionModel, plotting
from darts_cnc._default import model as default
from tests import made
from tests.api.test_explanations import checked
from tests.made import array, assert_same, rows

N, STEPS, AHEAD = 12, 400, 30
SHAPE = N, STEPS + AHEAD


def plans_of(values, name="x"):
    return [made.series(1.0 * row, name) for row in values]


def fitted(mean, plans, **arguments):
    sales = rows(np.random.default_rng(1).poisson(mean)[:, :STEPS])
    return CnCModel(**arguments).fit(sales, future_covariates=plans_of(plans)), sales


def with_future(plans, value):
    return plans_of(np.where(np.arange(plans.shape[1]) < STEPS, plans, value))


def assert_consistent(model, sales, plans):
    """A fit, a given history, a backtest, a file and a cluster's own model all agree."""
    given, expected = {"future_covariates": plans_of(plans)}, model.predict(7)
    assert_same(model.predict(7, sales, **given), expected)
    windows = {"start": -6, "stride": 2, "forecast_horizon": 2, "retrain": False} | given
    first, second = (
        model.historical_forecasts(sales, enable_optimization=at_once, **windows)
        for at_once in (True, False)
    )
    assert_same(first, second)
    model.save(file := io.BytesIO())
    file.seek(0)
    assert_same(CnCModel.load(file).predict(7), expected)
    own = model.cluster_models_[0].predict(7).values().T
    np.testing.assert_allclose(own, array(expected)[model.labels_ == 0])
    checked(model, 7)


def test_each_code_has_its_own_effect_and_a_new_one_is_unknown():
    rng, lifts = np.random.default_rng(0), np.array([0, 120, -40, 30])
    kinds = rng.integers(1, 4, SHAPE) * (rng.random(SHAPE) < 0.3)
    kinds[0, :STEPS] %= 3  # This series borrows the last code from the others.
    codes = np.array([7, 20, 21, 3])[kinds]
    model, sales = fitted(200 + lifts[kinds], codes, categorical_future_covariates="x")
    np.testing.assert_allclose(array(model.predict(AHEAD)), 200 + lifts[kinds][:, STEPS:], 0.06)
    effects = model.effects().groupby("name")["effect"].mean()
    np.testing.assert_allclose(effects[["x=7", "x=20", "x=21", "x=3"]], lifts, atol=4)
    assert_consistent(model, sales, codes)
    with pytest.warns(UserWarning, match="'x' has a code.*99 for 's0'"):
        new = model.predict(3, future_covariates=with_future(codes, 99))
    np.testing.assert_allclose(array(new), 200, 0.05)
    bars = plotting.plot_effect(model, "x", "s1", plotting.plt.subplots()[1]).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], [230, 200, 320, 160], 0.05)


def test_a_past_covariate_may_be_a_code():
    codes = np.random.default_rng(0).integers(0, 3, (4, 301))
    model = ShrinkageRegressionModel(2, categorical_past_covariates=["x"])
    sales = np.array([50.0, 150, 70])[codes]
    model.fit(rows(sales[:, :300] + made.values(4, 300) / 20), plans_of(codes[:, 1:]))
    np.testing.assert_allclose(array(model.predict(1)), sales[:, 300:], atol=3)


def test_a_code_that_first_comes_during_a_backtest_is_learned():
    codes = np.random.default_rng(0).integers(0, 2, (30, STEPS))
    codes[:, -20::3] = 2
    sales = rows(np.random.default_rng(1).poisson(np.array([100, 50, 300])[codes]))
    model, given = CnCModel(categorical_future_covariates="x"), plans_of(codes)
    made_there = model.historical_forecasts(sales, None, given, start=-26, stride=12)
    assert array(made_there)[:, -1].mean() == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"categorical_future_covariates": 3}, "a name or a list"),
        ({"categorical_future_covariates": "kind"}, r"names \['kind'\].*\['x'\]"),
        ({"categorical_past_covariates": "x"}, "got no `past_covariates`"),
        ({"categorical_future_covariates": "x"}, "4,800 codes"),
        ({"categorical_future_covariates": "x", "cluster_model": "LinearRegressionModel"}, "flag"),
        ({"bounds": (5, 5)}, "low < high"),
        ({"bounds": 100}, "a pair"),
        ({"bounds": (np.nan, 1)}, "a pair"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted(np.full(SHAPE, 50), np.random.default_rng(0).random(SHAPE), **arguments)


@pytest.mark.parametrize("shift", [-1, 0, 1])
def test_an_effect_that_comes_a_step_late_or_early_is_found(shift):
    on = np.random.default_rng(0).random(SHAPE) < 0.15
    on[:, STEPS] = True
    mean = 200 * 1.6**on * 0.7 ** (np.roll(on, -shift, 1) & bool(shift))
    model, sales = fitted(mean, on)
    found, truth = array(model.predict(20)), mean[:, STEPS : STEPS + 20]
    plain = ~np.isclose(truth, 224)  # There the two effects meet, and the link decides.
    np.testing.assert_allclose(found[plain], truth[plain], 0.04)
    assert_consistent(model, sales, on)


@pytest.mark.parametrize("freq", ["D", "W", "MS"])
def test_an_unknown_value_counts_as_usual_for_its_time_of_year(freq):
    rng, index = np.random.default_rng(0), pd.date_range("2016", "2021-08-31", freq=freq)
    normal, known = 12 - 10 * np.cos((index.dayofyear.values - 15) / 58.1), index < "2021-06-01"
    heat = normal + rng.normal(0, 3, len(index))
    sales = rows(rng.poisson(200 + 10 * heat, (8, len(index)))[:, known], start=index[0], freq=freq)
    weather = made.series(np.where(known, heat, np.nan), start=index[0], freq=freq)
    with pytest.warns(UserWarning, match="usual for their time of year"):
        model = CnCModel().fit(sales, future_covariates=weather)
    found = array(model.predict(int((~known).sum()))).mean(0)
    np.testing.assert_allclose(found, 200 + 10 * normal[~known], 0.07)


@pytest.mark.parametrize("levels", [(4, 5, 5, 5), (3.5, 4, 4.5, 5, 5, 5.5)], ids=["two", "many"])
@pytest.mark.parametrize("elasticity", [-0.7, -2.5])
def test_sales_fall_off_with_price_as_a_curve(levels, elasticity):
    price = np.random.default_rng(0).choice(levels, SHAPE)
    model, _ = fitted(400 * (price / 5) ** elasticity, price, quantiles=[0.1, 0.9])
    assert model.effects()["elasticity"].mean() == pytest.approx(elasticity, rel=0.12)
    widths = []
    for new in (5, 7, 10, 20):
        given = {"future_covariates": with_future(price, new)}
        with made.warnings_as("ignore"):
            sales = checked(model, 3, **given)["forecast"].mean()
        assert sales == pytest.approx(400 * (new / 5) ** elasticity, rel=0.03 * new - 0.1)
        low, high = made.quantiles(model, 3, **given)
        widths.append((high - low).mean() / sales)
    assert (np.diff(widths) > 0).all()
    with pytest.warns(UserWarning, match=f"'x' is beyond.*20 after {levels[0]} to") as said:
        model.predict(3, **given)
    assert len(said) == 1


def test_a_price_that_was_seen_does_not_take_all_of_a_level_that_has_fallen(monkeypatch):
    """Only an effect that adds could do so, so the link is held at the identity, and unscaled."""
    monkeypatch.setattr("darts_cnc._default.effects.backfitting._FEW_ZEROS", 0)
    search = default.searched
    monkeypatch.setattr(default, "searched", lambda *given: replace(search(*given), power=1.0))
    price = np.random.default_rng(0).choice([4.0, 5, 5, 6], SHAPE)
    price[:, STEPS - 60 :] = 5
    mean = np.where(np.arange(SHAPE[1]) < STEPS - 60, 400, 60) - 100 * (price - 5)
    model, _ = fitted(mean, price)
    dear = checked(model, 3, future_covariates=with_future(price, 6))["forecast"]
    assert 0.5 < dear.min() < dear.max() < 15


def test_a_lasting_new_price_is_not_counted_twice():
    price = np.random.default_rng(0).choice([4.0, 5, 5], SHAPE)
    price[:, STEPS:] = 9
    model, _ = fitted(mean := 400 * (price / 5) ** -2, price)
    longer = rows(np.random.default_rng(2).poisson(mean)[:, :-3])
    found = model.predict(3, longer, future_covariates=plans_of(price), show_warnings=False)
    assert array(found).mean() == pytest.approx(mean[0, -1], rel=0.05)


def test_a_curve_goes_on_with_the_slope_at_its_end():
    heat = np.random.default_rng(0).uniform(-10, 30, SHAPE)
    heat[:, STEPS - 30 :] = heat[:, STEPS - 30 :] / 4 + 22
    model, _ = fitted(2000 + 40 * np.abs(heat - 15), heat)
    effects = model.effects()
    assert effects["effect"].mean() == pytest.approx(40, rel=0.1)
    assert effects["elasticity"].isna().all()
    with made.warnings_as("ignore"):
        hot = checked(model, 3, future_covariates=with_future(heat, 38))
    assert hot["forecast"].mean() == pytest.approx(2920, rel=0.03)
    ax = plotting.plot_effect(model, "x", "s3", plotting.plt.subplots()[1])
    values, sales = ax.lines[1].get_data()
    np.testing.assert_allclose(sales, 2000 + 40 * np.abs(values - 15), 0.06)
    assert (values.min(), values.max()) == pytest.approx((-10, 30), abs=0.6)
    for covariate, series, message in ("y", "s0", r"It has \['x'\]"), ("x", "t", "It has 's0'"):
        with pytest.raises(ValueError, match=message):
            plotting.plot_effect(model, covariate, series)


@pytest.mark.parametrize("kind", ["none", "pairs", "all"])
def test_a_promotion_takes_sales_from_rivals_and_from_no_one_else(kind):
    on, everyone = 1.0 * (np.random.default_rng(0).random(SHAPE) < 0.2), np.arange(N)
    on[:, STEPS:] = 0
    mates = (everyone[:, None] // 6 == everyone // 6) - np.eye(N)
    taken = {"none": 0 * mates, "pairs": 80 * np.eye(N)[everyone ^ 1], "all": 25 * mates}[kind]
    model, sales = fitted(400 + 200 * on - taken @ on, on, clusterer=everyone // 6)
    what_if = model.predict(1, future_covariates=with_future(on, everyone[:, None] == 0))
    change = (array(what_if) - array(model.predict(1)))[:, 0]
    np.testing.assert_allclose(change, 200 * (everyone == 0) - taken[:, 0], 0.15, 4)
    assert not change[6:].any() and (kind != "none" or not change[1:].any())
    assert_consistent(model, sales, on)
    with made.warnings_as("ignore"):  # A rival that is not given has no promotion.
        alone = model.predict(1, sales[1:2], future_covariates=with_future(on, 0)[1:2])
    assert alone[0].first_value() == pytest.approx(400, rel=0.1)


def test_rivals_that_mostly_share_a_plan_keep_its_effect():
    rng, everyone = np.random.default_rng(0), np.arange(N)
    common = rng.random(SHAPE[1]) < 0.3
    own = (rng.random(SHAPE) < 0.03) & ~common
    on = 1.0 * (common | own)
    on[:, STEPS:] = 0
    mates = (everyone[:, None] // 6 == everyone // 6) - np.eye(N)
    model, _ = fitted(1000 + 500 * on - 70 * mates @ on, on, clusterer=everyone // 6)
    all_on = model.predict(1, future_covariates=with_future(on, 1))
    assert array(all_on).mean() == pytest.approx(1150, rel=0.05)


def test_a_series_loses_no_more_than_its_rival_gains():
    on = 1.0 * (np.random.default_rng(0).random(SHAPE) < 0.2)
    on[:, STEPS:] = 0
    mean = 400 + 15 * on
    mean[1] -= 150 * on[0]
    model, _ = fitted(mean, on, clusterer=np.arange(N) // 6)
    what_if = model.predict(1, future_covariates=with_future(on, np.arange(N)[:, None] == 0))
    gained, lost = (array(what_if) - array(model.predict(1)))[:2, 0] * [1, -1]
    assert gained == pytest.approx(15, abs=5) and lost == pytest.approx(gained, rel=0.3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_hold_forecasts_quantiles_and_paths(dtype):
    values = (made.values(4, 200) / 30).clip(0.6, 0.7)
    series = [one.astype(dtype) for one in rows(values)]
    with made.warnings_as("error"):
        model = CnCModel(bounds=(0.6, 0.7), quantiles=[0.01, 0.99]).fit(series)
    for asked in ({}, {"num_samples": 50}, {"predict_likelihood_parameters": True}):
        found = np.array([one.all_values() for one in model.predict(14, **asked)], float)
        assert 0.6 <= found.min() < 0.62 and 0.68 < found.max() <= 0.7
    if dtype is np.float64:
        checked(model, 14)


@pytest.mark.parametrize("stage", made.STAGES)
def test_bounds_hold_any_model_and_a_history_outside_gets_a_warning(stage):
    model = CnCModel(7, bounds=(None, 20), cluster_model=made.STAGES[stage])
    with pytest.warns(UserWarning, match="outside the `bounds`"):
        assert array(model.fit(made.panel(3)).predict(7)).max() == 20
