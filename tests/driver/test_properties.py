import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from darts_cnc import CnCModel
from tests import made


@st.composite
def panels(draw):
    """Ragged, gappy and oddly scaled. The first series is long enough to fit."""
    rng, series = np.random.default_rng(draw(st.integers(0, 999))), []
    for k in range(draw(st.integers(1, 7))):
        length = draw(st.integers(1 if k else 30, 80))
        shapes = (
            rng.standard_normal(length),
            rng.poisson(0.3, length),
            np.ones(length),
            np.arange(length),
        )
        x = shapes[draw(st.integers(0, 3))] + draw(st.sampled_from([0.0, 5.0, 1e6]))
        x *= 10.0 ** draw(st.integers(-6, 12))
        x[2:][rng.random(length)[2:] < draw(st.sampled_from([0, 0.1, 0.8]))] = np.nan
        dtype = draw(st.sampled_from(["float32", "float64"]))
        series.append(made.series(x.astype(dtype), f"s{k}", draw(st.integers(0, 100)), 1))
    return series


@pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::UserWarning", "ignore::scipy.linalg.LinAlgWarning"
)
@pytest.mark.parametrize("stage", made.STAGES)
@settings(max_examples=60)
@given(
    series=panels(),
    lags=st.sampled_from([1, 4, [-9, -2], "auto"]),
    chunk=st.integers(1, 3),
    clusters=st.integers(1, 3),
    cut=st.integers(1, 150),
)
def test_any_panel_is_forecast_soundly(stage, series, lags, chunk, clusters, cut):
    before = [one.all_values() for one in series]
    model = CnCModel(
        lags,
        output_chunk_length=chunk,
        n_clusters=min(clusters, len(series)),
        cluster_model=made.STAGES[stage],
    )
    forecasts = model.fit(series).predict(4)
    assert made.finite(forecasts)
    assert model.predict(4, series) == forecasts
    if stage == "default":
        assert made.finite(model.predict(4, num_samples=3))
    for one, forecast, values in zip(series, forecasts, before, strict=True):
        assert forecast.time_index.tolist() == list(range(one.end_time() + 1, one.end_time() + 5))
        assert forecast.dtype == one.dtype and forecast.components.equals(one.components)
        np.testing.assert_array_equal(one.all_values(), values)

    other = [made.changed(one, one.time_index >= cut, -3.0) for one in series]
    for pair in zip(*(model.historical_forecasts(s, retrain=False) for s in (series, other))):
        early = pair[0].time_index <= cut
        np.testing.assert_array_equal(*(one.values()[early] for one in pair))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
@settings(max_examples=20)
@given(
    seed=st.integers(0, 999),
    freq=st.sampled_from(["6h", "D", "W", "MS"]),
    point=st.sampled_from(["mean", "median"]),
    retrain=st.booleans(),
    chunk=st.integers(1, 2),
    link=st.sampled_from([{}, {"log": True}]),
)
def test_no_term_looks_ahead(*, seed, freq, point, retrain, chunk, link):
    """All values from the cut on are changed, and so is the past covariate."""
    rng, length = np.random.default_rng(seed), {"6h": 300, "D": 500, "W": 130, "MS": 50}[freq]
    is_open, price, weather = rng.random((3, 5, length + 4))
    is_open = is_open > 0.15
    sales = rng.poisson((0.3 + 30 * np.arange(5)[:, None]) * (2 - price + weather)) * is_open
    sales = np.where(rng.random(sales.shape) < 0.03, np.nan, sales + 0.0)[:, :length]
    sales[4, [length - 4, length - 9]] = 5000
    future = [
        made.series(np.c_[a, b], ["open", "price"], freq=freq) for a, b in zip(is_open, price)
    ]
    cut, arguments = length - 3, {"start": -6, "start_format": "position", "stride": 3}
    fixed = {"cross_penalty": 0.1} | link

    def windows(later):
        def rows(x):
            x = np.where(np.arange(x.shape[1]) < cut, x, later * (1 + x))
            return [one[3 * k :] for k, one in enumerate(made.rows(x, freq=freq))]

        known = {"past_covariates": rows(weather), "future_covariates": future}
        model = CnCModel(
            4,
            output_chunk_length=chunk,
            point=point,
            holidays="US",
            tz="America/New_York",
            cluster_model_kwargs=fixed,
        )
        if not retrain:
            model.fit([one[:-6] for one in rows(sales)], **known)
        return model.historical_forecasts(
            rows(sales),
            forecast_horizon=3,
            last_points_only=False,
            retrain=retrain,
            **known,
            **arguments,
        )

    one, other = windows(1), windows(7)
    assert one == other and len(one[0]) == 2 and made.finite(one[0])
