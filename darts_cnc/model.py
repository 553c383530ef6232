"""Cluster-and-Conquer as a Darts model."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import GlobalForecastingModel
from darts.utils.serialization import add_safe_globals

from darts_cnc import _darts
from darts_cnc._clustering.labels import (
    candidate_counts,
    check_arguments,
    is_ready,
    least_largest_size,
)
from darts_cnc._configuration.stage_models import Choice, instance_lags
from darts_cnc._estimator.lags import auto_lags
from darts_cnc._inspection import views as _views
from darts_cnc._inspection.summary import summary
from darts_cnc._methods import gridsearch as _gridsearch
from darts_cnc._methods.base import PanelModel, by_name, is_pooled, seed_of
from darts_cnc._panel.calendar import panel_seasons, typical_length
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.layout import Layout, SeriesLike, read
from darts_cnc._panel.panel import Panel
from darts_cnc._pipeline.selection import cluster
from darts_cnc._pipeline.training import (
    Fitted,
    Prepared,
    check_memory,
    check_required_covariates,
    prepare,
)
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.traits import Traits
from darts_cnc.shrinkage import check_lags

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
        As in Darts' ``LinearRegressionModel``.
    n_clusters
        None is one for every 10 series. A list of counts is chosen among on held-out history.
        1 is one dense model, and the number of series is one model per series.
    clusterer
        ``"metis"`` (the paper's), ``"residual"`` (METIS on the correlation of one-step errors),
        ``"spectral"``, ``"random"``, a scikit-learn clusterer, or one label per series. A series
        labelled -1 stands alone.
    local_model, cluster_model
        The models of stages 1 and 3; by default `ShrinkageRegressionModel`. A Darts model as an
        instance is used as configured. As a class or a name it gets the lags and output chunk
        above. A scikit-learn regressor is wrapped in ``SKLearnModel``.
    local_model_kwargs, cluster_model_kwargs
        Further constructor arguments for a class, a name or the default.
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
        lags_past_covariates: int | list[int] | None = None,
        lags_future_covariates: tuple[int, int] | list[int] | None = None,
        output_chunk_length: int = 1,
        *,
        output_chunk_shift: int = 0,
        add_encoders: dict | None = None,
        n_clusters: int | Sequence[int] | None = None,
        clusterer: Any = "metis",
        local_model: Any = None,
        cluster_model: Any = None,
        local_model_kwargs: dict[str, Any] | None = None,
        cluster_model_kwargs: dict[str, Any] | None = None,
        scaling: Literal["auto"] | None = "auto",
        n_jobs: int | None = -1,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(add_encoders=add_encoders)
        check_lags(
            1 if _is_auto(lags) else lags,
            lags_past_covariates,
            lags_future_covariates,
            output_chunk_shift,
        )
        check_arguments(clusterer, n_clusters)
        seed_of(random_state)
        if not isinstance(output_chunk_length, int) or output_chunk_length < 1:
            raise ValueError(
                f"`output_chunk_length` must be a positive integer, not {output_chunk_length!r}."
            )
        if scaling not in ("auto", None):
            raise ValueError(f"`scaling` must be 'auto' or None, not {scaling!r}.")
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"`n_jobs` must be a non-zero integer, not {n_jobs!r}.")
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
            One for each series, or one for all. Weights may be ``"linear"`` or ``"exponential"``.
        verbose
            Whether to show progress bars.
        max_samples_per_ts
            Train on only so many of the most recent samples.
        stride
            Keep one sample in each block of so many steps, the same in stages 1 and 3.
        kwargs
            ``val_series`` with its covariates and weights, which are cut to each cluster, and
            anything else that the ``fit`` of the cluster model takes.
        """
        kwargs |= dict(zip(KINDS, (past_covariates, future_covariates)))
        kwargs |= {"max_samples_per_ts": max_samples_per_ts, "sample_weight": sample_weight}
        return self._fit(series, verbose, kwargs | {"stride": stride})

    def _learn(self, series: Any, arguments: dict[str, Any], verbose: bool, notes: Notes) -> Fitted:
        choice, prepared, counts = self._prepare(series, arguments, verbose, notes)
        training, clusterer = prepared.training, self.model_params["clusterer"]
        local_stage, cluster_stage = (
            choice.stage(m, training) for m in (choice.local, choice.cluster)
        )
        cluster_stage.check_options(training.options)

        local = local_stage.fit_local(training)
        labels = cluster(prepared, local, clusterer, counts, cluster_stage)
        clusters = Clusters.of(labels, training.usable)
        check_memory(cluster_stage, clusters.sizes.max(), training.history.raw.lengths.max())
        models = cluster_stage.fit_clusters(training, clusters)

        return replace(prepared.fitted(labels, clusters, models), local=local, lags=choice.lags)

    def _prepare(
        self, series: Any, arguments: dict[str, Any], verbose: bool, notes: Notes
    ) -> tuple[Choice, Prepared, list[int | None]]:
        """Everything that can be refused before any work, and then the training data."""
        given, (layout, panel) = self.model_params, read(series)
        choice = Choice.of(given, self._lags_for(layout, panel))
        counts = candidate_counts(given["clusterer"], given["n_clusters"], len(panel))
        for model in (choice.local, choice.cluster):
            check_required_covariates(model, arguments, choice.add_encoders)
        size = least_largest_size(given["clusterer"], counts, len(panel))
        check_memory(choice.stage(choice.cluster), size, typical_length(panel.lengths))
        run = seed_of(given["random_state"]), Runner(self._n_jobs, verbose), notes
        prepared = prepare(
            layout, panel, arguments, choice.traits(), choice.lags, choice.add_encoders, *run
        )
        return choice, prepared, counts

    def _given_lags(self) -> list[int] | None:
        if _is_auto(lags := self.model_params["lags"]):
            return instance_lags(self.model_params)
        return _darts.darts_lags(lags, None, None, 0)["target"]

    def _lags_for(self, layout: Layout, panel: Panel) -> list[int]:
        return self._given_lags() or self._auto_lags(
            panel_seasons(layout.clock, panel), panel.lengths
        )

    def _auto_lags(self, seasons: tuple[int, ...], lengths: np.ndarray) -> list[int]:
        length = typical_length(lengths) - self._traits.window_lengths[1] + 1
        return auto_lags(self._choice.fixed_seasons() or seasons, length)

    def _input_length(self, series: list[TimeSeries]) -> int:
        return (
            Choice.of(self.model_params, self._lags_for(*read(series))).traits().window_lengths[0]
        )

    def _for_rows(self, rows: np.ndarray, n_series: int) -> "CnCModel":
        given = dict(self.model_params)
        if len(rows) == n_series:
            return self
        candidate_counts(given["clusterer"], given["n_clusters"], n_series)
        if is_ready(given["clusterer"]):
            given |= {"clusterer": np.asarray(given["clusterer"], object)[rows], "n_clusters": None}
        elif given["n_clusters"] is not None:
            given["n_clusters"] = np.minimum(given["n_clusters"], len(rows)).tolist()
        return type(self)(**given)

    @classmethod
    def gridsearch(cls, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any], float]:
        """Darts' grid search, with its arguments. ``series`` may also be a list.

        For a list, each candidate scores the mean of ``metric`` over the series. One of
        `darts_cnc.metrics` is pooled over all series and windows instead.
        """
        arguments = by_name(GlobalForecastingModel.gridsearch.__func__, *args, **kwargs)
        if isinstance(arguments["series"], TimeSeries) and not is_pooled(arguments["metric"]):
            return super().gridsearch(**arguments)
        return _gridsearch.gridsearch(cls, arguments)

    @property
    def labels_(self) -> np.ndarray:
        """Each series' cluster, in input order."""
        return self._state().labels.copy()

    @property
    def n_clusters_(self) -> int:
        return len(self._state().clusters.sizes)

    @property
    def lags_(self) -> list[int]:
        """The lags in use, with ``"auto"`` resolved."""
        return list(self._state().lags or ())

    @property
    def local_coefs_(self) -> np.ndarray:
        """Stage 1's coefficients, series by lags. As in Darts, the most distant lag is first."""
        local = self._state().local
        assert local is not None
        return local.coefs.copy()

    @property
    def settings_(self) -> dict[str, Any]:
        """What the default cluster model chose, as ``cluster_model_kwargs``. Empty for others."""
        settings = getattr(self._state().stage, "settings", None)
        return asdict(settings) if settings else {}

    @property
    def local_models_(self) -> Sequence[Any]:
        """The fitted Darts model of each series; None for one too short for it."""
        fitted = self._state()
        return _views.OnAccess(
            len(fitted.labels), partial(_views.local_model, fitted, self._choice.local)
        )

    @property
    def cluster_models_(self) -> Sequence[Any]:
        """The fitted Darts model of each cluster; None for one whose series are all too short."""
        build = partial(_views.cluster_model, self._state(), self._choice.cluster)
        return _views.OnAccess(self.n_clusters_, build)

    def summary(self) -> pd.DataFrame:
        """One row per training series: its cluster, the history used, and any fallback."""
        return summary(self._state())

    def _adopt(self, fitted: Fitted) -> None:
        self.__dict__.pop("_choice", None)
        super()._adopt(fitted)

    @cached_property
    def _choice(self) -> Choice:
        """Before a fit, ``lags="auto"`` stands for the least that it can come to."""
        lags = self._fitted.lags if self._fitted else self._given_lags()
        return Choice.of(self.model_params, lags or [-1])

    @property
    def _traits(self) -> Traits:
        return self._fitted.traits if self._fitted else self._choice.traits()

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
    def likelihood(self) -> Any:
        return self._choice.cluster.likelihood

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


def _is_auto(lags: Any) -> bool:
    return isinstance(lags, str) and lags == "auto"


add_safe_globals([CnCModel])
