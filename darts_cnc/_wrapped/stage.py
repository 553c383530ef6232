"""The stages with any Darts model: one copy of it per series, or per cluster."""

import copy
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np
from darts import TimeSeries
from darts.models import SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel

from darts_cnc import _darts
from darts_cnc._driver.stage import (
    ClusterFit,
    Clusters,
    FittedPanel,
    Jobs,
    LocalFit,
    Request,
    Stage,
)
from darts_cnc._driver.training import Backend, Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import bounds_of, groups
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.runner import Runner, split
from darts_cnc._runtime.threads import one_thread
from darts_cnc._wrapped import deep
from darts_cnc._wrapped.blocks import Block
from darts_cnc._wrapped.deep import blaming, fresh
from darts_cnc._wrapped.inspecting import QUANTILES, likelihood_of, linear_coefs
from darts_cnc._wrapped.tuned_once import TunedOnce
from darts_cnc.reduced_rank import ReducedRankVAR

_LOCAL_BATCHES = 64
_INPUT_ARGUMENTS = ("input_chunk_length", "lags")


@dataclass(frozen=True)
class WrappedLocal(LocalFit):
    models: Annotated[list[ForecastingModel | None], "n"]

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, row: int
    ) -> ForecastingModel | None:
        return self.models[row]

    def cleaned(self) -> Self:
        return replace(self, models=_without_series(self.models))


@dataclass(frozen=True)
class WrappedClusters(ClusterFit):
    """A fitted Darts model for each cluster; None for one without a usable series."""

    models: list[deep.Carried | None]
    blocks: list[Block | None]
    traits: Traits
    shared: deep.Weights | None = None  # of a frozen model, on which all the others run

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, cluster: int
    ) -> ForecastingModel:
        model = deep.unpacked(self.models[cluster])
        if self.shared:
            model = deep.twin(self.shared.model, model)
        return deep.with_trainer(model) if deep.is_torch(model) else model

    def with_shared(self, model: object) -> Self:
        assert model is None or isinstance(model, deep.Weights)
        return replace(self, shared=model)

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        blocks = [self.blocks[cluster] for cluster in jobs.clusters]
        bounds = bounds_of(np.array([len(block.names) for block in blocks if block]))
        clock = jobs.layout.clock
        calls = []
        for group in groups(jobs.clusters):
            cluster = int(jobs.clusters[group[0]])
            block = blocks[group[0]]
            assert block is not None
            arguments: dict[str, list[TimeSeries]] = {
                name: [] for name in ("series", *block.columns)
            }
            model = deep.unpacked(self.models[cluster])
            codes = {k: getattr(model, f"categorical_{k}", None) or () for k in block.columns}
            for job in group:
                slots = slice(bounds[job], bounds[job + 1])
                origin = jobs.origins[job]
                known = origin - jobs.history.starts[jobs.rows[slots]].min()
                back = int(np.clip(known, self.traits.lookback, self.traits.window))
                arguments["series"].append(block.target(clock, jobs.windows[slots, -back:], origin))
                for kind in block.columns:
                    low, high = self.traits.reach(kind, request.n) or (0, 0)
                    ticks = range(origin + min(low, -back), origin + max(high + 1, 0))
                    given = jobs.covariates[kind]
                    rows = jobs.rows[slots]
                    arguments[kind].append(
                        block.covariates(kind, clock, given, rows, ticks, categorical=codes[kind])
                    )
            calls.append(_Prediction(cluster, self.models[cluster], block, arguments))
        return partial(_forecast, calls, request, self.shared)

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        return runner.sharing if self.shared else runner.models

    @property
    def most_at_once(self) -> float:
        return deep.MOST_AT_ONCE if self.shared else np.inf

    def cleaned(self) -> Self:
        return replace(self, models=_without_series(self.models))


class _Prediction(NamedTuple):
    cluster: int
    model: deep.Carried
    block: Block
    arguments: dict[str, list[TimeSeries]]


