import numpy as np
import pytest
from darts import concatenate
from darts.dataprocessing.transformers import Diff, Scaler
from darts.metrics import mae, rmse
from darts.models import LinearRegressionModel
from sklearn.linear_model import LinearRegression

from darts_cnc import CnCModel
from tests import made
from tests.made import STAGES, assert_same

WINDOWS = {"forecast_horizon": 3, "stride": 4, "last_points_only": False}


@pytest.mark.parametrize("retrain", [False, True, 3])
@pytest.mark.parametrize("stage", STAGES)
def test_the_backtests_are_joint(stage, retrain):
    series, model = made.pair(), CnCModel(2, cluster_model=STAGES[stage])
    if not retrain:
        model.fit([one[:-6] for one in series])
    arguments = {"start": -6, "retrain": retrain}
    assert made.error(model.historical_forecasts(series, **arguments)[1], series[1]) < 0.01
    errors = model.backtest(series, metric=mae, **arguments)
    assert errors[1] < 0.01 < 0.3 < errors[0]
    assert np.abs(model.residuals(series, **arguments)[1].values()).max() < 0.02


def ragged():
    series = made.panel(5)
    return [
        series[0][30:],
        series[1][:111],
        made.changed(series[2], slice(100, 106), np.nan),
        *series[3:],
    ]


@pytest.mark.filterwarnings("ignore:Missing values")
@pytest.mark.parametrize("retrain", [False, True])
@pytest.mark.parametrize("stage", STAGES)
def test_each_window_equals_predict_on_the_cut_panel(stage, retrain):
    series = ragged()
    model = CnCModel(4, n_clusters=2, cluster_model=STAGES[stage]).fit([s[:60] for s in series])
    start = series[3].time_index[100]
    forecasts = model.historical_forecasts(series, start=start, retrain=retrain, **WINDOWS)
    assert [len(windows) for windows in forecasts] == [5, 3, 5, 5, 5]
    for k, window in enumerate(forecasts[0]):
        cut = [one[: (one.time_index < window.start_time()).sum()] for one in series]
        expected = (model.untrained_model().fit(cut) if retrain else model).predict(3, cut)
        for windows, one in zip(forecasts, expected):
            assert_same(windows[k : k + 1], [one] if k < len(windows) else [])


@pytest.mark.filterwarnings("ignore:Missing values")
@pytest.mark.parametrize("retrain", [False, True])
@pytest.mark.parametrize("stage", STAGES)
def test_changing_the_future_changes_no_earlier_forecast(stage, retrain):
    series = ragged()
    time = series[3].time_index[104]
    other = [made.changed(one, one.time_index >= time, -500.0) for one in series]
    model = CnCModel(4, n_clusters=2, cluster_model=STAGES[stage]).fit([s[:60] for s in series])
    arguments = WINDOWS | {
        "start": series[3].time_index[100],
        "retrain": retrain,
        "show_warnings": False,
    }
    for before, after in zip(
        *(model.historical_forecasts(s, **arguments) for s in (series, other))
    ):
        assert before[:2] == after[:2] and before[2] != after[2]


def every_other(counter, pred_time, train_series, past_covariates, future_covariates):
    return counter == 0 or len(train_series) % 2 == 0


