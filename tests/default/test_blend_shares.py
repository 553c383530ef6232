"""What `blend="auto"` finds on held-out steps, and the intervals of a blend."""

from unittest.mock import patch

import numpy as np
import pytest
from darts.models import LightGBMModel
from sklearn.ensemble import HistGradientBoostingRegressor

from darts_cnc import CnCModel
from darts_cnc._default.blend import Statistic, _estimated, _log_ratio, best_shares
from tests import made
from tests.default.blend_panels import Spy, folded, one_step_errors, trees
from tests.made import assert_same

SERIES = made.rows(folded(12, 400))
TRAIN = [one[:-100] for one in SERIES]


def losses_of(best, noise=0.5, origins=12):
    """Squared errors at the shares 0, 1/2 and 1, where the ``best`` (n, knots) are known."""
    rng, shape = np.random.default_rng(0), (len(best), origins, best.shape[1], 5)
    apart = rng.standard_normal(shape)
    truth = best[:, None, :, None] * apart + noise * rng.standard_normal(shape)
    return np.stack([((truth - w * apart) ** 2).sum(3) for w in (0, 0.5, 1)], 3)


def found_for(best, **arguments):
    n = len(best)
    return best_shares(losses_of(best, **arguments), np.full(n // 10, 10), np.ones(n, bool), True)


@pytest.mark.parametrize(
    "best",
    [
        np.full((100, 3), 0.8),
        np.tile([0.9, 0.5, 0.1], (100, 1)),
        np.tile([0.2] * 10 + [0.8] * 10, (3, 5)).T,
        np.tile([0.2, 0.8], (3, 50)).T,
    ],
    ids=["panel", "step", "cluster", "series"],
)
def test_planted_shares_are_found(best):
    assert np.abs(found_for(best)[2:] - best).mean() < 0.04


def test_differences_that_are_noise_are_shrunk_away():
    found = found_for(np.full((100, 3), 0.7), noise=4)
    kept = 0.25**2 / (0.25**2 + 4**2 / 200)  # of the way from the prior, as in the method
    assert found[2:].std() < 0.02 and abs(found[0].mean() - (0.5 + 0.2 * kept)) < 0.03


def test_a_useful_model_gets_most_of_the_next_step():
    model = CnCModel(3, cluster_model=trees(), blend="auto").fit(TRAIN)
    errors = [one_step_errors(one, SERIES).mean() for one in (model, CnCModel(3).fit(TRAIN))]
    assert errors[0] < 0.7 * errors[1] and 0.3 < model.settings_["blend"] <= 1


def test_a_useless_model_gets_none_and_is_not_run_or_kept(tmp_path):
    model = CnCModel(3, cluster_model=Spy(5.0), blend="auto", quantiles=[0.9]).fit(TRAIN)
    default = CnCModel(3, quantiles=[0.9]).fit(TRAIN)
    Spy.calls.clear()
    assert_same(model.predict(5), default.predict(5))
    np.testing.assert_allclose(made.quantiles(model, 5), made.quantiles(default, 5))
    assert model.settings_["blend"] == 0 and not Spy.calls
    assert (model.components(2)["blend"] == 0).all()
    model.save(tmp_path / "model.pkl")
    loaded = CnCModel.load(tmp_path / "model.pkl", trusted=True)
    assert_same(loaded.predict(5, SERIES), default.predict(5, SERIES))


def test_a_model_that_forecasts_nothing_is_an_error():
    with pytest.raises(ValueError, match="SKLearnModel forecasts only NaN"):
        CnCModel(3, cluster_model=Spy(np.nan), blend="auto").fit(TRAIN)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_series_that_it_harms_keep_the_default():
    series = made.rows(folded(24, 400, linear=range(6)))
    train, given = [one[:-100] for one in series], {"clusterer": np.arange(24) // 6}
    default, auto, whole = (
        one_step_errors(CnCModel(3, **given, **how).fit(train), series, 100)
        for how in ({}, *({"cluster_model": trees(1), "blend": w} for w in ("auto", 1)))
    )
    assert whole[:6].mean() > 1.2 * default[:6].mean()
    assert auto[:6].mean() < 1.1 * default[:6].mean()
    assert auto[6:].mean() < 0.75 * default[6:].mean()


def test_series_that_are_too_short_to_hold_out_get_a_warning():
    with pytest.warns(UserWarning, match="too short to try SKLearnModel on held-out steps"):
        CnCModel(3, cluster_model=trees(60), blend="auto").fit([one[:70] for one in SERIES])


def intervals(model, series, steps=100):
    """(series, steps) the truth, and the two quantiles of each next step."""
    how = {"retrain": False, "predict_likelihood_parameters": True}
    found = model.historical_forecasts(series, start=series[0].time_index[-steps], **how)
    return made.array(series)[:, -steps:], *np.array([f.values() for f in found]).transpose(2, 0, 1)


@pytest.mark.parametrize(("inner", "widths"), [(trees(), (0, 0.75)), (Spy(noise=3.0), (1.5, 9))])
def test_intervals_are_those_of_the_blend(inner, widths):
    default = intervals(CnCModel(3, quantiles=[0.1, 0.9]).fit(TRAIN), SERIES)
    model = CnCModel(3, cluster_model=inner, blend=1, quantiles=[0.1, 0.9]).fit(TRAIN)
    truth, low, high = intervals(model, SERIES)
    assert 0.7 < ((low <= truth) & (truth <= high)).mean() < 0.95
    assert widths[0] < (high - low).mean() / (default[2] - default[1]).mean() < widths[1]


def test_the_models_own_quantiles_shape_the_intervals():
    """The noise is large after a value above the mean, which only the trees can know."""
    x = np.random.default_rng(0).standard_normal((12, 400))
    for t in range(1, 400):
        x[:, t] *= np.where(x[:, t - 1] > 0, 3, 0.5)
    series, deciles = made.rows(50 + x), {"likelihood": "quantile", "quantiles": [0.1, 0.5, 0.9]}
    inner = LightGBMModel(1, n_estimators=30, num_leaves=4, verbose=-1, **deciles)
    ratios = []
    for how in ({}, {"cluster_model": inner, "blend": 0.8}):
        model = CnCModel(3, quantiles=[0.1, 0.9], **how).fit([one[:-100] for one in series])
        _, low, high = intervals(model, series)
        wild = x[:, -101:-1] > 0
        ratios.append((high - low)[wild].mean() / (high - low)[~wild].mean())
    assert ratios[0] < 1.3 and ratios[1] > 2


def test_auto_reins_in_a_forecast_that_runs_away_and_a_given_share_does_not():
    default = CnCModel(2, quantiles=[0.1, 0.9]).fit(SERIES)
    half_width = np.ptp(made.quantiles(default, 1), axis=0) / 2
    for blend, limited in ("auto", True), (0.5, False):
        model = CnCModel(2, cluster_model=trees(), blend=blend).fit(SERIES)
        assert model.settings_["blend"] > 0.1
        with patch.object(HistGradientBoostingRegressor, "predict", lambda _, X: 25 + 0 * X[:, 0]):
            away = made.array(model.predict(1, show_warnings=False)) - made.array(
                default.predict(1)
            )
        assert (away > 0).all() and (away < 3.5 * half_width).all() == limited


def test_a_trial_of_one_origin_gives_finite_widths():
    sums = np.zeros((10, 4, 3, 3))
    sums[:, 2] = np.random.default_rng(0).random((10, 3, 3))
    found = _estimated(sums, np.array([10]), Statistic(_log_ratio), (0.0, 0.01))
    assert all(np.abs(one).max() < 1 for one in found)
