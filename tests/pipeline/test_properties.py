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
