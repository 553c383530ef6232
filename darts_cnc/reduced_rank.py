"""A reduced-rank vector autoregression, for clusters of hundreds of series."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from darts import TimeSeries
from darts.models import SKLearnModel
from darts.utils.serialization import add_safe_globals
from darts.utils.ts_utils import get_single_series
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.linear_model import RidgeCV
from sklearn.utils.extmath import randomized_svd

__all__ = ["ReducedRankVAR"]


class ReducedRankVAR(SKLearnModel):
    """Each series' own autoregression, plus cross terms of low rank.

    The series are projected on their top ``rank`` principal directions. What the own lags leave
    is regressed on the lags of these factors, with a ridge chosen by leave-one-out error, and that
    fit is cut to ``rank`` directions per output step. So m series with p lags have about
    ``m * (p + 2 * rank)`` coefficients, where a dense model has ``m * m * p``.

    Parameters
    ----------
    lags, lags_past_covariates, lags_future_covariates, output_chunk_length, output_chunk_shift, \
add_encoders
        As in Darts' ``LinearRegressionModel``, but ``lags`` is a count or a list.
    rank
        The number of factors.
    """

    def __init__(
        self,
        lags: int | list[int],
        lags_past_covariates: int | list[int] | dict | None = None,
        lags_future_covariates: tuple[int, int] | list[int] | dict | None = None,
        output_chunk_length: int = 1,
        *,
        output_chunk_shift: int = 0,
        add_encoders: dict | None = None,
        rank: int = 5,
    ) -> None:
        if not isinstance(lags, int | list):
            raise ValueError(f"`lags` must be a count or a list of negative lags, not {lags!r}.")
        if not isinstance(rank, Integral) or rank < 1:
            raise ValueError(f"`rank` must be a positive integer, not {rank!r}.")
        super().__init__(
            lags=lags,
            lags_past_covariates=lags_past_covariates,
            lags_future_covariates=lags_future_covariates,
            output_chunk_length=output_chunk_length,
            output_chunk_shift=output_chunk_shift,
            add_encoders=add_encoders,
            model=_Regressor(int(rank)),
            use_static_covariates=False,
        )

    def fit(self, series: TimeSeries | Sequence[TimeSeries], *args: Any, **kwargs: Any) -> Self:
        """Fit as any Darts regression model does. Sample weights are not supported."""
        width = get_single_series(series).width
        self.model.set_params(n_series=width, n_lags=len(self.lags["target"]))
        return super().fit(series, *args, **kwargs)


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Columns come as Darts lays them: lag by lag, series within lag, then the covariates."""

    def __init__(self, rank: int, n_series: int = 1, n_lags: int = 1) -> None:
        self.rank = rank
        self.n_series = n_series
        self.n_lags = n_lags

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        y = y.reshape(len(X), -1).astype(float)
        self.x_mean_ = X.mean(0, dtype=float)
        self.y_mean_ = y.mean(0)
        lagged, exog = self._split(X)
        targets = (y - self.y_mean_).reshape(len(X), -1, self.n_series)
        self.own_ = np.empty((self.n_series, self.n_lags, targets.shape[1]))
        for i in range(self.n_series):
            x = np.ascontiguousarray(lagged[:, :, i])
            gram = x.T @ x
            ridge = (gram.trace() / x.size + 1e-300) * np.eye(self.n_lags)
            self.own_[i] = np.linalg.solve(gram + ridge, x.T @ targets[:, :, i])
        rest = (targets - self._own(lagged)).reshape(len(X), -1)

        rank = min(self.rank, self.n_series, len(X))
        self.loadings_ = randomized_svd(lagged[:, -1], rank, random_state=0)[2].T
        factors = self._factors(lagged, exog)
        spread = factors.std(0)
        spread[spread <= 1e-9 * spread.max()] = np.inf
        ridge = RidgeCV(len(X) * np.logspace(-6, 2, 9), fit_intercept=False)
        coefs = ridge.fit(factors / spread, rest).coef_.reshape(rest.shape[1], -1) / spread
        kept = min(rank * targets.shape[1] + exog.shape[1], *factors.shape)
        self.directions_ = randomized_svd(factors @ coefs.T, kept, random_state=0)[2]
        self.factor_coefs_ = self.directions_ @ coefs
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        lagged, exog = self._split(X)
        cross = self._factors(lagged, exog) @ self.factor_coefs_.T @ self.directions_
        return self.y_mean_ + self._own(lagged).reshape(len(X), -1) + cross

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.n_lags * self.n_series
        lagged = (X[:, :size] - self.x_mean_[:size]).reshape(len(X), self.n_lags, self.n_series)
        return lagged, X[:, size:] - self.x_mean_[size:]

    def _own(self, lagged: np.ndarray) -> np.ndarray:
        return np.einsum("tli,ilh->thi", lagged, self.own_)

    def _factors(self, lagged: np.ndarray, exog: np.ndarray) -> np.ndarray:
        return np.hstack([(lagged @ self.loadings_).reshape(len(lagged), -1), exog])


add_safe_globals([ReducedRankVAR, _Regressor])
