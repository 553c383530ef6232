"""What a model needs and offers, as plain values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._panel.covariates import KINDS


@dataclass(frozen=True)
class Traits:
    extreme_lags: Annotated[tuple[Any, ...], "7"]  # as in Darts: integers, or None
    window_lengths: Annotated[tuple[int, int], "2"]
    min_length: int
    chunk: int | None  # output_chunk_length
    multi_models: bool
    covariates: tuple[str, ...]  # the kinds that `fit` takes
    probabilistic: bool
    parameters: tuple[str, ...]  # of the likelihood
    weighted: bool
    validation: bool
    encoder_settings: tuple
    implied: tuple[str, ...] = ()  # the kinds of covariates that it takes with no lags given
    takes_gaps: bool = False  # in covariates; and a weight of zero makes one in a series
    quantiles: tuple[float, ...] = ()  # the levels of the parameters, if any horizon can have them
    context: int = 0  # the steps of history that a forecast reads if they are there

    @staticmethod
    def of(model: ForecastingModel) -> "Traits":
        return Traits(
            extreme_lags=tuple(model.extreme_lags),
            window_lengths=_darts.window_lengths(model),
            min_length=model.min_train_series_length,
            chunk=model.output_chunk_length,
            multi_models=getattr(model, "multi_models", True),
            covariates=tuple(kind for kind in KINDS if getattr(model, f"supports_{kind}")),
            probabilistic=model.supports_probabilistic_prediction,
            parameters=tuple(model.likelihood.parameter_names) if model.likelihood else (),
            weighted=model.supports_sample_weight,
            validation=_darts.takes_validation(model),
            encoder_settings=_darts.encoder_settings(model),
            context=model.input_chunk_length if hasattr(model, "min_input_chunk_length") else 0,
        )

    def without_lags_for(self, kinds: Sequence[str]) -> "Traits":
        """Return the traits of a model that takes these kinds too.

        It reads a future covariate at its own step, and a past one through its most recent values.
        """
        back, output, _, _, past, future = self.encoder_settings
        past = [-self.lookback, -1] if KINDS[0] in kinds else past
        future = [self.shift, output - 1] if KINDS[1] in kinds else future
        return replace(
            self,
            covariates=tuple(kind for kind in KINDS if kind in (*kinds, *self.lagged)),
            encoder_settings=(back, output, past is not None, future is not None, past, future),
            implied=tuple(kinds),
        )

    def after(self, local: "Traits") -> "Traits":
        """Combine the two stages' traits.

        A forecast needs only the cluster model, but a fit must satisfy stage 1 as well.
        """
        return replace(
            self,
            min_length=max(local.min_length, self.min_length),
            covariates=tuple(dict.fromkeys(self.covariates + local.lagged)),
        )

    @property
    def lagged(self) -> tuple[str, ...]:
        """Return the kinds of covariates that it has lags for."""
        return tuple(k for k, lag in zip(KINDS, self.extreme_lags[2:6:2]) if lag is not None)

    def planned_lags(self, n: int) -> tuple:
        """Return the ``extreme_lags`` from which Darts can plan windows of n steps."""
        lags = list(self.extreme_lags)
        beyond = max(n - (self.chunk or 1), 0)
        for kind in self.implied:
            first, last = self.reach(kind, n) or (0, 0)
            start = 2 + 2 * KINDS.index(kind)
            lags[start : start + 2] = first, last - beyond
        return tuple(lags)

    @property
    def shift(self) -> int:
        return self.extreme_lags[6]

    @property
    def lookback(self) -> int:
        """Count the steps of history that a forecast needs."""
        return max(self._extra - (self.extreme_lags[0] or 0), 1)

    @property
    def window(self) -> int:
        """Count the steps of history that a forecast may read."""
        return max(self.lookback, self.context)

    @property
    def _extra(self) -> int:
        return 0 if self.multi_models else (self.chunk or 1) - 1

    def row_reach(self, kind: str) -> tuple[int, int] | None:
        """Return the `reach` of one training row.

        Only a forecast shifts it, for the earlier steps.
        """
        reach = self.reach(kind)
        return reach and (reach[0] + self._extra, reach[1])

    def reach(self, kind: str, n: int = 1) -> tuple[int, int] | None:
        """Return the first and last offset from the origin at which n steps read covariates."""
        if kind in self.implied:
            return (-1, -1) if kind == KINDS[0] else (self.shift, self.shift + n - 1)
        first, last = (
            self.extreme_lags[2:4] if kind == "past_covariates" else self.extreme_lags[4:6]
        )
        return (
            None if first is None else (first - self._extra, last + max(n - (self.chunk or 1), 0))
        )


def required_covariates(model: ForecastingModel, add_encoders: dict | None) -> tuple[str, ...]:
    """Return the kinds for which a regression model has lags, and which no encoder makes."""
    encoders = [*(add_encoders or {}).values(), *(model.add_encoders or {}).values()]
    return tuple(
        f"{kind}_covariates"
        for kind in ("past", "future")
        if kind in getattr(model, "lags", ())
        and not any(isinstance(encoder, dict) and kind in encoder for encoder in encoders)
    )
