"""What any Darts model assumes of its values, and its autoregressive coefficients."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
from darts.models import SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel
from sklearn.linear_model import LinearRegression

from darts_cnc._numerics.lagged import design
from darts_cnc._runtime.call import Options

# Likelihoods that a shift and a change of unit keep in their family. Their first parameter is a
# location and their second a scale, or else all are quantiles.
LOCATION_SCALE = ("gaussian", "laplace", "cauchy", "gumbel")
QUANTILES = ("quantile", "multiquantile")
# How scikit-learn, LightGBM, XGBoost, CatBoost and torch name what needs values of one sign.
_ONE_SIGN = re.compile(r"poisson|tweedie|gamma|mape|logerror|msle|entropy|^log(1p|2|10)?$|^sqrt$")
_NAMES_OF_OBJECTIVES = re.compile(r"objective|application|loss|criterion|link|func$|^model$")


def likelihood_of(model: ForecastingModel) -> str | None:
    return model.likelihood.type.value if model.likelihood else None


def takes_standardised(model: ForecastingModel) -> bool:
    """Say whether the objective has a meaning on standardised values, as Poisson's has not."""
    if likelihood_of(model) not in (None, *LOCATION_SCALE, *QUANTILES):
        return False
    return not any(_ONE_SIGN.search(word.lower()) for word in _words(model.model_params))


def _words(parameters: Mapping[str, object]) -> Iterator[str]:
    """Yield the names of the estimators, losses and links among these arguments, at any depth."""
    for name, value in parameters.items():
        if hasattr(value, "get_params") and not isinstance(value, type):
            yield type(value).__name__
            yield from _words(value.get_params())
        elif _NAMES_OF_OBJECTIVES.search(name):
            own = getattr(value, "__name__", type(value).__name__)
            yield value if isinstance(value, str) else own


_MOST_ROWS = 1000


def linear_coefs(model: SKLearnModel, fit_arguments: Options) -> np.ndarray:
    """Return a model's coefficients on the target lags, or those of the AR most like it."""
    lags = np.array(model.lags["target"])
    estimator = model.model
    if type(estimator).__name__ == "MultiOutputRegressor":
        estimator = estimator.estimators_[0]
    coefs = getattr(estimator, "coef_", None)
    if coefs is not None:
        return np.atleast_2d(coefs)[0, : len(lags)]

    series = fit_arguments["series"][-(_MOST_ROWS - int(lags[0])) :]
    predictions = model.historical_forecasts(
        series,
        **{name: value for name, value in fit_arguments.items() if name.endswith("covariates")},
        retrain=False,
        show_warnings=False,
        predict_likelihood_parameters=model.likelihood is not None,
    )
    # The middle of a list of quantiles is the median. Any other likelihood starts with its mean.
    quantiles = getattr(model.likelihood, "quantiles", None)
    column = list(quantiles).index(0.5) if quantiles is not None else 0
    origins = series.time_index.get_indexer(predictions.time_index) - model.output_chunk_shift
    features = design(series.values(copy=False).T, lags, origins)
    return LinearRegression().fit(features, predictions.values(copy=False)[:, column]).coef_
