"""`update` refits with the clusters and the settings that the model has."""

import io
import pickle

import numpy as np
import pytest
from darts import concatenate

from darts_cnc import CnCModel, ShrinkageRegressionModel
from tests import made
from tests.default.blend_panels import Spy
from tests.made import STAGES


def kinds(n=24, length=160):
    """Series k has the week of kind k % 3, around a level of 100."""
    rng, steps = np.random.default_rng(0), np.arange(length)
    weeks = 30.0 * (steps % 7 == 2 * (np.arange(n)[:, None] % 3))
    return made.rows(100 + weeks + rng.normal(0, 2, (n, length)))


def cut(series, stop):
    return [one[:stop] for one in series]


def reloaded(model):
    model.save(file := io.BytesIO())
    return CnCModel.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("stage", STAGES)
def test_series_come_and_go_and_the_others_keep_their_clusters(stage):
    series = kinds()
    model = CnCModel(7, n_clusters=3, cluster_model=STAGES[stage]).fit(cut(series[:21], 130))
    labels, settings, model = model.labels_, model.settings_, reloaded(model)
    with made.warnings_as("error"):
        assert model.update(cut(series[:1:-1], 144)) is model
    assert model.labels_[::-1][:19].tolist() == labels[2:].tolist()
    assert model.settings_ == settings
    if stage == "default":  # The lags alone do not tell the kinds apart.
        assert model.labels_[2::-1].tolist() == labels[:3].tolist()
    for forecast, actual in zip(reloaded(model).predict(7), series[:1:-1]):
        assert forecast.start_time() == actual.time_index[144] and made.error(forecast, actual) < 5


def test_an_update_learns_a_promotion_that_first_ran_after_the_fit():
    steps = np.arange(170)
    plans = made.series(1.0 * (steps % 5 == 0) * (steps > 125))
    series = [one + 40 * plans[:160] for one in kinds(12)]
    model = CnCModel(7).fit(cut(series, 125), future_covariates=plans)
    assert model.effects()["effect"].abs().max() < 1
    effects = model.update(series, future_covariates=plans).effects()["effect"]
    np.testing.assert_allclose(effects, 40, atol=6)


def test_a_blends_model_is_not_trained_again():
    model = CnCModel(3, cluster_model=Spy(), blend=0.5).fit(cut(series := kinds(6), 140))
    Spy.calls.clear()
    assert made.finite(model.update(series).predict(2))
    assert {call for call, _ in Spy.calls} == {"predict"}


def test_a_wide_series_given_labels_and_encoders():
    wide = concatenate(kinds(6), axis=1)
    encoders = {"position": {"future": ["relative"]}}
    for model in (
        ShrinkageRegressionModel(7),
        CnCModel(7, clusterer=list("abcabc"), add_encoders=encoders),
    ):
        assert made.error(model.fit(wide[:130]).update(wide[5:150]).predict(7), wide) < 3
    assert model.update(wide[["s5", "s0"]]).labels_.tolist() == [2, 0]
    assert made.finite(model.predict(2))


def test_it_says_when_a_fresh_fit_is_due():
    series = kinds()
    model = CnCModel(7).fit(cut(series[:12], 110))
    with made.warnings_as("error"):
        model.update(cut(series[:15], 130))
    with pytest.warns(UserWarning, match="fresh `fit` is due: 9 series have joined"):
        reloaded(model).update(cut(series[:21], 131))
    with pytest.warns(UserWarning, match="due: .* on 110 steps, and 50 have passed"):
        reloaded(model).update(series[:15])


def test_many_new_series_do_not_all_join_one_cluster():
    series = kinds(120)
    model = CnCModel(7, n_clusters=6).fit(series[:24])
    with pytest.warns(UserWarning, match="due"):
        model.update(series[:24] + [one[-1:] for one in series[24:]])
    assert np.bincount(model.labels_).max() <= 40


def test_a_failed_update_changes_nothing():
    series, plans = kinds(6), made.series(np.arange(170) % 2.0)
    model = CnCModel(3).fit(cut(series, 140), future_covariates=plans)
    before = pickle.dumps(model)
    strangers = [
        one.with_columns_renamed(one.components[0], f"x{k}") for k, one in enumerate(series)
    ]
    for given, covariates, message in [
        ([one[140:] for one in series], {"future_covariates": plans}, "the whole history"),
        (strangers, {"future_covariates": plans}, "None of these"),
        (series * 2, {"future_covariates": plans}, "twice"),
        (series, {}, "Pass them here too"),
        (series, {"future_covariates": plans, "past_covariates": plans}, "fitted without"),
        (series, {"future_covariates": plans[:100]}, "too short"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.update(given, **covariates)
    assert pickle.dumps(model) == before
