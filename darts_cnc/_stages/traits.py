"""What a model needs and offers, as plain values."""

from dataclasses import dataclass

from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts


@dataclass(frozen=True)
class Traits:
    extreme_lags: tuple
    window_lengths: tuple[int, int]
    min_length: int
    chunk: int | None  # output_chunk_length
    multi_models: bool
    covariates: tuple[str, ...]  # the kinds that `fit` takes
    probabilistic: bool
    parameters: tuple[str, ...]  # of the likelihood
    weighted: bool
    validation: bool
    encoder_settings: tuple

    @staticmethod
    def of(model: ForecastingModel) -> "Traits":
        kinds = ("past_covariates", "future_covariates")
        return Traits(
            extreme_lags=tuple(model.extreme_lags),
            window_lengths=_darts.window_lengths(model),
            min_length=model.min_train_series_length,
            chunk=model.output_chunk_length,
            multi_models=getattr(model, "multi_models", True),
            covariates=tuple(kind for kind in kinds if getattr(model, f"supports_{kind}")),
            probabilistic=model.supports_probabilistic_prediction,
            parameters=tuple(model.likelihood.parameter_names) if model.likelihood else (),
            weighted=model.supports_sample_weight,
            validation=_darts.takes_validation(model),
            encoder_settings=_darts.encoder_settings(model),
        )

    @property
    def shift(self) -> int:
        return self.extreme_lags[6]

    @property
    def lookback(self) -> int:
        """Steps of history that a forecast reads."""
        return max(self._extra - (self.extreme_lags[0] or 0), 1)

    @property
    def _extra(self) -> int:
        return 0 if self.multi_models else (self.chunk or 1) - 1

    def reach(self, kind: str, n: int = 1) -> tuple[int, int] | None:
        """First and last offset from the origin at which n steps of forecast read covariates."""
        first, last = (
            self.extreme_lags[2:4] if kind == "past_covariates" else self.extreme_lags[4:6]
        )
        return (
            None if first is None else (first - self._extra, last + max(n - (self.chunk or 1), 0))
        )
