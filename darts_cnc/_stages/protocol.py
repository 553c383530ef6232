"""What a stage is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import History
from darts_cnc._panel.layout import Layout
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.traits import Traits


@dataclass(frozen=True)
class Sampling:
    """Which origins become training rows: every ``stride``-th, and the last ``most`` of those."""

    stride: int = 1
    most: int | None = None
    anchor: int = 0  # an origin that is kept; one for the whole panel and both stages

    @property
    def keeps_all(self) -> bool:
        return self.stride == 1 and self.most is None


@dataclass(frozen=True)
class Training:
    """Checked and aligned input of a fit."""

    layout: Layout
    names: list[str]  # distinct, one per series
    history: History
    covariates: dict[str, Covariates]
    weights: Panel | None
    usable: np.ndarray  # (n,) whether a series has enough history for the models
    sampling: Sampling
    validation: "Training | None"
    options: dict[str, Any]  # further arguments for the cluster model's fit
    seed: int
    runner: Runner
    notes: Notes = field(default_factory=Notes)

    def without_last(self, steps: int) -> "Training":
        raw, rows = self.history.raw, np.arange(len(self.names))
        cut = raw.cut(rows, raw.starts, raw.ends - steps)
        return replace(
            self,
            history=History.of(cut, self.history.scalar),
            weights=self.weights and self.weights.cut(rows, raw.starts, cut.ends),
            notes=Notes(),
        )

    def note_filled_gaps(self) -> None:
        """For a model that cannot tell a filled value from a real one."""
        self.notes.add(
            "Missing values were filled from each series' own past before training",
            np.flatnonzero(self.usable & (self.history.raw.gaps() > 0)),
            self.layout.describe,
        )

    def row_span(self, traits: Traits) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last origin at which each series has a whole training row."""
        first = self.history.starts + traits.window_lengths[0]
        last = self.history.ends - traits.window_lengths[1]
        for kind, covariates in self.covariates.items():
            if reach := traits.reach(kind):
                starts, ends = covariates.span()
                first = np.maximum(first, starts - reach[0])
                last = np.minimum(last, ends - 1 - reach[1])
        return first, last


@dataclass(frozen=True)
class Clusters:
    """The series that each cluster's model covers. A cluster may have none."""

    order: np.ndarray  # panel rows, cluster after cluster
    sizes: np.ndarray

    @staticmethod
    def of(labels: np.ndarray, usable: np.ndarray) -> "Clusters":
        rows = np.flatnonzero(usable)
        order = rows[np.argsort(labels[rows], kind="stable")]
        return Clusters(order, np.bincount(labels[rows], minlength=labels.max() + 1))

    def members(self, clusters: np.ndarray | list[int]) -> np.ndarray:
        return self.order[ranges(bounds_of(self.sizes)[clusters], self.sizes[clusters])]


@dataclass(frozen=True)
class Request:
    """The kind of forecast that is asked for."""

    n: int
    num_samples: int = 1
    parameters: bool = False
    seed: int = 0
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Jobs:
    """Forecasts to make, each of one cluster at one origin. A slot is one member of one job."""

    clusters: np.ndarray  # (jobs,) ascending
    origins: np.ndarray  # (jobs,)
    rows: np.ndarray  # (slots,) in the panel being forecast
    windows: np.ndarray  # (slots, lookback)
    covariates: dict[str, Covariates]
    layout: Layout


@dataclass(frozen=True)
class LocalFit:
    coefs: np.ndarray  # (n, p) what is clustered
    state: dict[str, Any]  # what it takes to hand out the fitted models


class ClusterFit(Protocol):
    def task(self, jobs: Jobs, request: Request) -> tuple:
        """A function and its arguments, for any worker, that give (slots, n, samples)."""

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        """The runner's method that suits these tasks."""


class Stage(Protocol):
    @property
    def traits(self) -> Traits: ...

    def bytes_needed(self, size: int, length: int) -> float:
        """Rough memory of the fit of one cluster."""

    def check_options(self, options: dict[str, Any]) -> None:
        """Refuse further arguments of ``fit`` that nothing would read."""

    def fit_local(self, training: Training) -> LocalFit: ...

    def fit_clusters(self, training: Training, clusters: Clusters) -> ClusterFit: ...
