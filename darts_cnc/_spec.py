"""From the arguments of `CnCModel` to the plan that the driver runs.

This is the one place that tells the kinds of model apart.
"""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from types import SimpleNamespace
from typing import TypeAlias

import darts.models
import numpy as np
from darts.models import LinearRegressionModel, SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel
from sklearn.base import BaseEstimator, clone

from darts_cnc import _darts
from darts_cnc._api.arguments import CommonArguments
from darts_cnc._default.blend_trial import BlendPlan
from darts_cnc._default.search import lags_for
from darts_cnc._default.stage import DefaultStage
from darts_cnc._driver.preparing import Plan
from darts_cnc._driver.stage import Stage
from darts_cnc._driver.traits import Traits, required_covariates
from darts_cnc._numerics.clustering import Clustering
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.panel import typical_length
from darts_cnc._runtime.call import Options, seed_of
from darts_cnc._tables.survey import Survey
from darts_cnc._tables.words import Categories
from darts_cnc._wrapped import deep
from darts_cnc._wrapped.inspecting import takes_standardised
from darts_cnc._wrapped.least_squares import LeastSquaresStage
from darts_cnc._wrapped.stage import WrappedStage
from darts_cnc.reduced_rank import ReducedRankVAR
from darts_cnc.shrinkage import ShrinkageRegressionModel

_OURS = {model.__name__: model for model in (ShrinkageRegressionModel, ReducedRankVAR)}
# A Darts model as an instance, a class or a name; a scikit-learn regressor; or the default.
ModelLike: TypeAlias = ForecastingModel | BaseEstimator | type | str | None


@dataclass(frozen=True)
class StageModels:
    """The unfitted Darts models of stages 1 and 3, for one set of lags."""

    local: ForecastingModel
    cluster: ForecastingModel
    blend: BlendPlan | None = None  # with which the cluster model is the default

    def __post_init__(self) -> None:
        _check_local(self.local)
        _check_cluster(self.cluster)
        if self.blend:
            _check_blended(self.blend.pattern, self.cluster)

    @property
    def all(self) -> list[ForecastingModel]:
        return [self.local, self.cluster, *([self.blend.pattern] if self.blend else [])]

    def traits(self) -> Traits:
        traits = _traits(self.cluster)
        return (self.blend.traits(traits) if self.blend else traits).after(_traits(self.local))

    def stages(self, scaling: bool, rows_weigh_alike: bool) -> tuple[Stage, Stage]:
        local = as_stage(self.local, scaling, rows_weigh_alike)
        cluster = as_stage(self.cluster, scaling, rows_weigh_alike)
        if not isinstance(cluster, DefaultStage):
            return local, cluster
        # What only stage 1 has lags for is for it alone.
        kinds = [kind for kind in cluster.traits.implied if kind not in local.traits.lagged]
        traits = cluster.traits.without_lags_for(kinds)
        if self.blend:
            traits = self.blend.traits(traits)
        return local, replace(cluster, traits=traits, blend=self.blend)

    def auto_lags(self, calendar: Calendar, lengths: np.ndarray) -> list[int]:
        """Choose the lags. Seasons that the user gave come before those of the calendar."""
        given = self.cluster._stage.fixed.seasons if is_default(self.cluster) else None
        length = typical_length(lengths) - _darts.window_lengths(self.cluster)[1] + 1
        return lags_for(given or calendar.seasons, length)

    def encoders(self, given: Options | None) -> Options | None:
        """Return the encoders that the driver runs: those ``given``, or else the default's own."""
        if not (is_default(self.cluster) and self.cluster.add_encoders):
            return given
        if given:
            raise ValueError(
                "`add_encoders` is set on both CnCModel and its cluster model. Keep one."
            )
        return self.cluster.add_encoders


def is_default(model: object) -> bool:
    return isinstance(model, ShrinkageRegressionModel)


