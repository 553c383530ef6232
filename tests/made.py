"""Small panels whose structure is known, and ways to compare forecasts of them."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import LinearRegressionModel
from sklearn.linear_model import Ridge

# One for each way that stage 3 can run.
STAGES = {"default": None, "stock": LinearRegressionModel, "delegated": Ridge(1e-3)}


def series(values, name="x", start="2020-01-01", freq="D", **attributes):
    values = np.asarray(values)
    if isinstance(freq, int):
        index = pd.RangeIndex(start, start + freq * len(values), freq)
    else:
        index = pd.date_range(start, periods=len(values), freq=freq)
    names = [name] if isinstance(name, str) else name
    return TimeSeries(index, values, components=names, **attributes)


def values(n=6, length=120, seed=0):
    """(n, length): positive, weekly and autocorrelated, with shared shocks."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, length)) + 0.5 * rng.standard_normal(length)
    pull = rng.uniform(0.2, 0.8, n)
    for t in range(1, length):
        x[:, t] += pull * x[:, t - 1]
    return 20 + x + 3 * np.sin(2 * np.pi * (np.arange(length) + np.arange(n)[:, None]) / 7)


def panel(n=6, length=120, seed=0, **index):
    return [series(row, f"s{k}", **index) for k, row in enumerate(values(n, length, seed))]


def rows(values, **index):
    return [series(1.0 * row, f"s{k}", **index) for k, row in enumerate(values)]


def array(forecasts):
    return np.array([one.values()[:, 0] for one in forecasts])


def quantiles(model, n, **arguments):
    """(levels, series, steps)."""
    made = model.predict(n, predict_likelihood_parameters=True, show_warnings=False, **arguments)
    return np.array([one.values() for one in made]).transpose(2, 0, 1)


def pair(length=300, lag=1, seed=0):
    """``b[t] = a[t - lag]``, where ``a`` is noise."""
    a = np.random.default_rng(seed).standard_normal(length + lag)
    return [series(a[lag:], "a"), series(a[:-lag], "b")]


def rivers(led=True):
    """Ten sources, and ten series of other lags that, if ``led``, follow the sum of them."""
    x = np.random.default_rng(0).standard_normal((20, 1500))
    x[10:, 1:] += led * x[:10, :-1].sum(0)
    x[10:, 1:] += 0.5 * x[10:, :-1]
    x[:10, 1:] -= 0.5 * x[:10, :-1]
    return rows(x, start=0, freq=1)


def followers(n=60, length=400, strength=2.0, alike=False):
    """Series i + n / 2 follows series i by two steps. Also return the values."""
    rng, half = np.random.default_rng(0), n // 2
    x = rng.standard_normal((n, length))
    x[half:, 2:] += strength * x[:half, :-2]
    pulls = np.r_[rng.uniform(-0.6, -0.2, half), rng.uniform(0.4, 0.8, half)]
    pulls[:half] = pulls[half:] if alike else pulls[:half]
    for t in range(1, length):
        x[:, t] += pulls * x[:, t - 1]
    return rows(x, start=0, freq=1), x


def changed(one, where, value):
    new = one.values()
    new[where] = value
    return one.with_values(new)


def error(forecast, actual):
    return np.abs(forecast.values() - actual.slice_intersect(forecast).values()).mean()


def finite(forecasts):
    return all(np.isfinite(one.all_values()).all() for one in forecasts)


def assert_same(got, expected, tolerance=1e-8):
    if isinstance(expected, TimeSeries):
        pd.testing.assert_index_equal(got.time_index, expected.time_index)
        assert got.freq == expected.freq
        np.testing.assert_allclose(got.all_values(), expected.all_values(), tolerance, tolerance)
        return
    assert isinstance(got, list) and len(got) == len(expected)
    for one, other in zip(got, expected):
        assert_same(one, other, tolerance)


@contextmanager
def warnings_as(action):
    with warnings.catch_warnings():
        warnings.simplefilter(action)
        yield