@pytest.mark.parametrize("seed", range(120))
def test_one_series_gives_what_stock_darts_gives(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    index = pick(
        {"freq": "D"},
        {"freq": "MS"},
        {"freq": "B"},
        {"freq": 1, "start": 0},
        {"freq": 3, "start": 10},
    )
    series, covariate = made.panel(2, 60, seed, **index)
    series, chunk, shift = series[:42], pick(1, 1, 3), pick(0, 0, 2)
    settings = {
        "lags": pick(2, [-5, -1]),
        "output_chunk_length": chunk,
        "output_chunk_shift": shift,
    }
    kind, lags = pick(
        (None, None), (None, None), ("past_covariates", 3), ("future_covariates", (1, 2))
    )
    covariates = {kind: covariate[pick(0, 4) :]} if kind else {}
    settings |= {f"lags_{kind}": lags} if kind else {}
    starts = [None, 0.7, series.time_index[30], series.time_index[1], "end"]
    arguments = pick(
        *({"start": s} for s in starts), {"start": pick(-9, 28), "start_format": "position"}
    )
    arguments |= {
        "forecast_horizon": pick(1, chunk) if shift else pick(1, 2, 5),
        "stride": pick(2, 3, 7),
        "retrain": pick(False, False, True, 2, every_other),
        "overlap_end": pick(False, True),
        "last_points_only": pick(False, True),
        "enable_optimization": pick(False, True),
        "show_warnings": False,
        **covariates,
    }
    if arguments["retrain"]:
        arguments |= {"train_length": pick(None, 20), "val_length": pick(0, 0, 5)}
        arguments["sample_weight"] = pick(None, None, covariate)
        if not hasattr(
            LinearRegression(), "tol"
        ):  # Before 1.7, it fits two rows to their rounding.
            arguments["train_length"] = 20
    if pick(False, False, True):
        arguments["data_transformers"] = {"series": Scaler().fit(series[:25])}
    stock = LinearRegressionModel(**settings).fit(series[:25], **covariates)
    # Unscaled, since the least-norm fit of the first few rows depends on the units.
    ours = CnCModel(**settings, cluster_model=LinearRegressionModel, scaling=None)
    ours.fit(series[:25], **covariates)
    given = pick(series, [series])
    arguments["show_warnings"] = False
    assert_same(*(model.historical_forecasts(given, **arguments) for model in (ours, stock)), 1e-6)


@pytest.mark.parametrize("last_points_only", [False, True])
@pytest.mark.parametrize("wide", [False, True])
def test_scores_and_residuals_are_darts_own(wide, last_points_only):
    series = concatenate(made.panel(3), axis=1) if wide else made.panel(3)
    ours = CnCModel(3, n_clusters=1 if wide else 3, cluster_model=LinearRegressionModel)
    arguments = WINDOWS | {"start": 0.9, "last_points_only": last_points_only}
    scores = [
        m.backtest(series, metric=[mae, rmse], **arguments)
        for m in (ours, LinearRegressionModel(3))
    ]
    assert type(scores[0]) is type(scores[1])
    np.testing.assert_allclose(*scores)
    assert_same(*(m.residuals(series, **arguments) for m in (ours, LinearRegressionModel(3))))


@pytest.mark.parametrize("transformer", [Scaler, Diff])
@pytest.mark.parametrize("retrain", [False, True])
def test_transformers_apply_to_each_series_of_a_panel(retrain, transformer):
    series = made.panel(3)
    fitted = transformer().fit(series)
    model = CnCModel(3, cluster_model=LinearRegression()).fit(fitted.transform(series))
    arguments = WINDOWS | {"start": -3, "retrain": retrain, "data_transformers": {"series": fitted}}
    forecasts, cut = model.historical_forecasts(series, **arguments), [one[:-3] for one in series]
    if retrain:
        model.fit((fitted := transformer()).fit_transform(cut))
    expected = model.predict(3, fitted.transform(cut))
    expected = fitted.inverse_transform(expected, insample=fitted.transform(cut))
    assert_same([windows[0] for windows in forecasts], expected)


def test_apply_globally_cuts_to_the_common_span():
    series = [one[k : 100 + k] for k, one in enumerate(made.panel(3))]
    model, arguments = CnCModel(3), WINDOWS | {"start": -7}
    common = [one[2 - k : 100 - k] for k, one in enumerate(series)]
    got = model.historical_forecasts(series, apply_globally=True, **arguments)
    assert_same(got, model.historical_forecasts(common, **arguments))


@pytest.mark.parametrize("retrain", [False, True])
@pytest.mark.parametrize("last_points_only", [False, True])
def test_short_ended_and_late_series_cost_the_others_nothing(retrain, last_points_only):
    a, b, c, d = made.panel(4)
    series = [a, b[:50], c[-5:], d]
    model = CnCModel(7, clusterer=[0, 0, 1, 1])
    arguments = {
        "start": a.time_index[-8],
        "retrain": retrain,
        "last_points_only": last_points_only,
    }
    with pytest.warns(UserWarning):
        model.fit(series)
    with pytest.warns(UserWarning, match="No window.*'s1'") as caught:
        forecasts = model.historical_forecasts(series, **arguments)
    assert len(caught) == 1 and [len(one) for one in forecasts] == [8, 0, 4, 8]
    scores = model.backtest(series, show_warnings=False, **arguments)
    assert np.isnan(scores).tolist() == [False, True, False, False]
    assert len(model.residuals(series, show_warnings=False, **arguments)[1]) == 0


def test_sample_paths_of_a_window_equal_those_of_predict():
    series = made.panel()
    model, sampling = CnCModel(3).fit(series), {"num_samples": 7, "random_state": 1}
    forecasts = model.historical_forecasts(series, start=-7, retrain=False, **WINDOWS, **sampling)
    assert_same(
        [w[1] for w in forecasts], model.predict(3, [one[:-3] for one in series], **sampling)
    )


def test_retraining_leaves_the_model_alone_and_auto_lags_follow_each_cut():
    series = made.panel(3)
    model = CnCModel().fit(series)
    before = model.predict(2)
    forecasts = model.historical_forecasts(series, stride=20, show_warnings=False)
    assert made.finite(forecasts) and len(forecasts[0]) == 6 and model.predict(2) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"retrain": False}, "not been fitted"),
        ({"retrain": 0}, "not been fitted"),
        ({"start": 500}, "out of bounds"),
        ({"stride": 0}, "stride"),
        ({"train_length": 2}, "too small"),
    ],
)
def test_bad_backtests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        CnCModel(3).historical_forecasts(made.panel(), **arguments)
