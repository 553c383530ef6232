"""What a model's objective assumes of the values that it is trained on."""

import re
from collections.abc import Iterator, Mapping

from darts.models.forecasting.forecasting_model import ForecastingModel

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
