"""Cluster-and-Conquer as a Darts model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel
from darts.utils.likelihood_models.base import Likelihood
from darts.utils.serialization import add_safe_globals

from darts_cnc import _darts
from darts_cnc._api.arguments import arguments_of, by_name
from darts_cnc._api.base import PanelModel, fitted_panel
from darts_cnc._api.inspection import OnAccess, cluster_model, summary
from darts_cnc._api.scores import gridsearch, is_pooled
from darts_cnc._driver.fitting import Driver, InMemory
from darts_cnc._driver.preparing import FitInput, Plan, prepare
from darts_cnc._driver.stage import FittedPanel
from darts_cnc._driver.traits import Traits
from darts_cnc._driver.updating import Refits
from darts_cnc._numerics.clustering import Clusterer
from darts_cnc._numerics.compiling import interruptible
from darts_cnc._panel.bounds import GivenBounds
from darts_cnc._panel.covariates import GivenCategorical
from darts_cnc._panel.events import Holidays
from darts_cnc._panel.series import SeriesLike
from darts_cnc._runtime.call import Call, Options
from darts_cnc._spec import ModelLike, Spec, StageModels

__all__ = ["CnCModel"]


class CnCModel(PanelModel, _darts.Hooks):
    """Cluster-and-Conquer (Pathak et al., arXiv 2110.14011), for many related series.

    It fits a small autoregression to each series, clusters the series by those fits, and fits one
    multivariate model per cluster. Every component of every ``TimeSeries`` is one series.

    Parameters
    ----------
    lags
        A count or a list of negative lags, as in Darts. ``"auto"`` takes those of a regression
        model given as an instance, or else picks them from the frequency and the length.
    lags_past_covariates, lags_future_covariates, output_chunk_length, output_chunk_shift, \
