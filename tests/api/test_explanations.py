"""``components`` and ``effects`` against planted effects."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from darts import concatenate

from darts_cnc import CnCModel, ShrinkageRegressionModel
from tests import made

N, STEPS, AHEAD = 12, 900, 42
DAYS = pd.date_range("2020-01-01", periods=STEPS + AHEAD)
WEEK = np.array([-9.0, -6, -3, 0, 3, 6, 9])[DAYS.dayofweek]
FAIRS = pd.DataFrame({"date": DAYS[17::53], "name": "fair"})
FAIR = DAYS.isin(FAIRS["date"])
RNG = np.random.default_rng(0)
PROMOTION, OPEN = RNG.random((N, len(DAYS))) < 0.6, RNG.random((N, len(DAYS))) < 0.95
PRICE, NOISE = RNG.uniform(4, 6, PROMOTION.shape), RNG.standard_normal(PROMOTION.shape)
NAMES = ["promotion", "price", "open"]
PLANS = [made.series(1.0 * np.column_stack(one), NAMES) for one in zip(PROMOTION, PRICE, OPEN)]
ADDED = (100 + WEEK + 20 * PROMOTION - 8 * (PRICE - 5) + 30 * FAIR + NOISE) * OPEN
MULTIPLIED = (100 + 3 * WEEK) * 1.8**PROMOTION * 2.0**FAIR * np.exp(NOISE / 100) * OPEN


def fitted(values, **arguments):
    model = CnCModel(holidays=FAIRS, **arguments)
    return model.fit(made.rows(values[:, :STEPS]), future_covariates=PLANS)


@pytest.fixture(scope="module")
def added():
    return fitted(ADDED)


def checked(model, n, **given):
    """The table, whose forecasts are those of ``predict`` and the sum of the parts."""
    table, forecasts = model.components(n, **given), model.predict(n, **given)
    forecasts = forecasts if isinstance(forecasts, list) else [forecasts]
    values = np.concatenate([one.values().T.ravel() for one in forecasts])
    times = [time for one in forecasts for time in list(one.time_index) * one.width]
    assert table["time"].tolist() == times
    np.testing.assert_array_equal(table["forecast"], values)
    np.testing.assert_allclose(table.iloc[:, 3:].sum(axis=1, skipna=False), values, 1e-12, 1e-10)
    return table


def by_series(table, column):
    return table[column].to_numpy().reshape(N, -1)


def test_the_parts_are_the_planted_ones(added):
    table, ahead = checked(added, AHEAD), np.s_[..., STEPS:]
    assert list(table.columns[:5]) == ["series", "time", "forecast", "level", "week"]
    assert list(table.columns[-5:]) == ["holidays", *NAMES, "partners"]
    assert table["series"].unique().tolist() == added.summary()["series"].tolist()
    planted = {
        "level": 100,
        "week": WEEK[ahead],
        "holidays": 30 * FAIR[ahead],
        "promotion": 20 * PROMOTION[ahead],
        "price": -8 * (PRICE[ahead] - 5),
        "open": 0,
        "partners": 0,
    }
    for name, values in planted.items():
        assert np.abs(by_series(table, name) - values)[OPEN[ahead]].max() < 2.5, name
    closed = table[~OPEN[ahead].ravel()]
    assert len(closed) and (closed["forecast"] == 0).all() and (closed["open"] < -70).all()


def test_effects_are_the_planted_ones(added):
    table = added.effects()
    assert list(table.columns) == ["series", "kind", "name", "effect", "elasticity"]
    assert len(table) == 4 * N
    assert table["kind"][:4].tolist() == ["covariate"] * 3 + ["holiday"]
    expected = table["name"].map({"promotion": 20, "price": -8, "open": 100, "fair": 30})
    np.testing.assert_allclose(table["effect"], expected, rtol=0.08)


def test_effects_that_multiply_add_up_too():
    model = fitted(MULTIPLIED)
    assert model.settings_["log"]
    table, effects = checked(model, AHEAD), model.effects().groupby("name")["effect"].mean()
    assert effects["promotion"] == pytest.approx(80, rel=0.07)
    assert effects["fair"] == pytest.approx(100, rel=0.07)
    plain = ((WEEK == 0) & ~FAIR & OPEN)[:, STEPS:]
    lifts = (by_series(table, "promotion") - 80 * PROMOTION[:, STEPS:])[plain]
    assert np.abs(lifts).max() < 5


def test_a_weekday_that_is_always_closed_does_not_lower_the_level():
    is_open = DAYS.dayofweek < 6
    plans = [made.series(1.0 * np.c_[row, is_open], ["promotion", "open"]) for row in PROMOTION]
    sales = made.rows(((100 + 80 * PROMOTION + NOISE) * is_open)[:, :STEPS])
    table = checked(CnCModel().fit(sales, future_covariates=plans), 14)
    assert np.abs(table["level"] - 100).max() < 2


def test_a_leader_is_the_partners_part():
    table = checked(CnCModel(3).fit(pair := made.pair()), 1).set_index("series")
    assert table.loc["b", "partners"] == pytest.approx(pair[0].last_value(), abs=0.15)
    assert abs(table.loc["a", "partners"]) < 0.15


@pytest.mark.parametrize(
    ("index", "season"), [({"freq": "h"}, "day"), ({"freq": 3, "start": 5}, "season_24")]
)
def test_a_season_that_the_lags_carry_is_not_in_the_level(index, season):
    wave = 10 * np.sin(2 * np.pi * np.arange(648) / 24)
    table = checked(CnCModel().fit(made.rows(50 + wave[:600] + NOISE[:, :600] / 2, **index)), 48)
    assert np.abs(table["level"] - 50).max() < 1.5
    assert np.abs(by_series(table, season) - wave[600:]).max() < 1.5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        {"point": "median"},
        {"output_chunk_length": 5},
        {"output_chunk_length": 9, "output_chunk_shift": 2},
        {"lags_past_covariates": 2, "lags_future_covariates": [-1, 0]},
        {"add_encoders": {"cyclic": {"future": ["month"]}}},
    ],
    ids=str,
)
def test_all_kinds_of_series_are_explained(arguments):
    slow, panel = made.series(1.0 * (PRICE[0, :120] > 5.5), "slow"), made.panel()
    series = [*panel[:4], panel[4][-3:], panel[5] - 30, slow, made.series([np.nan] * 120, "empty")]
    given = {"past_covariates": PLANS[0][["price"]], "future_covariates": PLANS[1]}
    model = CnCModel(7, **arguments).fit(series, **given)
    assert {"price", "price_covariate"} <= set(checked(model, 9).columns)
    later = checked(model, 9, series=[made.series(ADDED[0, :50], "new"), panel[1][:-5]], **given)
    assert later["series"].unique().tolist() == ["new", "s1"]
    assert np.isfinite(model.effects()["effect"]).all()


def test_a_covariate_keeps_its_name_unless_a_part_has_it():
    plan = PLANS[0].with_columns_renamed(NAMES, ["holidays", "level", "time"])
    wide = concatenate(made.panel(), axis=1)
    table = checked(ShrinkageRegressionModel(7).fit(wide, future_covariates=plan), 3)
    assert list(table.columns[-4:]) == ["holidays", "level_covariate", "time_covariate", "partners"]


def test_effects_need_no_future_and_no_covariate():
    model = CnCModel(7).fit(made.panel(), future_covariates=PLANS[0][:120])
    assert len(model.effects()) == 18 and CnCModel(7).fit(made.panel()).effects().empty
    with pytest.raises(ValueError, match="too short"):
        model.components(1)


def test_a_loaded_model_explains_alike(added):
    for clean in (True, False):
        added.save(file := io.BytesIO(), clean=clean)
        loaded = CnCModel.load(io.BytesIO(file.getvalue()))
        if clean:
            with pytest.raises(ValueError, match="clean=True"):
                loaded.effects()
    pd.testing.assert_frame_equal(loaded.effects(), added.effects())
    pd.testing.assert_frame_equal(loaded.components(5), added.components(5))


@pytest.mark.parametrize("ask", [lambda model: model.components(3), CnCModel.effects])
def test_other_models_are_told_what_to_use(ask):
    old = CnCModel.load(Path(__file__).parents[1] / "saved/0.1.0/default.pkl")
    stock = CnCModel(3, cluster_model="LinearRegressionModel").fit(made.panel())
    for model, message in (CnCModel(), "not been fitted"), (stock, "Shap"), (old, "Fit it again"):
        with pytest.raises(ValueError, match=message):
            ask(model)
