"""Private attributes and hooks of Darts' models."""

from typing import TypeAlias

from darts.models import LinearRegressionModel, SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel

from darts_cnc._darts.lookup import private

Lags: TypeAlias = int | list[int]
PastLags: TypeAlias = Lags | dict[str, Lags]
FutureLags: TypeAlias = tuple[int, int] | list[int] | dict[str, tuple[int, int] | list[int]]


def darts_lags(
    lags: Lags, past: PastLags | None, future: FutureLags | None, shift: int
) -> dict[str, list[int]]:
    """Read lag arguments as Darts does, with its errors."""
    return private(SKLearnModel, "_generate_lags")(lags, past, future, shift)[0]


def mark_fitted(model: ForecastingModel, uses_past: bool, uses_future: bool) -> None:
    model._fit_called = True
    model._uses_past_covariates, model._uses_future_covariates = uses_past, uses_future


def name_features(model: LinearRegressionModel, features: list[str], labels: list[str]) -> None:
    model._lagged_feature_names, model._lagged_label_names = features, labels


def window_lengths(model: ForecastingModel) -> tuple[int, int]:
    """Count the steps that one training sample takes as input, and as output."""
    return private(model, "_target_window_lengths")


def takes_validation(model: ForecastingModel) -> bool:
    return private(model, "_supports_val_series")


def encoder_settings(model: ForecastingModel) -> tuple:
    return private(model, "_model_encoder_settings")


def sample_candidates(candidates: list, count: float) -> list:
    return private(ForecastingModel, "_sample_params")(candidates, count)


def cleaned(model: ForecastingModel) -> ForecastingModel:
    return private(model, "_clean")()


class Hooks(GlobalForecastingModel):
    """Darts' private hooks for a model that wraps another, answered from its ``_traits``."""

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        return self._traits.window_lengths

    @property
    def _supports_val_series(self) -> bool:
        return self._traits.validation

    @property
    def _model_encoder_settings(self) -> tuple:
        return self._traits.encoder_settings


class Cleanable(GlobalForecastingModel):
    """Routes the hook behind ``save(clean=True)``, which Darts' wrappers call too."""

    def _clean(self) -> GlobalForecastingModel:
        return self._without_data(clean=True)
