"""The default regroups series by who leads whom, where held-out error prefers that."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from darts_cnc import CnCModel
from darts_cnc._default import regrouping
from darts_cnc._numerics.leaders import led_labels, missed_share
from tests import made

LAGS = np.array([-3, -2, -1])


def by_likeness(series, **arguments):
    return CnCModel(4, cluster_model_kwargs={"cross_penalty": np.inf}, **arguments).fit(series)


def together(labels):
    return np.equal(*np.split(labels, 2)).mean()


def test_unalike_series_meet_their_leaders_and_gain_by_it():
    series, x = made.followers()
    train = [one[:-2] for one in series]
    led, alike = CnCModel(4).fit(train), by_likeness(train)
    assert together(led.labels_) == 1 and together(alike.labels_) == 0
    assert led.n_clusters_ == 6 and np.bincount(led.labels_).max() <= 20
    errors = [np.std(made.array(one.predict(1))[30:, 0] - x[30:, -2]) for one in (led, alike)]
    assert errors[0] < 1.3 < 1.8 < errors[1]  # The truths are 1 and √5.


def test_without_leads_the_clusters_are_of_like_series():
    series = made.followers(strength=0)[0]
    assert CnCModel(4).fit(series).labels_.tolist() == by_likeness(series).labels_.tolist()


def test_a_given_count_is_kept_and_given_labels_stay():
    series, given = made.followers()[0], np.arange(60) // 10
    model = CnCModel(4, n_clusters=15).fit(series)
    assert model.n_clusters_ == 15 and together(model.labels_) == 1
    assert CnCModel(4, clusterer=given).fit(series).labels_.tolist() == given.tolist()


def test_clusters_by_leads_do_not_depend_on_the_order_or_the_cores():
    series = made.followers()[0]
    forward, backward = CnCModel(4, n_jobs=1).fit(series), CnCModel(4, n_jobs=2).fit(series[::-1])
    assert forward.labels_.tolist() == backward.labels_[::-1].tolist()


def test_ragged_series_are_compared_by_time_and_short_ones_do_no_harm():
    series = made.followers()[0]
    series[:3] = series[0][150:], series[1][:-7], series[2][-3:]
    series[33] = made.changed(series[33], np.s_[::9], np.nan)
    with pytest.warns(UserWarning):
        model = CnCModel(4).fit(series)
        assert made.finite(model.predict(3))
    assert np.delete(np.equal(*np.split(model.labels_, 2)), 2).all()


@pytest.mark.parametrize("led", [True, False])
def test_a_few_long_series_share_one_cluster_if_many_others_lead_them(led):
    series = made.rivers(led)
    assert CnCModel(3).fit(series).n_clusters_ == (1 if led else 2)
    assert CnCModel(3, n_clusters=2).fit(series).n_clusters_ == 2


def test_a_large_panel_seeks_leaders_within_blocks_of_whole_clusters(monkeypatch):
    series = made.followers(120, alike=True)[0]
    alike = by_likeness(series).labels_
    monkeypatch.setattr(regrouping, "_WHOLE", 100)
    monkeypatch.setattr(regrouping, "_BLOCK", 60)
    blocks = regrouping.blocks_of(alike, np.full(120, 400))
    labels = CnCModel(4).fit(series).labels_
    assert blocks.max() == 1 and labels.max() == 11
    assert all(len({*blocks[one == k]}) == 1 for one in (alike, labels) for k in range(12))
    assert together(labels) == together(blocks) > together(alike)


def test_blocks_stay_small_however_many_the_series():
    blocks = regrouping.blocks_of(np.arange(100_000) // 10, np.full(100_000, 200))
    assert np.bincount(blocks).tolist() == [500] * 200


@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_the_missed_share_is_what_the_other_clusters_explain(share):
    x = np.random.default_rng(0).standard_normal((100, 20_000))
    x[50:, 1:] = (1 - share) ** 0.5 * x[50:, 1:] + share**0.5 * x[:50, :-1]
    rows = np.arange(100)
    # Half of the series follow, and cutting off their extremes loses a little.
    assert missed_share(x, rows // 10, LAGS) == pytest.approx(share / 2, rel=0.2, abs=1e-3)
    assert missed_share(x, rows % 10, LAGS) < 1e-3


def test_series_without_any_signal_keep_their_clusters():
    labels = np.arange(40) % 4
    assert adjusted_rand_score(labels, led_labels(np.zeros((40, 50)), labels, 4, LAGS)) == 1
