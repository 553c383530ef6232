"""One cluster of a stock model is that model, whatever its arguments."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.dataprocessing.transformers import Scaler
from darts.models import LightGBMModel, LinearRegressionModel
from hypothesis import event, given, settings
from hypothesis import strategies as st

from darts_cnc import CnCModel
from tests import made
from tests.made import assert_same

LENGTH, MARGIN = 90, 16
INDEXES = [
    *(pd.RangeIndex(start, start + 200 * step, step) for start, step in [(0, 1), (-40, 3)]),
    *(pd.date_range("2001", periods=200, freq=freq) for freq in ("D", "MS", "h", "B", "W-WED")),
]
PAST = st.integers(1, 4) | st.lists(st.integers(-6, -1), min_size=1, max_size=3, unique=True)
FUTURE = st.sampled_from([(1, 1), (0, 2)]) | st.lists(
    st.integers(-4, 3), min_size=1, max_size=3, unique=True
)
# Steps that covariates have before the series and after it. Some start late, or end too soon.
SPANS = st.tuples(st.sampled_from([MARGIN, 0, -7]), st.sampled_from([MARGIN, MARGIN, MARGIN, 3, 0]))


def by_component(lags):
    return st.none() | lags | st.fixed_dictionaries({"a": lags, "default_lags": lags})


def noise(index, span, names, seed):
    index = index[MARGIN - span[0] : MARGIN + LENGTH + span[1]]
    values = np.random.default_rng(seed).random((len(index), len(names)))
    return TimeSeries(index, values, components=names)


def outcome(model, n, arguments):
    try:
        return model.fit(**arguments).predict(n, show_warnings=False)
    except (IndexError, TypeError, ValueError) as error:
        return error


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=150)
@given(st.data())
def test_the_same_forecasts_or_an_error_in_both(data):
    draw = data.draw
    index, chunk = draw(st.sampled_from(INDEXES)), draw(st.integers(1, 3))
    shared = {
        "lags": draw(PAST),
        "lags_past_covariates": draw(by_component(PAST)),
        "lags_future_covariates": draw(by_component(FUTURE)),
        "output_chunk_length": chunk,
        "output_chunk_shift": draw(st.sampled_from([0, 0, 0, 2])),
    }
    arguments = {"series": noise(index, (0, 0), ["x", "y"][: draw(st.integers(1, 2))], 0)}
    encoders = {}
    for seed, kind in enumerate(("past", "future"), 1):
        if (lags := shared[f"lags_{kind}_covariates"]) is None:
            continue
        if encoded := draw(st.booleans()):
            encoders[kind] = [np.sin if isinstance(index, pd.RangeIndex) else day_wave]
        if not encoded or isinstance(lags, dict) or draw(st.booleans()):
            arguments[f"{kind}_covariates"] = noise(index, draw(SPANS), ["a", "b"], seed)
    weights = noise(index, (0, 0), ["w"], 3)
    arguments["sample_weight"] = draw(st.sampled_from([None, "linear", "exponential", weights]))
    add_encoders = {"custom": encoders, "transformer": Scaler()} if encoders else None
    own = {"multi_models": draw(st.booleans())}

    stock = LinearRegressionModel(**shared, **own, add_encoders=add_encoders)
    if draw(st.booleans()):
        inside = {"cluster_model": stock.untrained_model()}
    else:
        inside = shared | {"cluster_model": LinearRegressionModel, "cluster_model_kwargs": own}
        inside["add_encoders"] = add_encoders
    ours = CnCModel(**inside, n_clusters=1, scaling=draw(st.sampled_from(["auto", None])))
    n = draw(st.integers(1, chunk + 1 if shared["output_chunk_shift"] else 7))
    expected, got = (outcome(model, n, arguments) for model in (stock, ours))
    event(type(expected).__name__)
    if isinstance(expected, Exception):
        assert isinstance(got, Exception), expected
    else:
        assert isinstance(got, TimeSeries), got
        assert_same(got, expected, 1e-6)


def day_wave(index):
    return np.sin(index.dayofyear * 24 + index.hour + index.year)


def test_encoders_are_fitted_and_counted_as_covariates():
    series, plan = made.panel(1)[0], made.series(made.values(1, 200, 1)[0])
    encoders = {"datetime_attribute": {"future": ["dayofyear"]}, "transformer": Scaler()}
    for given_plan in (None, plan):
        stock, ours = (
            kind(3, None, [0], add_encoders=encoders).fit(series, future_covariates=given_plan)
            for kind in (LinearRegressionModel, CnCModel)
        )
        assert ours.uses_future_covariates and not ours.uses_past_covariates
        assert_same(
            *(
                one.generate_predict_encodings(2, series, None, given_plan)[1]
                for one in (ours, stock)
            )
        )


def test_lags_by_component_reach_each_members_own_covariates():
    plans = [made.series(made.values(2, 130, seed).T, ["p", "p_1"]) for seed in range(2)]
    series = [
        made.series(x.values()[2:122, 0] - x.values()[:120, 1], f"s{k}")[1:]
        for k, x in enumerate(plans)
    ]
    lags = {"p": [2], "p_1": [0]}
    for stage in (LinearRegressionModel, None):
        model = CnCModel(1, None, lags, cluster_model=stage).fit(series, future_covariates=plans)
        expected = [x.values()[122:126, 0] - x.values()[120:124, 1] for x in plans]
        np.testing.assert_allclose(made.array(model.predict(4)), expected, atol=0.1)
        moved = [made.changed(x, np.s_[123:, 1], 0) for x in plans]
        assert_same(model.predict(3, future_covariates=moved), model.predict(3))
        for wrong in (lags | {"q": [0]}, {"p": [0]}):
            with pytest.raises(ValueError, match="lags_future_covariates.*'(q|p_1)"):
                CnCModel(1, None, wrong, cluster_model=stage).fit(series, future_covariates=plans)


def test_a_component_acts_only_at_its_own_lags():
    plan = made.series(np.random.default_rng(0).random((130, 2)), ["now", "before"])
    series = made.series(10 + 5 * plan.values()[:120].sum(1))
    model = CnCModel(2, None, {"now": [0], "default_lags": [-1]}).fit(
        series, future_covariates=plan
    )
    raised = [made.changed(plan, np.s_[120, k], 3) for k in range(2)]
    moves = [
        (model.predict(1, future_covariates=x) - model.predict(1)).first_value() for x in raised
    ]
    assert moves[0] > 5 and moves[1] == 0


def test_categorical_covariates_may_differ_by_series():
    codes, sizes = np.random.default_rng(0).integers(0, 4, (3, 210)), np.array([50.0, 130, 60, 100])
    codes[2, :200] = codes[1, :200]
    inner = LightGBMModel(1, None, [0], categorical_future_covariates="event", min_data_per_group=1)
    model = CnCModel(cluster_model=inner).fit(
        made.rows(sizes[codes[:, :200]]),
        future_covariates=[made.series(1.0 * x, "event") for x in codes],
    )
    assert model.cluster_models_[0].categorical_future_covariates == ["event_0", "event_1"]
    # The last two were equal in training, so they share a column. Its code is one of theirs.
    expected = sizes[[codes[0, 200:], *[codes[1:, 200:].min(0)] * 2]]
    np.testing.assert_allclose(made.array(model.predict(10)), expected, atol=3)
