"""The checked arguments of `CnCModel`, and the plan that they give for a panel."""

import copy
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from types import SimpleNamespace

import numpy as np
from darts.models import SKLearnModel

from darts_cnc import _darts
from darts_cnc._api.common import CommonArguments
from darts_cnc._default.blend_trial import BlendPlan
from darts_cnc._driver.preparing import Plan
from darts_cnc._driver.traits import required_covariates
from darts_cnc._numerics.clustering import Clustering
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.covariates import KINDS
from darts_cnc._runtime.call import Options, seed_of
from darts_cnc._spec.models import StageModels, build, check_blend, check_default_only, is_default
from darts_cnc._tables.survey import Survey
from darts_cnc._tables.words import Categories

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