def _forecast(
    calls: list[_Prediction], request: Request, shared: deep.Weights | None
) -> np.ndarray:
    results = []
    for cluster, held, block, arguments in calls:
        model = deep.twin(shared.model, held) if shared else deep.unpacked(held)
        options = request.options | {
            "num_samples": request.num_samples,
            "predict_likelihood_parameters": request.parameters,
            "random_state": (request.seed + cluster) % 2**32,
            "show_warnings": False,
        }
        turn = (
            deep.DRAWING
            if shared and model.likelihood and not request.parameters
            else nullcontext()
        )
        with blaming(f"cluster {cluster}", block.names), deep.quietly(model), turn:
            if isinstance(model, GlobalForecastingModel):
                forecasts = model.predict(request.n, **arguments, **options)
            else:
                singles = (dict(zip(arguments, values)) for values in zip(*arguments.values()))
                forecasts = [model.predict(request.n, **one, **options) for one in singles]
        shifted: float | np.ndarray = 1.0
        powers: int | np.ndarray = 1
        if request.parameters and likelihood_of(model) not in QUANTILES:
            shifted = np.arange(model.likelihood.num_parameters) == 0
            # The "sigma" of a regression model's Gaussian likelihood is a variance.
            powers = 2 - shifted if isinstance(model, SKLearnModel) else 1
        for forecast in forecasts:
            values = forecast.all_values(copy=False).reshape(request.n, len(block.names), -1)
            values = values * block.scale[:, None] ** powers + block.mean[:, None] * shifted
            results.append(values.transpose(1, 0, 2))
    return np.concatenate(results)


@dataclass(frozen=True)
class WrappedStage(Stage):
    """``model`` is never fitted itself: it is the pattern of the copies."""

    model: ForecastingModel
    scaled: bool
    shared: deep.Weights | None = None  # of a frozen model, once it is loaded

    @property
    def input_argument(self) -> str | None:
        return next((name for name in _INPUT_ARGUMENTS if name in self.model.model_params), None)

    def bytes_needed(self, size: int, length: int) -> float:
        lags = getattr(self.model, "lags", {}).get("target")
        inputs = size * (len(lags) if lags else self.traits.lookback)
        outputs = 0 if isinstance(self.model, ReducedRankVAR) else size * (self.traits.chunk or 1)
        return 8.0 * inputs * (outputs + (3 * length if lags else 0))

    def check_options(self, options: Options) -> None:
        if "trainer" in options and deep.is_torch(self.model):
            raise ValueError(
                "One `trainer` cannot train a model for each cluster. Give its arguments to the "
                "cluster model as `pl_trainer_kwargs`."
            )

    def with_prior(self, backend: Backend, labels: np.ndarray) -> Self:
        """Load a frozen model, once for all clusters."""
        if self.shared or not deep.is_frozen(self.model):
            return self
        return replace(self, shared=deep.loaded(self.model))

    def fit_local(self, training: Training) -> LocalFit:
        training.note_filled_gaps()
        rows = np.flatnonzero(training.usable)
        n = len(training.usable)
        models: list[ForecastingModel | None] = [None] * n
        coefs = np.zeros((n, len(self.model.lags["target"])))
        if not len(rows):
            return WrappedLocal(coefs, models)
        stage = self._searched(training, np.random.default_rng(training.seed).choice(rows, 1))
        runs = split(np.ones(len(rows)), np.ceil(min(len(rows) / _LOCAL_BATCHES, 200)))
        tasks = (
            (
                stage,
                [stage._job(training, rows[k : k + 1], rows[k]) for k in range(r.start, r.stop)],
            )
            for r in runs
        )
        parts = training.call.runner.models(_fit_local, tasks, len(runs), "Local models")
        for fit, row in zip((fit for part in parts for fit in part), rows):
            models[row], coefs[row] = fit
        return WrappedLocal(coefs, models)

    def fit_clusters(self, training: Training, clusters: Clusters) -> WrappedClusters:
        training.note_filled_gaps()
        spans = training.history.starts[clusters.order], training.history.ends[clusters.order]
        if not self.traits.weighted and any(np.ptp(ticks) for ticks in spans):
            training.call.caveats.say(
                "The cluster model takes no sample weights, so where the members of a cluster have "
                "different spans it also trains on the values filled in around them."
            )
        which = np.flatnonzero(clusters.sizes)
        members = np.split(clusters.order, np.cumsum(clusters.sizes)[:-1])
        stage = self._searched(
            training, members[np.random.default_rng(training.seed).choice(which)]
        )
        models: list[deep.Carried | None] = [None] * len(members)
        blocks: list[Block | None] = [None] * len(members)

        def task(cluster: int) -> tuple:
            job = stage._job(training, members[cluster], cluster)
            blocks[cluster] = job.block
            arguments = job.arguments | copy.deepcopy(training.options)
            if training.validation is not None and self.traits.validation:
                rows = members[cluster]
                arguments |= job.block.validation_arguments(training.validation, rows, self.traits)
            return stage, replace(job, arguments=arguments), len(which) > 1

        runner = training.call.runner
        way_out = "Lower `n_clusters`, or pass `blend`, which keeps one."
        # A frozen model has nothing to learn, and other processes would need its weights.
        mapper = replace(runner, n_jobs=1).sharing if self.shared else runner.models
        if not self.shared:
            deep.check_weights(self.model, len(which), way_out)
        fits = mapper(_fit_cluster, map(task, which.tolist()), len(which), "Cluster models")
        for model, cluster in zip(fits, which):
            models[cluster] = model
            if cluster == which[0] and not self.shared:
                deep.check_weights(deep.unpacked(model), len(which) - 1, way_out)
        return WrappedClusters(models, blocks, self.traits, self.shared)

    def _job(self, training: Training, rows: np.ndarray, number: int) -> "_Job":
        block = Block.of(training, rows, self.traits, self.scaled, deep.input_dtype(self.model))
        lists = isinstance(self.model, GlobalForecastingModel)
        arguments: Options = block.fit_arguments(training, rows, self.traits, lists)
        sampling = training.sampling
        if not sampling.keeps_all:
            arguments |= {"stride": sampling.stride, "max_samples_per_ts": sampling.most}
        parameters = dict(self.model.model_params)
        for kind in block.columns:
            parameters |= _by_copy(
                parameters, kind, block.copies(kind, training.covariates[kind].names)
            )
        return _Job(int(number), block, parameters, arguments, int(training.seed + number) % 2**32)

    def _searched(self, training: Training, rows: np.ndarray) -> "WrappedStage":
        """Return this stage with a `TunedOnce` regressor replaced by what wins on these series."""
        if not isinstance(self.model.model_params.get("model"), TunedOnce):
            return self
        search = self.fitted(self._job(training, rows, 0), "the tuning sample").model
        parameters = self.model.model_params | {"model": search.chosen_}
        return replace(self, model=type(self.model)(**parameters))

    def fitted(self, job: "_Job", what: str) -> ForecastingModel:
        with blaming(what, job.block.names):
            if "series" not in job.arguments:
                raise ValueError("`stride` leaves too few training samples. Use a smaller one.")
            model = fresh(self.model, job.parameters, job.seed, f"cluster_{job.number}")
            if self.shared:
                return deep.fitted_shell(self.shared, model, job.arguments)
            model.fit(**job.arguments)
        return model


