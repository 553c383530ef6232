"""What the driver asks of a model in stage 1 or 3, and what it keeps of the fit.

A new kind of model is a `Stage`, with a `ClusterFit` for what it learns. Only the abstract methods
are needed. The others do nothing, unless a model has more to offer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._driver.training import Backend, Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._numerics.features import Features
from darts_cnc._numerics.records import Floats, Ints, PerSeries
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._numerics.var import Var
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import YEAR
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.panel import History, Panel, Tail, typical_length
from darts_cnc._panel.series import Layout
from darts_cnc._runtime.call import Call, Options
from darts_cnc._runtime.memory import check_room
from darts_cnc._runtime.runner import Runner

_PARAMETERS = 16


@dataclass(frozen=True)
class Clusters:
    """The series that each cluster's model covers. A cluster may have none."""

    order: Annotated[Ints, "n"]  # panel rows, cluster after cluster
    sizes: Annotated[Ints, "Clusters"]

    @staticmethod
    def of(labels: np.ndarray, usable: np.ndarray, order: np.ndarray | None = None) -> "Clusters":
        """Group the usable rows. Within a cluster they keep this ``order``, or else ascend."""
        rows = np.flatnonzero(usable) if order is None else order[usable[order]]
        order = rows[np.argsort(labels[rows], kind="stable")]
        return Clusters(order, np.bincount(labels[rows], minlength=labels.max() + 1))

    def members(self, clusters: np.ndarray | list[int]) -> np.ndarray:
        return self.order[ranges(bounds_of(self.sizes)[clusters], self.sizes[clusters])]

    def take(self, clusters: np.ndarray) -> "Clusters":
        return Clusters(self.members(clusters), self.sizes[clusters])

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """Sum a count for each row of the panel by cluster."""
        return np.diff(bounds_of(counts[self.order])[bounds_of(self.sizes)])


class Explanation(NamedTuple):
    table: Literal["components", "effects", "curve"]
    depth: int  # its numbers for each step of each series
    covariate: int = 0  # whose curve it is


class Explainable(NamedTuple):
    """The names of all that a model's explanations show."""

    calendar: list[str]  # the seasons, the shortest first, and perhaps "holidays"
    covariates: list[tuple[str, list[float]]]  # each name, with its codes if it has any
    holidays: list[str]
    blended: bool


class SetAside(NamedTuple):
    """What a model has left out of each of the panel's series."""

    counts: np.ndarray  # (n,) of values
    notes: np.ndarray  # (n,) the reasons, as text
    moments: np.ndarray  # (n, 2) the mean and the deviation of the other values, or NaN


LEAST_PATHS = 64  # Ranks among fewer sample paths would blur how series move together.


@dataclass(frozen=True)
class Request:
    """The kind of forecast that is asked for."""

    n: int
    num_samples: int = 1
    parameters: bool = False
    seed: int = 0
    options: Options = field(default_factory=dict)
    explanation: Explanation | None = None  # in place of the forecast
    levels: tuple[float, ...] = ()  # of quantiles, in place of the model's own parameters

    @property
    def depth(self) -> int:
        """Return about how many values are worked on for each step of each series."""
        if self.explanation is not None:
            return self.explanation.depth
        if self.num_samples > 1:
            return max(self.num_samples, LEAST_PATHS)
        return _PARAMETERS if self.parameters else 1


@dataclass(frozen=True)
class Jobs:
    """Forecasts to make, each of one cluster at one origin. A slot is one member of one job."""

    clusters: np.ndarray  # (jobs,) ascending
    origins: np.ndarray  # (jobs,)
    rows: np.ndarray  # (slots,) in the panel being forecast; -1 for a partner that is absent
    windows: np.ndarray  # (slots, window)
    history: History | Tail  # that they are cut from
    covariates: dict[str, Covariates]
    layout: Layout


