"""Work that cannot matter is left out, and what does matter is still found."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries

from darts_cnc import CnCModel
from darts_cnc._default.effects.backfitting import Backfitting
from tests import made

DAYS = pd.date_range("2023-01-01", periods=300)


def series_of(rows):
    return [TimeSeries(DAYS[: len(row)], row) for row in rows]


def variances(model):
    return model._fitted.stage.fit.adjustment.effects.covariates.variances[2]


def test_among_many_past_covariates_a_shared_and_a_lone_effect_are_found():
    rng = np.random.default_rng(0)
    past = rng.normal(size=(12, 300, 30))
    past[0, -2, 21] = 2
    means = np.full((12, 300), 100.0)
    means[:, 3:] += 4 * past[:, :-3, 7]
    means[0, 1:] += 6 * past[0, :-1, 21]
    sales = means + rng.normal(size=means.shape)
    model = CnCModel(8).fit(series_of(sales[:, :-1]), past_covariates=series_of(past))
    forecasts = np.array([one.values().item() for one in model.predict(1)])
    assert (variances(model) > 0).sum() < 80  # of 240
    np.testing.assert_allclose(forecasts, means[:, -1], atol=1.5)


@pytest.mark.parametrize("curved", [False, True])
def test_a_curve_is_fitted_only_where_there_is_one(curved):
    rng = np.random.default_rng(0)
    plans = rng.uniform(-1, 1, (60, 300))
    means = 100 + 5 * (np.abs(plans) if curved else plans)
    sales = series_of((means + rng.normal(size=means.shape))[:, :-10])
    fixed = {"inertia": False}
    model = CnCModel(3, cluster_model_kwargs=fixed).fit(sales, future_covariates=series_of(plans))
    forecasts = np.array([one.values()[:, 0] for one in model.predict(10)])
    assert np.abs(forecasts - means[:, -10:]).mean() < 0.3
    assert (variances(model)[3:10] > 0).all() == curved


def test_the_series_that_give_the_priors_are_not_fitted_again(monkeypatch):
    series, fit, counts = made.panel(12), Backfitting.fit, []

    def counted(self, *arguments, **options):
        counts.append(len((found := fit(self, *arguments, **options))[0].moving))
        return found

    settings = CnCModel(3, cluster_model_kwargs={"log": True}).fit(series).settings_
    monkeypatch.setattr(Backfitting, "fit", counted)
    CnCModel(3, cluster_model_kwargs=settings).fit(series)
    assert counts == [12, 12]  # once for all steps, and once to calibrate on those held out
