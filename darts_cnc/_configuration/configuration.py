"""The arguments of `CnCModel`, and the plan that they give for a panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Literal

import numpy as np
from darts.models import SKLearnModel

from darts_cnc import _darts
from darts_cnc._adjustment.point import checked_point
from darts_cnc._clustering.labels import Clusterer, Clustering
from darts_cnc._configuration.stage_models import (
    ModelLike,
    StageModels,
    as_stage,
    build,
    check_blend,
    check_default_only,
)
from darts_cnc._estimator.lags import auto_lags
from darts_cnc._methods.arguments import check_lags
from darts_cnc._methods.quantiles import Quantiles
from darts_cnc._panel.bounds import Bounds, GivenBounds
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.codes import GivenCategorical, read_categorical
from darts_cnc._panel.dates import Locale
from darts_cnc._panel.events import Holidays
from darts_cnc._panel.panel import typical_length
from darts_cnc._panel.tables.survey import Survey
from darts_cnc._panel.tables.words import Categories
from darts_cnc._pipeline import Plan
from darts_cnc._runtime.call import Options, RandomState, seed_of
from darts_cnc._selection.settings import FixedSettings
from darts_cnc._stages.blend.tuning import BlendPlan
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.traits import required_covariates
from darts_cnc.shrinkage import ShrinkageRegressionModel, shrinkage_stage


@dataclass(frozen=True)
class Configuration:
    """Its fields are the arguments of `CnCModel`, which documents them."""

    lags: _darts.Lags | Literal["auto"]
    lags_past_covariates: _darts.PastLags | None
    lags_future_covariates: _darts.FutureLags | None
    output_chunk_length: int
    output_chunk_shift: int
    add_encoders: Options | None
    n_clusters: int | Sequence[int] | None
    clusterer: Clusterer
    local_model: ModelLike
    cluster_model: ModelLike
    local_model_kwargs: Options | None
    cluster_model_kwargs: Options | None
    scaling: Literal["auto"] | None
    n_jobs: int | None
    random_state: RandomState
    point: str
    holidays: Holidays
    tz: str | None
    quantiles: Sequence[float] | None
    bounds: GivenBounds
    categorical_past_covariates: GivenCategorical
    categorical_future_covariates: GivenCategorical
    blend: float | Literal["auto"] | None

    def __post_init__(self) -> None:
        lags = 1 if isinstance(self.lags, str) and self.lags == "auto" else self.lags
        past, future = self.lags_past_covariates, self.lags_future_covariates
        check_lags(lags, past, future, self.output_chunk_shift)
        Clustering(self.clusterer, self.n_clusters)
        seed_of(self.random_state)
        if not isinstance(chunk := self.output_chunk_length, int) or chunk < 1:
            raise ValueError(f"`output_chunk_length` must be a positive integer, not {chunk!r}.")
        if self.scaling not in ("auto", None):
            raise ValueError(f"`scaling` must be 'auto' or None, not {self.scaling!r}.")
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"`n_jobs` must be a non-zero integer, not {self.n_jobs!r}.")
        checked_point(self.point)
        Bounds.of(self.bounds)
        read_categorical(self.categorical_past_covariates, self.categorical_future_covariates)
        Locale.of(self.tz, self.holidays)
        if self.quantiles is not None:
            Quantiles(self.quantiles)
        if self.blend is None:
            check_default_only(self.cluster_model, self._default_only())
        else:
            check_blend(self.blend, self.cluster_model)

    def plan(
        self,
        calendar: Calendar,
        lengths: np.ndarray,
        rows_weigh_alike: bool = True,
        lags: list[int] | None = None,
    ) -> Plan:
        """Return the plan for a panel of this calendar, whose series have these lengths."""
        lags = lags or self._given_lags() or self._auto_lags(calendar, lengths)
        models, scaling = self.models(lags), self.scaling is not None
        encoders = self._encoders(models)
        both = (models.local, models.cluster)
        local, cluster = (as_stage(model, scaling, rows_weigh_alike) for model in both)
        if isinstance(cluster, ShrinkageStage):  # What only stage 1 has lags for is for it alone.
            kinds = [kind for kind in cluster.traits.implied if kind not in local.traits.lagged]
            traits, blend = cluster.traits.without_lags_for(kinds), models.blend
            cluster = replace(
                cluster, traits=blend.traits(traits) if blend else traits, blend=blend
            )
        return Plan(
            local=local,
            clustering=Clustering(self.clusterer, self.n_clusters),
            cluster=cluster,
            lags=lags,
            add_encoders=encoders,
            required_covariates=sum((required_covariates(one, encoders) for one in models.all), ()),
            seed=seed_of(self.random_state),
            bounds=Bounds.of(self.bounds) or Bounds.of(models.cluster.model_params.get("bounds")),
        )

    def models(self, lags: list[int] | None = None) -> StageModels:
        """Build the stages' models.

        Without ``lags``, "auto" stands for the least that it can come to.
        """
        lags = lags or self._given_lags() or [-1]
        if tuple(lags) not in self._built:
            self._built[tuple(lags)] = self._build(lags)
        return self._built[tuple(lags)]

    @cached_property
    def _built(self) -> dict[tuple[int, ...], StageModels]:
        """Cache the models.

        Each refit of a backtest asks for them again, and Darts is slow to make a model.
        """
        return {}

    def _build(self, lags: list[int]) -> StageModels:
        own = {"lags": lags}
        inputs = own | {
            "lags_past_covariates": self.lags_past_covariates,
            "lags_future_covariates": self.lags_future_covariates,
        }
        output = {
            "output_chunk_length": self.output_chunk_length,
            "output_chunk_shift": self.output_chunk_shift,
        }
        # The default's stage 1 is the paper's scalar autoregression, which reads no covariates.
        for_local = own if self.local_model is None else inputs
        local = build("local_model", self.local_model, self.local_model_kwargs, for_local)
        given = partial(build, "cluster_model", self.cluster_model, self.cluster_model_kwargs)
        shared, default_only = inputs | output, self._default_only()
        if self.blend is None:
            return StageModels(local, given(shared | default_only))
        blend = BlendPlan(given(shared), None if isinstance(self.blend, str) else float(self.blend))
        return StageModels(local, build("cluster_model", None, None, shared | default_only), blend)

    def for_rows(self, rows: np.ndarray, n_series: int) -> "Configuration":
        """Return the configuration for only these of the panel's series."""
        if len(rows) == n_series:
            return self
        clustering = Clustering(self.clusterer, self.n_clusters).for_rows(rows, n_series)
        return replace(self, **vars(clustering))

    @property
    def zone(self) -> str | None:
        """Return the zone in which a table's times are read. With ``tz``, an index is in UTC."""
        return "UTC" if self.models().cluster.model_params.get("tz") else None

    def for_table(self, survey: Survey) -> tuple[Options, Categories]:
        """Return the arguments that mark a table's categorical covariates, and their categories."""
        passed = isinstance(self.cluster_model, ShrinkageRegressionModel)
        allowed = isinstance(self.models().cluster, ShrinkageRegressionModel) and not passed
        given = read_categorical(
            self.categorical_past_covariates, self.categorical_future_covariates
        )
        arguments, categories = {}, {}
        for kind, names in survey.columns.covariates.items():
            marked = list(given.get(kind, ()))
            for name in names:
                if found := survey.covariates[name].categories(name, str(name) in marked, allowed):
                    categories[name] = found
                    marked = list(dict.fromkeys([*marked, str(name)]))
                    arguments[f"categorical_{kind}"] = marked
        return arguments, categories

    def _default_only(self) -> Options:
        """Return the given arguments that only the default cluster model takes."""
        given = {"holidays": self.holidays, "tz": self.tz, "quantiles": self.quantiles}
        given["categorical_past_covariates"] = self.categorical_past_covariates
        given["categorical_future_covariates"] = self.categorical_future_covariates
        given["point"] = None if self.point == "mean" else self.point
        return {name: value for name, value in given.items() if value is not None}

    def _given_lags(self) -> list[int] | None:
        """Return the given lags, or under "auto" those of a regression model in either stage."""
        if not isinstance(self.lags, str):
            return _darts.darts_lags(self.lags, None, None, 0)["target"]
        for model in (self.cluster_model if self.blend is None else None, self.local_model):
            if isinstance(model, SKLearnModel) and "target" in model.lags:
                return sorted(set(model.lags["target"]))
        return None

    def _auto_lags(self, calendar: Calendar, lengths: np.ndarray) -> list[int]:
        model = self.models().cluster
        ours = isinstance(model, ShrinkageRegressionModel)
        fixed = shrinkage_stage(model).fixed if ours else FixedSettings()
        length = typical_length(lengths) - _darts.window_lengths(model)[1] + 1
        return auto_lags(calendar, fixed, length)

    def _encoders(self, models: StageModels) -> Options | None:
        if not (
            isinstance(models.cluster, ShrinkageRegressionModel) and models.cluster.add_encoders
        ):
            return self.add_encoders
        if self.add_encoders:
            raise ValueError(
                "`add_encoders` is set on both CnCModel and its cluster model. Keep one."
            )
        return models.cluster.add_encoders
