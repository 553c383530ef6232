"""From the ``local_model`` and ``cluster_model`` arguments to the stages that run them."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import darts.models
import numpy as np
from darts.models import LinearRegressionModel, SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel
from sklearn.base import clone

from darts_cnc._stages.batched import LeastSquaresStage
from darts_cnc._stages.delegated import LOCATION_SCALE, QUANTILES, DelegatedStage
from darts_cnc._stages.protocol import Stage, Training
from darts_cnc._stages.traits import Traits
from darts_cnc.reduced_rank import ReducedRankVAR
from darts_cnc.shrinkage import ShrinkageRegressionModel

_OURS = {model.__name__: model for model in (ShrinkageRegressionModel, ReducedRankVAR)}
_SHARED = ("lags_past_covariates", "lags_future_covariates")
_OUTPUT = ("output_chunk_length", "output_chunk_shift")


@dataclass(frozen=True)
class Choice:
    """The unfitted models of both stages, for one set of lags."""

    local: ForecastingModel
    cluster: ForecastingModel
    lags: list[int]
    add_encoders: dict | None
    scaling: str | None

    @staticmethod
    def of(parameters: dict[str, Any], lags: list[int]) -> "Choice":
        """``parameters`` are those of `CnCModel`."""
        shared = {"lags": lags} | {name: parameters[name] for name in _SHARED}
        output = {name: parameters[name] for name in _OUTPUT}
        # The default's stage 1 is the paper's scalar autoregression, which reads no covariates.
        for_local = {"lags": lags} if parameters["local_model"] is None else shared
        local = _build("local_model", parameters, for_local)
        cluster = _build("cluster_model", parameters, shared | output)
        _check_local(local)
        _check_cluster(cluster)
        encoders = parameters["add_encoders"]
        if isinstance(cluster, ShrinkageRegressionModel) and cluster.add_encoders:
            if encoders:
                raise ValueError(
                    "`add_encoders` is set on both CnCModel and its cluster model. Keep one."
                )
            encoders = cluster.add_encoders
        return Choice(local, cluster, lags, encoders, parameters["scaling"])

    def traits(self) -> Traits:
        """A forecast needs only the cluster model, but a fit must satisfy both."""
        local, cluster = Traits.of(self.local), Traits.of(self.cluster)
        return replace(
            cluster,
            min_length=max(local.min_length, cluster.min_length),
            covariates=tuple(dict.fromkeys(cluster.covariates + local.covariates)),
        )

    def fixed_seasons(self) -> tuple[int, ...] | None:
        """The seasons that the user gave the default model."""
        ours = isinstance(self.cluster, ShrinkageRegressionModel)
        return self.cluster._fixed.get("seasons") if ours else None

    def stage(self, model: ForecastingModel, training: Training | None = None) -> Stage:
        """The batched engine wherever it gives what the model itself would."""
        if type(model) is ShrinkageRegressionModel:
            return model._stage()
        likelihood = model.likelihood.type.value if model.likelihood else "quantile"
        # A Poisson or Gamma model, say, has no meaning on standardised values.
        scaled = self.scaling is not None and likelihood in LOCATION_SCALE + QUANTILES
        plain = training is None or (training.weights is None and training.sampling.keeps_all)
        if plain and _is_stock(model):
            return LeastSquaresStage(Traits.of(model), np.array(model.lags["target"]), {}, scaled)
        return DelegatedStage(model, Traits.of(model), scaled)


def instance_lags(parameters: dict[str, Any]) -> list[int] | None:
    """The target lags of a configured regression model in either stage."""
    for name in ("cluster_model", "local_model"):
        model = parameters[name]
        if isinstance(model, SKLearnModel) and "target" in model.lags:
            return sorted(set(model.lags["target"]))
    return None


def _is_stock(model: ForecastingModel) -> bool:
    return (
        type(model) is LinearRegressionModel
        and model.likelihood is None
        and model.multi_models
        and set(model.lags) == {"target"}
        and len(set(model.lags["target"])) == len(model.lags["target"])
        and not (model.component_lags or model.kwargs or model.add_encoders)
    )


def _build(argument: str, parameters: dict[str, Any], shared: dict[str, Any]) -> ForecastingModel:
    given, extra = parameters[argument], dict(parameters[f"{argument}_kwargs"] or {})
    if isinstance(given, ForecastingModel):
        if extra:
            raise ValueError(
                f"`{argument}_kwargs` needs `{argument}` as a class or a name, not an instance."
            )
        return given
    if isinstance(given, str):
        given = _OURS.get(given) or getattr(darts.models, given, None)
        if not (isinstance(given, type) and issubclass(given, ForecastingModel)):
            raise ValueError(
                f"`{argument}`: Darts has no model named {parameters[argument]!r}, or the package "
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


def _accepted(model_class: type, shared: dict[str, Any]) -> dict[str, Any]:
    """The shared arguments as this class names them."""
    names = inspect.signature(model_class.__init__).parameters  # type: ignore[misc]
    back = -min(shared["lags"])
    offered = shared | {"input_chunk_length": back, "training_length": max(back + 1, 24)}
    return {name: value for name, value in offered.items() if name in names}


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