add_encoders
        As in Darts' ``LinearRegressionModel``. The default cluster model needs no lags for
        covariates: a future one acts at its own step, and a past one through its recent values.
    point
        What ``predict`` returns: ``"mean"``, the expected value, which adds up over steps and
        series; or ``"median"``, the value with the least absolute error.
    holidays
        A country code of the ``holidays`` package, with an optional subdivision (``"US"``,
        ``"DE-BY"``); a DataFrame of your own events, with the columns ``date`` and ``name``, and
        perhaps Prophet's ``lower_window`` and ``upper_window``; or a list of those.
    categorical_past_covariates, categorical_future_covariates
        The names of the components whose numbers are codes. Each code gets an effect of its own.
    tz
        As in Darts' encoders: the index is UTC, and hours, weekdays and holidays follow this zone.
    quantiles
        Levels between 0 and 1. ``predict(n, predict_likelihood_parameters=True)`` returns them,
        for any ``n`` and without sampling. From ``point`` to here, the arguments are for the
        default cluster model, and with another one they need ``blend``.
    bounds
        ``(low, high)``, either of which may be None. Forecasts, quantiles and paths stay within.
    n_clusters
        None is one for every 10 series. For long series that lead each other, the default model
        may take one for every 30. A list of counts is chosen among on held-out history. 1 is one
        dense model, and the number of series is one model per series.
    clusterer
        ``"metis"`` (the paper's), ``"residual"`` (METIS on the correlation of one-step errors),
        ``"spectral"``, ``"random"``, a scikit-learn clusterer, or one label per series. A series
        labelled -1 stands alone. For the default model, ``"metis"`` goes by seasonal shapes and
        covariate effects as well as by lags, or by who leads whom if that forecasts better.
    local_model, cluster_model
        The models of stages 1 and 3; by default `ShrinkageRegressionModel`. A Darts model as an
        instance is used as configured. As a class or a name it gets the lags and output chunk
        above. A scikit-learn regressor is wrapped in ``SKLearnModel``.
    local_model_kwargs, cluster_model_kwargs
        Further constructor arguments for a class, a name or the default.
    blend
        With None, a ``cluster_model`` that you pass sees the series themselves, in one copy for
        each cluster. Otherwise one copy forecasts what the default's effects leave, and this is
        its share of the forecast: a number in (0, 1], or ``"auto"`` for a share that is found on
        held-out data. All that the default offers then stays. Covariates go to the default, and
        to the model too only where it has lags for them.
    scaling
        With ``"auto"``, a model that you pass sees standardised series, unless its likelihood
        rules that out, and its forecasts are scaled back. None turns that off. The default model
        always scales for itself.
    n_jobs
        Cores to use, as in joblib. Results do not depend on it.
    random_state
        Seeds the clustering, the tuning sample, sample paths, and any unseeded model inside.

    Examples
    --------
    >>> from darts_cnc import CnCModel, simulate
    >>> series, _ = simulate(n_series=40, n_clusters=4, length=500)
    >>> forecasts = CnCModel(lags=10).fit(series).predict(n=24)
    """

    def __init__(
        self,
        lags: int | list[int] | Literal["auto"] = "auto",
        lags_past_covariates: int | list[int] | dict | None = None,
        lags_future_covariates: tuple[int, int] | list[int] | dict | None = None,
        output_chunk_length: int = 1,
        *,
        output_chunk_shift: int = 0,
        add_encoders: dict | None = None,
        n_clusters: int | Sequence[int] | None = None,
        clusterer: Clusterer = "metis",
        local_model: ModelLike = None,
        cluster_model: ModelLike = None,
        local_model_kwargs: Options | None = None,
        cluster_model_kwargs: Options | None = None,
        scaling: Literal["auto"] | None = "auto",
        n_jobs: int | None = -1,
        random_state: int | None = 0,
        point: Literal["mean", "median"] = "mean",
        holidays: Holidays = None,
        tz: str | None = None,
        quantiles: Sequence[float] | None = None,
        bounds: GivenBounds = None,
        categorical_past_covariates: GivenCategorical = None,
        categorical_future_covariates: GivenCategorical = None,
        blend: float | Literal["auto"] | None = None,
    ) -> None:
        self._spec = Spec(arguments_of(locals()))
        super().__init__(add_encoders=add_encoders)
        self._n_jobs = n_jobs or 1

    def fit(
        self,
        series: SeriesLike,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        verbose: bool | None = None,
        *,
        sample_weight: SeriesLike | str | None = None,
        max_samples_per_ts: int | None = None,
        stride: int = 1,
        **kwargs: Any,
    ) -> Self:
        """Fit the three stages. If it fails, the model stays as it was.

        Parameters
        ----------
        series
            A sequence of series, or one wide series, of one frequency. They may differ in span
            and have gaps.
        past_covariates, future_covariates, sample_weight
            One for each series, matched by id where both carry one; or one for all. Weights may be
            ``"linear"`` or ``"exponential"``.
        verbose
            Whether to show progress bars. With None, a model that you pass shows one once it has
            run for ten seconds.
        max_samples_per_ts
            Train on only so many of the most recent samples.
        stride
            Keep one sample in each block of so many steps, the same in stages 1 and 3.
        kwargs
            ``val_series`` with its covariates and weights, which are cut to each cluster, and
            anything else that the ``fit`` of the cluster model takes.
        """
        kwargs.update(sample_weight=sample_weight, max_samples_per_ts=max_samples_per_ts)
        given = FitInput.of(series, past_covariates, future_covariates, stride=stride, **kwargs)
        call = self._begin(verbose)
        return self._finish(self._fit(given, call), given, call)

    def _fit(self, given: FitInput, call: Call) -> FittedPanel:
        """Fit a model to each series, cluster the series by those, and fit one to each cluster."""
        plan = self._plan(given)
        with interruptible():
            training = prepare(plan, given, call)
            labels = None
            if self._refits:  # A backtest may keep the clusters of an earlier window.
                plan, labels = self._refits.planned(plan, training)
            driver = Driver(plan, InMemory(training))
            local = driver.fit_local(effects=labels is None)
            if labels is None:
                labels = driver.cluster(local)
            (fitted,) = driver.fit_clusters(labels)
        return replace(fitted, local=local.fit)

    def _plan(self, given: FitInput, lags: list[int] | None = None) -> Plan:
        lengths = given.panel.lengths
        return self._spec.plan(given.calendar, lengths, given.rows_weigh_alike, lags)

    @classmethod
    def gridsearch(cls, *args: Any, **kwargs: Any) -> tuple[Self, Options, float]:
        """Run Darts' grid search, with its arguments. ``series`` may also be a list.

        For a list, each candidate scores the mean of ``metric`` over the series. One of
        `darts_cnc.metrics` is pooled over all series and windows instead.
        """
        arguments = by_name(GlobalForecastingModel.gridsearch.__func__, args, kwargs)
        if isinstance(arguments["series"], TimeSeries) and not is_pooled(arguments["metric"]):
            return super().gridsearch(**arguments)
        return gridsearch(cls, arguments)

    @property
    def labels_(self) -> np.ndarray:
        """Return each series' cluster, in input order."""
        return fitted_panel(self).labels.copy()

    @property
    def n_clusters_(self) -> int:
        return len(fitted_panel(self).clusters.sizes)

    @property
    def lags_(self) -> list[int]:
        """Return the lags in use, with ``"auto"`` resolved."""
        return list(fitted_panel(self).lags)

    @property
    def local_coefs_(self) -> np.ndarray:
        """Return stage 1's coefficients, series by lags.

        As in Darts, the most distant lag is first.
        """
        local = fitted_panel(self).local
        assert local is not None
        return local.coefs.copy()

    @property
    def settings_(self) -> Options:
        """Return what the default cluster model chose, as ``cluster_model_kwargs``.

        It is empty for others. With a blend, ``"blend"`` is the mean share of the model passed.
        """
        return fitted_panel(self).stage.chosen_settings()

    @property
    def local_models_(self) -> Sequence[ForecastingModel | None]:
        """Return the fitted Darts model of each series; None for one too short for it."""
        fitted = fitted_panel(self)
        assert fitted.local is not None
        build = partial(fitted.local.darts_model, fitted, self._models.local)
        return OnAccess(len(fitted.labels), build)

    @property
    def cluster_models_(self) -> Sequence[ForecastingModel | None]:
        """Return each cluster's fitted Darts model, or None if all its series are too short."""
        build = partial(cluster_model, fitted_panel(self), self._models.cluster)
        return OnAccess(self.n_clusters_, build)

    def summary(self) -> pd.DataFrame:
        """Return one row per training series: its cluster, what was used or set aside, and why."""
        return summary(fitted_panel(self))

    def _for_refit(self, rows: np.ndarray, n_series: int, refits: Refits) -> Self:
        model = super()._for_refit(rows, n_series, refits)
        model._spec = self._spec.for_rows(rows, n_series)
        return model

    def _input_length(self, series: list[TimeSeries]) -> int:
        return self._plan(FitInput.of(series)).traits.window_lengths[0]

    @property
    def _models(self) -> StageModels:
        return self._spec.models(self._fitted.lags if self._fitted else None)

    @property
    def _traits(self) -> Traits:
        return self._fitted.traits if self._fitted else self._models.traits()

    @property
    def extreme_lags(self) -> tuple:
        return self._traits.extreme_lags

    @property
    def output_chunk_length(self) -> int | None:
        return self._traits.chunk

    @property
    def output_chunk_shift(self) -> int:
        return self._traits.shift

    @property
    def multi_models(self) -> bool:
        return self._traits.multi_models

    @property
    def min_train_samples(self) -> int:
        return self._traits.min_length - sum(self._traits.window_lengths) + 1

    @property
    def likelihood(self) -> Likelihood | None:
        return self._models.cluster.likelihood

    @property
    def supports_multivariate(self) -> bool:
        return True

    @property
    def supports_past_covariates(self) -> bool:
        return "past_covariates" in self._traits.covariates

    @property
    def supports_future_covariates(self) -> bool:
        return "future_covariates" in self._traits.covariates

    @property
    def supports_probabilistic_prediction(self) -> bool:
        return self._traits.probabilistic

    @property
    def supports_sample_weight(self) -> bool:
        return self._traits.weighted


add_safe_globals([CnCModel])