@dataclass(frozen=True)
class LocalFit:
    """A fitted stage 1. Each kind of stage adds what it takes to hand out its models."""

    coefs: Annotated[Floats, "n lags"]  # what is clustered

    def darts_model(
        self, fitted: "FittedPanel", pattern: ForecastingModel, row: int
    ) -> ForecastingModel | None:
        """Return one series' fitted model, given the unfitted one. It is None if there is none."""
        return None

    def cleaned(self) -> Self:
        """Return a copy without any value of the training series."""
        return self


class ClusterFit(ABC):
    """A fitted stage 3."""

    needs_partners: ClassVar[bool] = True  # whether a cluster can be forecast only whole
    borrows: ClassVar[bool] = False  # whether it has `newcomers`
    any_quantiles: ClassVar[bool] = False  # whether it serves any `Request.levels`

    @abstractmethod
    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        """Return work for any worker, which gives forecasts (slots, n, samples)."""

    @abstractmethod
    def darts_model(
        self, fitted: "FittedPanel", pattern: ForecastingModel, cluster: int
    ) -> ForecastingModel:
        """Return the fitted model of a cluster that has members, given the unfitted one."""

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        """Return the runner's method that suits these tasks."""
        return runner.numeric

    @property
    def most_at_once(self) -> float:
        """Return about how many series one task may forecast, if that takes long."""
        return np.inf

    def newcomers(
        self, asked: "Asked", rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Forecast series that no cluster holds. Yield some of the pairs, and their forecasts."""
        raise NotImplementedError

    def peers(self, fitted: "FittedPanel") -> PerSeries | None:
        """Return what `newcomers` needs to know of all series, to forecast a launch."""
        return None

    def note_unfamiliar(self, asked: "Asked", rows: np.ndarray, origins: np.ndarray) -> None:
        """Warn of whatever these forecasts read and the fit has not seen."""
        return None

    def believed(self, asked: "Asked", past: Panel) -> Panel:
        """Return the training series with NaN for the values that the model sets aside."""
        return past

    def set_aside(self, fitted: "FittedPanel") -> SetAside:
        n = len(fitted.labels)
        return SetAside(np.zeros(n, np.int64), np.full(n, "", object), np.full((n, 2), np.nan))

    def doubts(self) -> dict[str, np.ndarray]:
        """Return what a user should know of the last values, with the places of those series."""
        return {}

    def facts(self, fitted: "FittedPanel") -> dict[str, str | np.ndarray]:
        """Return further lines for a notebook. An array stands for those rows of the panel."""
        return {}

    def explainable(self, clock: Clock) -> Explainable:
        """Name what `task` gives for a `Request.explanation`, or else raise an error."""
        raise ValueError(
            "`components` and `effects` are for the default cluster model. With another, pass "
            "`blend`, use darts_cnc.plotting.influence for who drives whom, or pass one of "
            "`cluster_models_` to darts.explainability.ShapExplainer."
        )

    def coefficients(self) -> tuple[Var, np.ndarray] | None:
        """Return a linear model's autoregressions, and its slopes (n, H, q) on the covariates."""
        return None

    def influence(self, fitted: "FittedPanel", cluster: int) -> np.ndarray | None:
        """Return the norms (target, driver) of a linear model's standardised lag coefficients."""
        return None

    def chosen_settings(self) -> Options:
        """Return what the fit has chosen, as the cluster model's constructor takes it."""
        return {}

    @property
    def has_lasting_prior(self) -> bool:
        """Say whether a later fit can go on from this one, by `Stage.continuing`."""
        return False

    def with_shared(self, model: object) -> Self:
        """Return the fit with the one model that all parts of a panel run, or with None."""
        return self

    def cleaned(self) -> Self:
        """Return a copy without any value of the training series."""
        return self


@dataclass(frozen=True)
class Stage(ABC):
    """An unfitted model, for stage 1 or 3."""

    borrows: ClassVar[bool] = False  # as in `ClusterFit`
    measures_effects: ClassVar[bool] = False  # whether it has `features`
    # Whether members are sorted by identity. Users can call a Darts model, which goes by position.
    sorts_members: ClassVar[bool] = False

    traits: Traits

    @abstractmethod
    def fit_local(self, training: Training) -> LocalFit:
        """Fit a model of each series alone. There may be no usable one."""

    @abstractmethod
    def fit_clusters(self, training: Training, clusters: Clusters) -> ClusterFit:
        """Fit a model of each cluster."""

    @abstractmethod
    def bytes_needed(self, size: int, length: int) -> float:
        """Estimate the memory of the fit of one cluster."""

    def check_memory(self, size: int, length: int) -> None:
        check_room(
            self.bytes_needed(int(size), int(length)),
            f"A cluster of {size} series",
            f"Raise `n_clusters`, or use cluster_model=ReducedRankVAR. {self.how_to_read_less}",
        )

    def check_options(self, options: Options) -> None:
        """Refuse further arguments of ``fit`` that nothing would read."""
        return None

    @property
    def input_argument(self) -> str | None:
        """Return the argument that says how far back the model reads, for an error to name."""
        return "lags"

    @property
    def how_to_read_less(self) -> str:
        name = self.input_argument
        return f"A smaller `{name}` needs less." if name else "A smaller model needs less."

    # A stage may learn from the whole panel before it fits the parts. These are in order of use.

    def for_panel(self, backend: Backend) -> Self:
        """Settle what follows from the panel's calendar, its length and its codes."""
        return self

    def surveyed(self, backend: Backend) -> Self:
        """Do the same, and add what a sample of the series shows of the dates."""
        return self

    def features(self, training: Training) -> Features:
        """Measure what series are clustered on, beside their lag coefficients."""
        return {}

    def regrouped(
        self, backend: Backend, labels: np.ndarray, lags: list[int], may_grow: bool
    ) -> np.ndarray:
        """Return the labels of other clusters, if those forecast better than these."""
        return labels

    def with_prior(self, backend: Backend, labels: np.ndarray) -> Self:
        """Return the stage with all that the clusters share."""
        return self

    @property
    def shared(self) -> object:
        """Return the one fitted model that all parts of a panel run, or None."""
        return None

    # A stage may also go on from an earlier fit that has a lasting prior. ``places`` then says
    # where that fit holds each series, or -1.

    def updating(self, backend: Backend, before: ClusterFit, places: np.ndarray) -> Self:
        """Keep as much of the earlier fit as suits a newer panel."""
        return self

    def continuing(self, before: ClusterFit, places: np.ndarray, recent: bool) -> Self:
        """Keep the earlier fit's prior. If it is ``recent``, keep what changes slowly too."""
        return self

    @property
    def prior_depends_on(self) -> tuple:
        """Return what two stages must agree in, for one to continue the other."""
        return ()

    def for_points_only(self) -> Self:
        """Return the stage without the work that only intervals need."""
        return self


# The share by which the history may move on, or of the series that may be new, under one tuning.
MOST_CHANGE = 1 / 3


class Vintage(NamedTuple):
    """A panel as a fresh fit saw it."""

    end: int  # the tick after its last, on the clock's first grid
    length: int  # of a typical history
    added: int = 0  # series since

    @staticmethod
    def of(clock: Clock, starts: np.ndarray, ends: np.ndarray) -> "Vintage":
        end = clock.after(clock.last_stamp(ends), np.zeros(1, np.int64))[0]
        return Vintage(int(end), typical_length(ends - starts))

    def outdated(self, later: "Vintage", n_series: int, clock: Clock) -> str | None:
        """Say why the tuning should be redone, if it should."""
        moved = abs(later.end - self.end)
        if moved > MOST_CHANGE * self.length:
            return f"the settings were chosen on {self.length} steps, and {moved} have passed since"
        if self.length * clock.mean_step_days <= YEAR < later.length * clock.mean_step_days:
            return "the history now spans a year, so a yearly shape can be learned"
        if self.added > MOST_CHANGE * n_series:
            return f"{self.added} series have joined since the clusters were found"
        return None


@dataclass(frozen=True)
class FittedPanel:
    """All that a fit has learned. It never changes, so a failed fit leaves the last one whole."""

    layout: Layout
    identity: Identity
    traits: Traits
    starts: Annotated[Ints, "n"]  # tick of each series' first value; its end is in the identity
    gaps: Annotated[Ints, "n"]  # missing values after that
    scalar: ScalarAR
    labels: Annotated[Ints, "n"]
    clusters: Annotated[Clusters, "Modelled"]
    stage: Annotated[ClusterFit, "Modelled"]
    covariate_names: dict[str, list[str]]  # of each kind that a forecast must be given
    bounds: Bounds
    encoding: Encoding | None
    tail: Tail | None  # None after a clean save
    tail_covariates: dict[str, Covariates]
    short: Panel | None  # the whole of the series that no cluster holds, if the stage can use it
    lags: list[int]  # as ``lags="auto"`` was read
    local: LocalFit | None  # None where stage 1 is not kept
    vintage: Vintage | None = None  # of the last fresh fit, if this is an update

    def usable(self) -> np.ndarray:
        usable = np.zeros(len(self.labels), bool)
        usable[self.clusters.order] = True
        return usable

    def check_covariates(self, kind: str, given: bool) -> None:
        """Refuse a kind that the fit had and that is not ``given``, or the other way round."""
        if kind in self.covariate_names and not given:
            raise ValueError(f"The model was fitted with `{kind}`. Pass them here too.")
        ignored = kind in self.traits.covariates and not self.traits.reach(kind)
        if given and kind not in self.covariate_names and not ignored:
            raise ValueError(
                f"Got `{kind}`, but the model was fitted without them. Leave them out, or `fit` "
                "it with them."
            )

    def places(self, known: np.ndarray) -> np.ndarray:
        """Return where the stage holds these rows of the panel, or -1. Row -1 is a new series."""
        places = np.full(len(self.labels) + 1, -1)
        places[self.clusters.order] = np.arange(len(self.clusters.order))
        return places[known]

    def names(self, rows: np.ndarray) -> list[str]:
        return [self.identity.label(row) for row in rows]

    def part(self, rows: np.ndarray, stage: ClusterFit) -> "FittedPanel":
        """Return these series as a panel of one cluster: one wide series if they end together.

        The stage has them in the order of ``rows``, and the panel in that of the user's input.
        """
        order = np.argsort(np.argsort(rows))
        rows = np.sort(rows)
        names = self.names(rows)
        ends = self.identity.ends[rows]
        like = self.layout.members[np.searchsorted(self.layout.bounds, rows[0], "right") - 1]
        like = like._replace(attrs=dict.fromkeys(like.attrs))
        parts = [[name] for name in names] if np.ptp(ends) else [names]
        members = [like._replace(components=pd.Index(part)) for part in parts]
        return replace(
            self,
            layout=Layout(self.layout.clock, members, len(members) == 1),
            identity=Identity.by_component(names, ends),
            starts=self.starts[rows],
            gaps=self.gaps[rows],
            scalar=self.scalar.take(rows),
            labels=np.zeros(len(rows), np.int64),
            clusters=Clusters(order, np.array([len(rows)])),
            stage=stage,
            tail=self.tail and self.tail.take(rows),
            tail_covariates={kind: kept.take(rows) for kind, kept in self.tail_covariates.items()},
            short=None,
            local=None,
        )

    def cleaned(self) -> "FittedPanel":
        """Return a copy without any value of the training series."""
        local = self.local and self.local.cleaned()
        stage = self.stage.cleaned()
        return replace(self, tail=None, tail_covariates={}, short=None, local=local, stage=stage)


@dataclass(frozen=True)
class GivenPanel:
    """The panel to forecast."""

    layout: Layout
    known: np.ndarray  # (n,) each series' row in the training panel, or -1
    history: History | Tail
    covariates: dict[str, Covariates]
    peers: PerSeries | None = None  # as in `ClusterFit`, if the fit holds only a part of the panel


@dataclass(frozen=True)
class Asked:
    """One request, for *pairs* of a row of the given panel and an origin."""

    fitted: FittedPanel
    given: GivenPanel
    request: Request
    call: Call

    def with_covariates(self, covariates: dict[str, Covariates]) -> Self:
        return replace(self, given=replace(self.given, covariates=covariates))
