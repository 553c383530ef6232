import numpy as np
import pytest
from darts import concatenate
from darts.dataprocessing.transformers import Scaler
from darts.models import LinearRegressionModel

from darts_cnc import CnCModel, metrics
from tests import made
from tests.made import STAGES, assert_same


def driven(shared):
    """``y[t] = gain * future[t] - past[t - 1]``, plus a little noise."""
    rng = np.random.default_rng(0)
    past, future = rng.standard_normal((2, 1 if shared else 4, 220))
    y = (
        np.arange(1, 5)[:, None] * future
        - np.roll(past, 1, 1)
        + 0.01 * rng.standard_normal((4, 220))
    )
    lists = [
        [made.series(row, f"{name}{k}") for k, row in enumerate(x)]
        for name, x in zip("ypf", (y, past, future))
    ]
    given = [one[0] if shared else one for one in lists[1:]]
    return lists[0], dict(zip(("past_covariates", "future_covariates"), given))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("stage", STAGES)
def test_covariates_are_used_in_predict_and_backtests(stage, shared):
    series, covariates = driven(shared)
    train = [one[5 * k : 200 - k] for k, one in enumerate(series)]
    model = CnCModel(2, 1, [0], n_clusters=2, cluster_model=STAGES[stage]).fit(train, **covariates)
    with pytest.warns(UserWarning, match="reads `past_covariates`"):
        forecasts = model.predict(5)
    assert metrics.mae(series, forecasts) < 0.03
    backwards = {k: v if shared else v[::-1] for k, v in covariates.items()}
    assert_same(model.predict(5, train[::-1], **backwards, show_warnings=False), forecasts[::-1])
    for retrain in (False, True):
        assert (
            metrics.mae(
                series, model.historical_forecasts(series, start=-3, retrain=retrain, **covariates)
            )
            < 0.03
        )


def test_covariates_that_members_share_enter_once():
    series, covariates = driven(shared=False)
    shared = covariates["past_covariates"][0]
    both = [shared.copy().stack(own) for own in covariates["future_covariates"]]
    model = CnCModel(2, 1, cluster_model=STAGES["delegated"]).fit(series, both)
    assert model.cluster_models_[0].input_dim["past"] == 1 + 4


@pytest.mark.parametrize("stage", STAGES)
def test_a_lone_series_remembers_its_covariates(stage):
    series, covariates = driven(shared=True)
    wide = concatenate(series, axis=1)[:200]
    model = CnCModel(2, 1, [0], cluster_model=STAGES[stage]).fit(wide, **covariates)
    assert model.predict(1) == model.predict(1, wide) == model.predict(1, wide, **covariates)
    assert model.uses_past_covariates and model.uses_future_covariates
    assert len(model.historical_forecasts(wide, retrain=False)) == 198


