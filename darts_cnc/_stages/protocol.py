"""What a stage is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import History, Tail
from darts_cnc._panel.layout import Layout
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.call import Options
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits
from darts_cnc._uncertainty.paths import LEAST_PATHS

_PARAMETERS = 16


@dataclass(frozen=True)
class Clusters:
    """The series that each cluster's model covers. A cluster may have none."""

    order: np.ndarray  # panel rows, cluster after cluster
    sizes: np.ndarray

    @staticmethod
    def of(labels: np.ndarray, usable: np.ndarray, order: np.ndarray | None = None) -> "Clusters":
        """Group the usable rows. Within a cluster they keep this ``order``, or else ascend."""
        rows = np.flatnonzero(usable) if order is None else order[usable[order]]
        order = rows[np.argsort(labels[rows], kind="stable")]
        return Clusters(order, np.bincount(labels[rows], minlength=labels.max() + 1))

    def members(self, clusters: np.ndarray | list[int]) -> np.ndarray:
        return self.order[ranges(bounds_of(self.sizes)[clusters], self.sizes[clusters])]

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """Sum a count for each row of the panel by cluster."""
        return np.diff(bounds_of(counts[self.order])[bounds_of(self.sizes)])


class Explanation(NamedTuple):
    table: Literal["components", "effects", "curve"]
    depth: int  # its numbers for each step of each series
    covariate: int = 0  # whose curve it is


@dataclass(frozen=True)
class Request:
    """The kind of forecast that is asked for."""

    n: int
    num_samples: int = 1
    parameters: bool = False
    seed: int = 0
    options: Options = field(default_factory=dict)
    explanation: Explanation | None = None  # in place of the forecast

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
    """Stage 1. Each kind of stage adds what it takes to hand out its fitted models."""

    coefs: np.ndarray  # (n, p) what is clustered

    def cleaned(self) -> Self:
        """Return a copy without any value of the training series."""
        return self


class ClusterFit(Protocol):
    """Stage 3."""

    needs_partners: ClassVar[bool] = True  # whether a cluster can be forecast only whole

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        """Return work for any worker, which gives (slots, n, samples)."""

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        """Return the runner's method that suits these tasks."""
        return runner.numeric

    @property
    def most_at_once(self) -> float:
        """Return about how many series one task may forecast, if that takes long."""
        return np.inf

    def with_shared(self, model: Carried | None) -> Self:
        """Return the fit with, or without, the one model that all parts of a panel run."""
        return self

    def doubts(self) -> dict[str, np.ndarray]:
        """Return what a user should know of the last values, with the places of those series."""
        return {}

    def chosen_settings(self) -> Options:
        """Return what tuning settled, as the cluster model's constructor takes it."""
        return {}

    def cleaned(self) -> Self:
        """Return a copy without any value of the training series."""
        return self


class Stage(Protocol):
    """An unfitted model, for stage 1 or 3."""

    borrows: ClassVar[bool] = False  # whether its fit can take in a series that it lacks
    # Whether members are sorted by identity. Users can call a Darts model, which goes by position.
    sorts_members: ClassVar[bool] = False

    traits: Traits

    def bytes_needed(self, size: int, length: int) -> float:
        """Estimate the memory of the fit of one cluster."""

    @property
    def input_argument(self) -> str | None:
        """Return the argument that says how far back the model reads, for an error to name."""
        return "lags"

    @property
    def shared(self) -> Carried | None:
        """Return the one fitted model that all parts of a panel run, if there is one."""
        return None

    def check_options(self, options: Options) -> None:
        """Refuse further arguments of ``fit`` that nothing would read."""

    def for_panel(self, calendar: Calendar, length: int) -> Self:
        """Settle all that follows from the whole panel's calendar and typical length."""
        return self

    def for_all_parts(self) -> Self:
        """Load whatever all parts of a panel share, once."""
        return self

    def tuning_sample(self, clusters: Clusters, lengths: np.ndarray, seed: int) -> np.ndarray:
        """Return the clusters from which the settings of all are chosen. There may be none."""
        return np.arange(0)

    def tuned(self, training: Training, clusters: Clusters, sample: np.ndarray) -> Self:
        """Return the stage with the settings that this sample of the clusters chooses."""
        return self

    def fit_local(self, training: Training) -> LocalFit: ...

    def coefs_of_short(self, panel: Panel) -> np.ndarray:
        """Return what `fit_local` gives as the coefficients of series that are too short for it."""

    def fit_clusters(self, training: Training, clusters: Clusters) -> ClusterFit: ...