def _traits(model: ForecastingModel) -> Traits:
    return model._stage.traits if type(model) is ShrinkageRegressionModel else Traits.of(model)


def as_stage(model: ForecastingModel, scaling: bool, rows_weigh_alike: bool) -> Stage:
    """Return the model as a stage. Stock least squares runs in batches, with the same result."""
    if type(model) is ShrinkageRegressionModel:
        return model._stage
    scaled = scaling and takes_standardised(model)
    if rows_weigh_alike and _is_stock(model):
        return LeastSquaresStage(Traits.of(model), np.array(model.lags["target"]), scaled)
    return WrappedStage(Traits.of(model), model, scaled)


def _is_stock(model: ForecastingModel) -> bool:
    return (
        type(model) is LinearRegressionModel
        and model.likelihood is None
        and model.multi_models
        and set(model.lags) == {"target"}
        and len(set(model.lags["target"])) == len(model.lags["target"])
        and not (model.component_lags or model.kwargs or model.add_encoders)
    )


def build(
    argument: str, given: ModelLike, kwargs: Options | None, shared: Options
) -> ForecastingModel:
    """Build a stage's model.

    ``shared`` holds the lags and the output chunk, for what is not an instance yet.
    """
    extra = dict(kwargs or {})
    if isinstance(given, ForecastingModel):
        if extra:
            raise ValueError(
                f"`{argument}_kwargs` needs `{argument}` as a class or a name, not an instance."
            )
        return given
    if isinstance(given, str):
        name = given
        given = _OURS.get(given) or getattr(darts.models, given, None)
        if not (isinstance(given, type) and issubclass(given, ForecastingModel)):
            raise ValueError(
                f"`{argument}`: Darts has no model named {name!r}, or the package "
                "that it needs is not installed."
            )
    given = ShrinkageRegressionModel if given is None else given
    if isinstance(given, type) and issubclass(given, ForecastingModel):
        return given(**_accepted(given, shared) | extra)
    if not (hasattr(given, "fit") and hasattr(given, "predict")):
        raise ValueError(
            f"`{argument}` must be a Darts model (an instance, a class or a name) or a "
            f"scikit-learn regressor, not {given!r}."
        )
    if isinstance(given, type):
        return SKLearnModel(model=given(**extra), **shared)
    return SKLearnModel(model=clone(given, safe=False), **shared | extra)


def _accepted(model_class: type, shared: Options) -> Options:
    """Return the shared arguments as this class names them."""
    names = inspect.signature(model_class.__init__).parameters  # type: ignore[misc]
    back = -min(shared["lags"])
    offered = shared | {"input_chunk_length": back, "training_length": max(back + 1, 24)}
    return {name: value for name, value in offered.items() if name in names}


def check_default_only(given: ModelLike, arguments: Options) -> None:
    """Refuse arguments of the default cluster model beside another one."""
    named = _OURS.get(given) if isinstance(given, str) else given
    if not arguments or given is None or named is ShrinkageRegressionModel:
        return
    name = next(iter(arguments))
    if isinstance(given, ShrinkageRegressionModel):
        raise ValueError(
            f"A `cluster_model` that is an instance is used as configured. Pass `{name}` to the "
            "ShrinkageRegressionModel itself."
        )
    model = given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)
    raise ValueError(
        f"`{name}` is for the default cluster model. To have it with {model}, pass `blend='auto'`: "
        "that model then forecasts what the default's effects leave."
        + " Or turn the codes into flags."
        * name.startswith("categorical")
    )


def check_blend(blend: object, given: ModelLike) -> None:
    is_share = isinstance(blend, Real) and not isinstance(blend, bool) and 0 < float(blend) <= 1
    if not (is_share or (isinstance(blend, str) and blend == "auto")):
        raise ValueError(f"`blend` must be None, 'auto' or a number in (0, 1], not {blend!r}.")
    named = _OURS.get(given) if isinstance(given, str) else given
    if given is None or ShrinkageRegressionModel in (named, type(given)):
        raise ValueError(
            "`blend` is the share of another model beside the default. Pass one as "
            "`cluster_model`, such as 'LightGBMModel'."
        )