@dataclass(frozen=True)
class _Job:
    number: int
    block: Block
    parameters: Options  # of the constructor
    arguments: Options  # of ``fit``
    seed: int


def _by_copy(parameters: Options, kind: str, copies: dict[str, str]) -> Options:
    """Rewrite the arguments that name these covariates' components, for each member's copy."""

    def renamed(name: str) -> list[str]:
        return [one for one, component in copies.items() if component == name] or [name]

    found: Options = {}
    lags = parameters.get(f"lags_{kind}")
    if isinstance(lags, dict):
        found[f"lags_{kind}"] = {one: lags[name] for name in lags for one in renamed(name)}
    names = parameters.get(f"categorical_{kind}")
    if names:
        names = [names] if isinstance(names, str) else names
        found[f"categorical_{kind}"] = [one for name in names for one in renamed(name)]
    return found


def _fit_local(stage: WrappedStage, jobs: list[_Job]) -> list[tuple[ForecastingModel, np.ndarray]]:
    fits = []
    with one_thread():
        for job in jobs:
            model = stage.fitted(job, "stage 1")
            with blaming("stage 1", job.block.names):
                coefs = linear_coefs(model, job.arguments)
            fits.append((_with_last_window(model, stage.traits), coefs))
    return fits


def _fit_cluster(stage: WrappedStage, job: _Job, one_of_many: bool) -> deep.Carried:
    with deep.quietly(stage.model), one_thread() if one_of_many else nullcontext():
        model = stage.fitted(job, f"cluster {job.number}")
    model = _with_last_window(model, stage.traits)
    return model if stage.shared else deep.carried(model)


def _with_last_window(model: ForecastingModel, traits: Traits) -> ForecastingModel:
    """Cut the training series that Darts keeps to the last window, which a forecast reads."""
    if isinstance(model, GlobalForecastingModel) and model.training_series is not None:
        end = model.training_series.end_time()
        model.training_series = model.training_series[-traits.window :].copy()
        for kind in traits.covariates:
            name = kind.removesuffix("s") + "_series"
            series = getattr(model, name)
            if series is not None:
                back = max(traits.window, -(traits.reach(kind) or (0,))[0])
                kept = (series.time_index > end).sum() + back
                setattr(model, name, series[-int(kept) :].copy())
    return model


def _without_series(models: list[deep.Carried | None]) -> list[deep.Carried | None]:
    """Clean the models as Darts does for saving. A torch model's file keeps its last window."""
    return [
        _darts.cleaned(model) if isinstance(model, GlobalForecastingModel) else model
        for model in models
    ]
