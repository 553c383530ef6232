"""The refits of a backtest share their tuning, but only forwards in time."""

import numpy as np
import pytest

from benchmarks import synthetic
from darts_cnc import CnCModel, metrics
from darts_cnc._default import model as default
from tests import made

SERIES = made.panel(50, 360)
WINDOWS = {"forecast_horizon": 5, "stride": 30, "start": 230, "last_points_only": False}
ORIGINS = range(230, 356, 30)


def backtest(series=SERIES, **options):
    found = CnCModel(7).historical_forecasts(series, **WINDOWS | options)
    return np.array([made.array(windows) for windows in found]).swapaxes(0, 1)


@pytest.fixture(scope="module")
def apart():
    cuts = ([one[:origin] for one in SERIES] for origin in ORIGINS)
    return np.array([made.array(CnCModel(7).fit(cut).predict(5)) for cut in cuts])


def test_tuning_is_repeated_once_the_history_has_grown_by_a_third(apart, monkeypatch):
    lengths, search = [], default.searched

    def watched(candidates, *arguments):
        lengths.append(candidates.batch.values.shape[1])
        return search(candidates, *arguments)

    monkeypatch.setattr(default, "searched", watched)
    shared = backtest()
    assert lengths == [230, 320]
    np.testing.assert_allclose(shared[[0, 3]], apart[[0, 3]], 1e-8)
    truth = np.array([made.array(SERIES)[:, origin : origin + 5] for origin in ORIGINS])
    assert np.abs(shared - truth).mean() < 1.02 * np.abs(apart - truth).mean()


def test_without_optimization_each_window_is_a_fit_of_its_own(apart):
    np.testing.assert_allclose(backtest(enable_optimization=False), apart, 1e-8)


def test_no_refit_sees_a_later_value():
    noise = np.random.default_rng(0).uniform(0, 99, (len(SERIES), 70, 1))
    other = [made.changed(one, slice(290, None), new) for one, new in zip(SERIES, noise)]
    before, after = backtest(), backtest(other)
    np.testing.assert_array_equal(before[:3], after[:3])
    assert np.abs(before[3] - after[3]).mean() > 5


def test_each_refit_reads_the_newest_values():
    shifted = [made.changed(one, slice(232, None), one.values()[232:] + 30) for one in SERIES]
    assert backtest(shifted)[2].mean() == pytest.approx(50, abs=5)


@pytest.mark.filterwarnings("ignore:Too short")
def test_refits_of_a_ragged_panel_cross_the_end_of_a_year(monkeypatch):
    start = 340
    monkeypatch.setattr("darts_cnc._driver.linear.BATCH_VALUES", 15_000)
    series, plans = synthetic.planned_panel(40, start + 60, 0)
    series[:2] = series[0][start - 40 :], series[1][start + 5 :]
    times = {"start": plans[0].time_index[start], "stride": 10, "future_covariates": plans}
    shared, apart = (
        metrics.wape(series, CnCModel(7).historical_forecasts(series, **WINDOWS | times | more))
        for more in ({}, {"enable_optimization": False})
    )
    assert shared == pytest.approx(apart, rel=0.03)