def _check_blended(model: ForecastingModel, default: ForecastingModel) -> None:
    name = type(model).__name__
    if not (isinstance(model, SKLearnModel) or deep.is_torch(model)):
        raise ValueError(
            f"With `blend`, one model serves all series, so it must be a regression, torch or "
            f"pretrained model. {name} is not one."
        )
    _check_cluster(model)
    shift = default.output_chunk_shift
    chunk = default.output_chunk_length
    if model.output_chunk_shift != shift or (shift and model.output_chunk_length < chunk):
        raise ValueError(
            f"With `blend`, CnCModel and its {name} must forecast the same steps. Give both the "
            "same `output_chunk_shift`, and with a shift the same `output_chunk_length`."
        )


def _check_local(model: ForecastingModel) -> None:
    if not isinstance(model, SKLearnModel) or "target" not in model.lags or _classifies(model):
        raise ValueError(
            f"`local_model` must be a regression model with target lags, since series are "
            f"clustered by their autoregressive coefficients. {type(model).__name__} is not one."
        )
    if "target" in model.component_lags:
        raise ValueError(
            "`local_model` sees one series at a time. Give it lags as a count or a list."
        )


def _check_cluster(model: ForecastingModel) -> None:
    problem = None
    if not model.supports_multivariate:
        problem = "is univariate only, and a cluster is forecast jointly"
    elif not model.supports_transferable_series_prediction:
        problem = "cannot forecast from a history other than the one it was fitted on"
    elif type(model).__name__.startswith("Conformal"):
        problem = "calibrates on a fitted model; put the CnCModel inside it instead"
    elif hasattr(model, "forecasting_models"):
        problem = "is an ensemble; put CnCModels inside it instead"
    elif _classifies(model):
        problem = "is a classifier"
    elif "target" in getattr(model, "component_lags", ()):
        problem = "has lags by component, but the components differ from cluster to cluster"
    if problem:
        raise ValueError(f"{type(model).__name__} cannot be the `cluster_model`: it {problem}.")


def _classifies(model: ForecastingModel) -> bool:
    return "Classifier" in type(model).__name__


_COVARIATE_LAGS = "lags_past_covariates", "lags_future_covariates"
_OUTPUT = "output_chunk_length", "output_chunk_shift"
_DEFAULT_ONLY = "holidays", "tz", "quantiles", *(f"categorical_{kind}" for kind in KINDS)


