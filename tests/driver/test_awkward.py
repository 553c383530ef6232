"""Panels as users really have them, through every way that stage 3 can run."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries, concatenate
from darts.models import LinearRegressionModel

from darts_cnc import CnCModel, metrics
from tests import made
from tests.made import STAGES, assert_same, changed, finite

pytestmark = pytest.mark.filterwarnings("ignore:Missing values were filled")


@pytest.fixture(params=STAGES)
def model(request):
    return CnCModel(7, cluster_model=STAGES[request.param])


def backtests(model, series):
    arguments = {"start": -2, "start_format": "position", "show_warnings": False}
    return [model.historical_forecasts(series, retrain=r, **arguments) for r in (False, True)]


def test_each_series_is_forecast_from_its_own_end(model):
    whole = made.panel(4, 900)
    series = [whole[0][:200], whole[1][100:350], whole[2][600:880], whole[3][700:870]]
    forecasts = model.fit(series).predict(7)
    assert [f.start_time() for f in forecasts] == [s.end_time() + s.freq for s in series]
    assert metrics.mae(whole, forecasts) < 2
    assert model.summary()["n_observed"].tolist() == [200, 250, 280, 170]
    assert_same(model.predict(7, series), forecasts)
    assert all(map(finite, backtests(model, series)))


def test_cross_terms_use_the_overlap(model):
    a, b = made.pair(400)
    forecast = model.fit([a[:390], b[200:390]]).predict(1)[1]
    assert made.error(forecast, b) < 0.05


def test_interleaved_grids_never_read_each_others_future(model):
    x = made.values(2)
    series = [made.series(x[0], "a", 0, 2), made.series(x[1], "b", 1, 2)]
    forecasts = model.fit(series).predict(2)
    assert [f.start_time() for f in forecasts] == [240, 241]
    assert model.predict(2, [series[0], changed(series[1], -1, 99)])[0] == forecasts[0]


def test_gaps_anywhere_give_finite_forecasts(model):
    whole = made.panel(5, 207)
    series = [changed(one[:200], 90, np.nan) for one in whole]
    for k, where in enumerate([slice(20), slice(50, 75), slice(-4, None), slice(None, None, 3)]):
        series[k] = changed(series[k], where, np.nan)
    assert metrics.mae(whole, model.fit(series).predict(7)) < 2
    assert model.summary()["n_missing"].tolist() == [1, 26, 5, 66, 1]
    assert all(map(finite, backtests(model, series)))


def test_short_and_empty_series_fall_back_with_one_warning(model):
    series = made.panel(6)
    healthy = model.untrained_model().fit(series[3:]).predict(3)
    series[:3] = series[0][-1:], series[1][-5:], changed(series[2], slice(None), np.nan)
    with pytest.warns(UserWarning, match="(?s)No values.*'s2'.*Too short.*'s0'.*'s1'") as caught:
        model.fit(series)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="(?s)'s2'.*'s0'"):
        forecasts = model.predict(3)
    assert_same(forecasts[3:], healthy)
    assert_same(model.predict(3, series, show_warnings=False), forecasts)
    summary, borrows = model.summary(), bool(model.settings_)
    if borrows:  # The default lends them the others' level and week.
        assert finite(forecasts) and made.array(forecasts[2:3]) == pytest.approx(20, abs=4)
        np.testing.assert_allclose(forecasts[0].values(), series[0].values()[0, 0], rtol=0.3)
    else:
        np.testing.assert_allclose(forecasts[0].values(), series[0].values()[0, 0])
        assert finite(forecasts[:2]) and np.isnan(forecasts[2].values()).all()
    without_values = "launch" if borrows else "NaN forecast"
    assert summary["fallback"].tolist() == ["own history"] * 2 + [without_values] + [""] * 3
    assert "shorter than the 9" in summary["reason"][1] and summary["reason"][2] == "no values"
    assert summary["start"][1] == series[1].start_time() and pd.isna(summary["end"][2])
    assert all(finite(forecasts[3:]) for forecasts in backtests(model, series))


def test_constant_zero_and_spiky_series(model):
    zero = np.zeros(120)
    flat = [made.series(zero + 7, "seven"), made.series(zero, "zero")]
    series = [*flat, changed(made.series(zero, "spike"), 60, 50), *made.panel(3)]
    forecasts = model.fit(series).predict(30)
    np.testing.assert_allclose(forecasts[0].values(), 7)
    np.testing.assert_allclose(forecasts[1].values(), 0, atol=1e-12)
    assert finite(forecasts)
    if model.settings_:  # A model that the user passes is not clipped.
        assert forecasts[2].values().min() >= 0
    assert all(map(finite, backtests(model, series)))


def test_duplicates_and_totals_cost_little(model):
    parts = made.panel(3, 600)
    x = made.values(3, 600)
    extras = [made.series(x[0], "copy"), made.series(x.sum(0), "total")]
    errors = []
    for series in (parts, parts + extras):
        model.fit([one[:500] for one in series])
        errors.append(
            metrics.mae(parts, model.historical_forecasts(series, start=500, retrain=False)[:3])
        )
    assert errors[1] < 1.05 * errors[0]


def test_units_do_not_matter(model):
    series, units = made.panel(4), [1e-6, 1, 1e12, 1]
    plain = model.fit(series).predict(5)
    scaled = model.fit([one * unit for one, unit in zip(series, units)]).predict(5)
    assert_same([one / unit for one, unit in zip(scaled, units)], plain, 1e-6)
    high = model.fit([series[0] + 1e9, *series[1:]]).predict(5)
    np.testing.assert_allclose(high[0].values() - 1e9, plain[0].values(), atol=0.3)


def test_the_default_stays_finite_for_a_thousand_steps():
    rng, t = np.random.default_rng(0), np.arange(120)
    rows = [*rng.poisson(0.1, (4, 120)), 5.0 * t, 1.1**t, -(1.2**t)]
    model = CnCModel(7).fit([made.series(row, f"s{k}") for k, row in enumerate(rows)])
    for samples in (1, 5):
        forecasts = model.predict(1000, num_samples=samples, show_warnings=False)
        assert finite(forecasts) and min(one.all_values().min() for one in forecasts[:6]) >= 0


@pytest.mark.parametrize("stage", ["stock", "delegated"])
def test_a_diverging_model_is_reported_with_its_cluster(stage):
    series = [*made.panel(2), made.series(1.1 ** np.arange(120), "boom")]
    model = CnCModel(2, clusterer=[0, 0, 1], cluster_model=STAGES[stage]).fit(series)
    with pytest.warns(
        UserWarning, match=r"diverges: cluster 1, of series 'boom' \(position 2\)\.$"
    ):
        model.predict(300)


def test_a_first_negative_value_may_be_forecast(model):
    series = made.panel(2)
    forecasts = model.fit(series).predict(1, [changed(series[0], slice(-9, None), -300), series[1]])
    assert finite(forecasts) and forecasts[0].values() < 0


def test_shapes_names_and_dtypes_come_back(model):
    x = made.values(5)
    series = [
        made.series(x[:3].T, ["0", "1", "2"]),
        made.series(x[3].astype("float32"), "0"),
        made.series(x[4], "0"),
    ]
    for forecasts in (model.fit(series).predict(2), *backtests(model, series)):
        for one, forecast in zip(series, forecasts, strict=True):
            assert forecast.components.equals(one.components) and forecast.dtype == one.dtype


CUSTOM_WEEK = pd.offsets.CustomBusinessDay(weekmask="Mon Wed Sat", holidays=["2020-02-03"])
FREQUENCIES = [
    "ms",
    "s",
    "min",
    "5min",
    "h",
    "D",
    "2D",
    "B",
    "W-MON",
    "2W",
    "SMS",
    "MS",
    "ME",
    "BME",
    "QS",
    "QE",
    "YS",
    "YE",
    "bh",
]


@pytest.mark.parametrize("freq", [*FREQUENCIES, CUSTOM_WEEK, 1, 5], ids=str)
def test_the_index_is_the_one_darts_gives(model, freq):
    whole = made.panel(2, 60, freq=freq, start=17 if isinstance(freq, int) else "2020-01-01")
    series = [whole[0][5:50], whole[1][:47]]
    forecasts, windows = model.fit(series).predict(3), backtests(model, series)[0]
    stock = LinearRegressionModel(7).fit(series[0])
    for k, expected in enumerate(stock.predict(3, series)):
        pd.testing.assert_index_equal(forecasts[k].time_index, expected.time_index)
        pd.testing.assert_index_equal(windows[k].time_index, series[k].time_index[-2:])
        assert forecasts[k].freq == expected.freq


def test_a_daylight_saving_change(model):
    times = pd.date_range("2021-03-25", periods=100, freq="h", tz="Europe/Paris").tz_convert("UTC")
    series = [TimeSeries(times, row) for row in made.values(2, 100)]
    expected = LinearRegressionModel(7).fit(series[0]).predict(5).time_index
    pd.testing.assert_index_equal(model.fit(series).predict(5)[0].time_index, expected)


class Lazy(Sequence):
    def __len__(self):
        return 3

    def __getitem__(self, k):
        return made.panel(3)[k]


@pytest.mark.parametrize("given", [Lazy(), tuple(Lazy())], ids=["lazy", "tuple"])
def test_any_sequence_is_like_a_list(model, given):
    expected = model.fit(list(given)).predict(2), backtests(model, list(given))
    assert (model.fit(given).predict(2, given), backtests(model, given)) == expected


def bad_inputs():
    a, b, c = made.panel(3)
    x = b.values()
    return [
        ([made.series(x, "odd", freq="W"), b, c], "'odd'.*'W-SUN'.*others have.*'D'.*Resample"),
        ([a, made.series(x, "odd", 0, 1), c], "'odd'.*integer index"),
        ([a, changed(b, 3, np.inf)], "infinite values in 's1'"),
        ([a, concatenate([b, b], axis=2)], "'s1'.*stochastic"),
        ([], "empty"),
        (a.to_dataframe(), "from_group_dataframe"),
        (x, "from_group_dataframe"),
        ([a, x], "position 1"),
    ]


@pytest.mark.parametrize(
    ("given", "message"), bad_inputs(), ids=lambda v: v if isinstance(v, str) else ""
)
def test_bad_input_gets_a_clear_error(given, message):
    for call in (CnCModel(3).fit, CnCModel(3).historical_forecasts, CnCModel(3).backtest):
        with pytest.raises(ValueError, match=message):
            call(given)
