"""Unfitted copies of a model that the user has passed, and the errors that they raise."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager

from darts.models.forecasting.forecasting_model import ForecastingModel
from sklearn.base import BaseEstimator, clone

from darts_cnc._runtime.call import Options
from darts_cnc._runtime.caveats import first_few
from darts_cnc._stages import deep


def fresh(
    pattern: ForecastingModel, parameters: Options, seed: int, suffix: str
) -> ForecastingModel:
    """Build a quiet, seeded model of the pattern's class. Its checkpoints get the ``suffix``."""
    parameters = copy.deepcopy(dict(parameters))
    if deep.is_torch(pattern):
        parameters |= deep.copy_parameters(pattern, suffix)
    takes_seed = "random_state" in inspect.signature(type(pattern).__init__).parameters
    if (takes_seed or deep.is_torch(pattern)) and parameters.get("random_state") is None:
        parameters["random_state"] = seed
    if hasattr(parameters.get("model"), "get_params"):
        parameters["model"] = _seeded(clone(parameters["model"]), seed)
    if type(pattern).__name__ == "LightGBMModel":
        parameters = {"verbose": -1, "n_jobs": 1} | parameters
    if "categorical_static_covariates" in parameters:  # It is given none.
        parameters["categorical_static_covariates"] = None
    return type(pattern)(**parameters)


@contextmanager
def blaming(what: str, names: list[str] | None = None) -> Iterator[None]:
    """Say where an error of the model inside arose. Darts' own type for bad input is kept."""
    try:
        yield
    except Exception as error:
        if names:
            what += f" (series {first_few(range(len(names)), lambda k: repr(str(names[k])))})"
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        raise kind(f"The model of {what} failed: {type(error).__name__}: {error}") from error


def _seeded(estimator: BaseEstimator, seed: int) -> BaseEstimator:
    unset = [
        k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None
    ]
    return estimator.set_params(**dict.fromkeys(unset, seed))