class Spec:
    """Bad arguments are refused at once. The constructor of `CnCModel` lists them."""

    def __init__(self, given: SimpleNamespace) -> None:
        self.given = given
        self._is_auto = isinstance(given.lags, str) and given.lags == "auto"
        with_lags = vars(given) | {"lags": 1 if self._is_auto else given.lags}
        self._common = CommonArguments.of(SimpleNamespace(**with_lags))
        self.clustering = Clustering(given.clusterer, given.n_clusters)
        if given.scaling not in ("auto", None):
            raise ValueError(f"`scaling` must be 'auto' or None, not {given.scaling!r}.")
        if not isinstance(given.n_jobs, Integral | None) or given.n_jobs == 0:
            raise ValueError(f"`n_jobs` must be a non-zero integer, not {given.n_jobs!r}.")
        if given.blend is None:
            check_default_only(given.cluster_model, self._default_only())
        else:
            check_blend(given.blend, given.cluster_model)
        # Each refit of a backtest asks for the models again, and Darts is slow to make one.
        self._built: dict[tuple[int, ...], StageModels] = {}

    def plan(
        self,
        calendar: Calendar,
        lengths: np.ndarray,
        rows_weigh_alike: bool = True,
        lags: list[int] | None = None,
    ) -> Plan:
        """Return the plan for a panel of this calendar, whose series have these lengths."""
        lags = lags or self._given_lags() or self.models().auto_lags(calendar, lengths)
        models = self.models(lags)
        encoders = models.encoders(self.given.add_encoders)
        local, cluster = models.stages(self.given.scaling is not None, rows_weigh_alike)
        return Plan(
            local=local,
            clustering=self.clustering,
            cluster=cluster,
            lags=lags,
            add_encoders=encoders,
            required_covariates=sum((required_covariates(one, encoders) for one in models.all), ()),
            seed=seed_of(self.given.random_state),
            bounds=self._common.bounds or Bounds.of(models.cluster.model_params.get("bounds")),
        )

    def models(self, lags: list[int] | None = None) -> StageModels:
        """Return the stages' models. Without ``lags``, "auto" stands for the least it can be."""
        key = tuple(lags or self._given_lags() or [-1])
        if key not in self._built:
            self._built[key] = self._build(list(key))
        return self._built[key]

    def for_rows(self, rows: np.ndarray, n_series: int) -> "Spec":
        """Return the spec for only these of the panel's series."""
        if len(rows) == n_series:
            return self
        spec = copy.copy(self)
        spec.clustering = self.clustering.for_rows(rows, n_series)
        return spec

    @property
    def zone(self) -> str | None:
        """Return the zone in which a table's times are read. With ``tz``, an index is in UTC."""
        return "UTC" if self.models().cluster.model_params.get("tz") else None

    def for_table(self, survey: Survey) -> tuple[Options, Categories]:
        """Return the arguments that mark a table's categorical covariates, and their categories."""
        # Only a default model that is built here can be given those arguments.
        allowed = is_default(self.models().cluster) and not is_default(self.given.cluster_model)
        arguments = {}
        categories = {}
        for kind, names in survey.columns.covariates.items():
            marked = list(self._common.codes.get(kind, ()))
            for name in names:
                found = survey.covariates[name].categories(name, str(name) in marked, allowed)
                if found:
                    categories[name] = found
                    marked = list(dict.fromkeys([*marked, str(name)]))
                    arguments[f"categorical_{kind}"] = marked
        return arguments, categories

    def _build(self, lags: list[int]) -> StageModels:
        given = self.given
        own = {"lags": lags}
        inputs = own | self._some(_COVARIATE_LAGS)
        # The default's stage 1 is the paper's scalar autoregression, which reads no covariates.
        for_local = own if given.local_model is None else inputs
        local = build("local_model", given.local_model, given.local_model_kwargs, for_local)
        cluster = partial(build, "cluster_model", given.cluster_model, given.cluster_model_kwargs)
        shared = inputs | self._some(_OUTPUT)
        if given.blend is None:
            return StageModels(local, cluster(shared | self._default_only()))
        share = None if isinstance(given.blend, str) else float(given.blend)
        blend = BlendPlan(cluster(shared), share)
        default = build("cluster_model", None, None, shared | self._default_only())
        return StageModels(local, default, blend)

    def _some(self, names: Sequence[str]) -> Options:
        return {name: getattr(self.given, name) for name in names}

    def _default_only(self) -> Options:
        """Return the given arguments that only the default cluster model takes."""
        found = {name: one for name, one in self._some(_DEFAULT_ONLY).items() if one is not None}
        return found if self.given.point == "mean" else found | {"point": self.given.point}

    def _given_lags(self) -> list[int] | None:
        """Return the given lags, or under "auto" those of a regression model in either stage."""
        given = self.given
        if not self._is_auto:
            return _darts.darts_lags(given.lags, None, None, 0)["target"]
        for model in (given.cluster_model if given.blend is None else None, given.local_model):
            if isinstance(model, SKLearnModel) and "target" in model.lags:
                return sorted(set(model.lags["target"]))
        return None