def test_bad_covariates_are_refused_by_name():
    series, covariates = driven(shared=False)
    future, model = covariates["future_covariates"], CnCModel(2, lags_future_covariates=[0])
    for given, message in [
        (future[:3], "3 `future_covariates` for 4 series"),
        ([*future[:3], future[3][:100]], "'y3'.* too short.*2020-08-07"),
        ([*future[:3], future[3].stack(future[0])], "'y3'.* 2 components"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(series, future_covariates=given)
    stock = CnCModel(2, lags_future_covariates=[0], cluster_model=LinearRegressionModel)
    with pytest.raises(ValueError, match="'y3'.* missing values"):
        stock.fit(series, future_covariates=[*future[:3], made.changed(future[3], 9, np.nan)])
    with pytest.raises(ValueError, match="does not take"):
        stock.fit(series, future, future)
    model.fit(series, future_covariates=future)
    with pytest.raises(ValueError, match="'y0'.*too short"):
        model.predict(1)
    with pytest.raises(ValueError, match="Pass them here too"):
        model.predict(1, series)


ENCODERS = [
    {"cyclic": {"future": ["dayofweek"]}, "datetime_attribute": {"past": ["day"]}},
    {"datetime_attribute": {"future": ["day"], "past": ["month"]}, "transformer": Scaler()},
    {"position": {"future": ["relative"], "past": ["relative"]}},
]


@pytest.mark.parametrize("encoders", ENCODERS, ids=["calendar", "scaled", "position"])
def test_encoders_give_what_they_give_in_darts(encoders):
    wide = concatenate(made.panel(3), axis=1)
    settings = {"lags": 3, "lags_past_covariates": 2, "lags_future_covariates": (1, 2)}
    settings |= {"output_chunk_length": 2, "add_encoders": encoders}
    ours = CnCModel(**settings, cluster_model=LinearRegressionModel).fit(wide[:100])
    stock = LinearRegressionModel(**settings).fit(wide[:100])
    assert_same(ours.predict(7), stock.predict(7), 1e-6)
    arguments = {"start": 110, "forecast_horizon": 3, "retrain": False, "show_warnings": False}
    expected = stock.historical_forecasts(wide, enable_optimization=False, **arguments)
    assert_same(ours.historical_forecasts(wide, **arguments), expected, 1e-6)


def first_of_month(index):
    return index.day == 1


def test_the_default_learns_from_encoders():
    series = made.panel(3, 400)
    payday = (series[0].time_index.day == 1)[:, None]
    series = [one.with_values(one.values() + 30 * payday) for one in series]
    encoders = {"custom": {"future": [first_of_month]}}
    model = CnCModel(7, lags_future_covariates=(7, 1), add_encoders=encoders)
    assert (
        metrics.mae(
            series, model.fit([one[k : 360 - k] for k, one in enumerate(series)]).predict(20)
        )
        < 2
    )
    with pytest.raises(ValueError, match="lags_future_covariates"):
        CnCModel(7, add_encoders=encoders, cluster_model=LinearRegressionModel).fit(series)


@pytest.mark.parametrize(
    "arguments",
    [
        {"sample_weight": made.series(np.linspace(0.01, 1, 400))},
        {"sample_weight": "exponential"},
        {"stride": 3},
        {"max_samples_per_ts": 40},
    ],
    ids=["rising", "exponential", "stride", "most"],
)
@pytest.mark.parametrize("stage", ["default", "stock"])
def test_weights_and_sampling_mean_what_they_mean_in_darts(stage, arguments):
    wide = concatenate(made.panel(2, 400), axis=1)
    model = CnCModel(3, local_model=STAGES[stage], cluster_model=STAGES["stock"])
    model.fit(wide, **arguments)
    assert_same(model.predict(4), LinearRegressionModel(3).fit(wide, **arguments).predict(4), 1e-6)
    local = LinearRegressionModel(3).fit(wide["s1"], **arguments).model.coef_
    np.testing.assert_allclose(
        model.local_coefs_[1], local, atol=0.03 if stage == "default" else 1e-8
    )


@pytest.mark.parametrize(
    "arguments",
    [{"sample_weight": made.series(1.0 * (np.arange(900) >= 600))}, {"max_samples_per_ts": 300}],
    ids=["weights", "most"],
)
def test_the_default_learns_its_dynamics_from_the_rows_that_count(arguments):
    """The values alternate at first, and persist in the last third."""
    x = np.random.default_rng(0).standard_normal((30, 900))
    for t in range(1, 900):
        x[:, t] += (0.7 if t >= 600 else -0.7) * x[:, t - 1]
    forecasts = made.array(CnCModel(3).fit(made.rows(x), **arguments).predict(1))
    assert np.polyfit(x[:, -1], forecasts[:, 0], 1)[0] == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize("stage", STAGES)
def test_linear_weights_rise_from_zero_to_one(stage):
    series, rising = made.panel(2), made.series(np.linspace(0, 1, 120))
    named, given = (
        CnCModel(3, cluster_model=STAGES[stage]).fit(series, sample_weight=weights).predict(4)
        for weights in ("linear", rising)
    )
    assert_same(named, given)


@pytest.mark.parametrize("stage", STAGES)
def test_a_weight_of_zero_hides_a_bad_stretch(stage):
    whole = made.panel(3, 307)
    series = [made.changed(one[:300], slice(100, 120), 500 * k) for k, one in enumerate(whole)]
    weights = made.changed(made.series(np.ones(300)), slice(100, 127), 0)
    model = CnCModel(7, cluster_model=STAGES[stage])
    assert metrics.mae(whole, model.fit(series, sample_weight=weights).predict(7)) < 1.7
    with pytest.raises(ValueError, match="negative or missing for 's0'"):
        model.fit(series, sample_weight=weights - 1)
