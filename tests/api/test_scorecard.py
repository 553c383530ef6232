"""A scorecard is what a user would work out by hand from a fit that has not seen the windows."""

import pickle

import numpy as np
import pytest

from darts_cnc import CnCModel
from tests import made


def test_the_scores_are_those_worked_out_by_hand():
    series, values = made.panel(), made.values()
    model = CnCModel(7, point="median").fit(series)
    before, got = pickle.dumps(model), model.scorecard(series, 10, windows=2)
    assert pickle.dumps(model) == before
    assert list(got) == ["series", "mae", "mase", "bias", "coverage", "mase_naive"]

    earlier = CnCModel(7, point="median", quantiles=[0.1, 0.9]).fit([one[:100] for one in series])
    cuts, actual = [[one[:stop] for one in series] for stop in (100, 110)], values[:, 100:]
    errors = np.hstack([made.array(earlier.predict(10, one)) for one in cuts]) - actual
    low, high = np.concatenate([made.quantiles(earlier, 10, series=one) for one in cuts], 2)
    naive = values[:, [stop - 7 + k % 7 for stop in (100, 110) for k in range(10)]]
    scales = np.abs(values[:, 7:100] - values[:, :93]).mean(1)
    mae, covered = np.abs(errors).mean(1), ((low <= actual) & (actual <= high)).mean(1)
    by_hand = mae, mae / scales, errors.mean(1), covered, np.abs(naive - actual).mean(1) / scales
    np.testing.assert_allclose(got.iloc[:, 1:].T, by_hand)


def test_a_series_that_has_changed_stands_out():
    series = made.panel(12)
    series[4] = made.changed(series[4], np.s_[-6:], 60)
    worst = CnCModel().scorecard(series, 7).sort_values("mase").iloc[-1]
    assert worst["series"] == "s4" and worst["mase"] > 5 and worst["bias"] < -5


def test_what_cannot_be_scored_is_nan():
    series = made.panel()
    series[0], series[1], series[2] = (
        series[0][:50],
        series[1][-5:],
        made.changed(series[2], -3, np.nan),
    )
    with pytest.warns(UserWarning, match="No window .*'s0'"):
        got = CnCModel(3).scorecard(series, 7)
    assert got["mae"].isna().tolist() == [True] + [False] * 5
    assert got["mase"].isna().tolist() == [True, True] + [False] * 4
    points = CnCModel(3, cluster_model=made.STAGES["delegated"]).scorecard(made.panel(), 7)
    assert points["coverage"].isna().all() and points["mase"].notna().all()


@pytest.mark.parametrize(
    ("n", "windows", "message"),
    [(0, 1, "`n`"), (7, 0, "`windows`"), (40, 3, "Too little precedes")],
)
def test_bad_windows_are_refused(n, windows, message):
    with pytest.raises(ValueError, match=message):
        CnCModel().scorecard(made.panel(), n, windows=windows)


def test_the_history_of_components_is_its_one_step_forecasts():
    series = made.panel(3)
    series[2] = made.changed(series[2], -2, np.nan)
    model = CnCModel(7).fit(series)
    got = model.components(4, series, history=5)
    past, ahead = got.groupby("series").head(5), got.groupby("series").tail(4)
    np.testing.assert_array_equal(past["actual"], made.array(series)[:, -5:].ravel())
    steps = [made.array(model.predict(1, [one[:-k] for one in series])) for k in range(5, 0, -1)]
    np.testing.assert_allclose(past["forecast"], np.hstack(steps).ravel())
    np.testing.assert_allclose(got.iloc[:, 4:].sum(axis=1), got["forecast"])
    assert ahead["actual"].isna().all()
    np.testing.assert_allclose(ahead["forecast"], model.components(4)["forecast"])
    assert len(model.components(1, series, history=500)) == 3 * 120
    with pytest.raises(ValueError, match="pass `series` too"):
        model.components(4, history=5)


def test_a_series_that_starts_within_the_windows_is_scored_without_a_warning():
    series = made.panel()
    series[0] = series[0][-16:]
    with made.warnings_as("error"):
        scores = CnCModel(7).scorecard(series, 7)
    assert scores["mae"].notna().all()
