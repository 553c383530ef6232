"""The data that a stage is fitted on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from darts_cnc._driver.traits import Traits
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.covariates import Codes, Covariates
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.panel import History, Panel
from darts_cnc._panel.series import Layout
from darts_cnc._runtime.call import Call, Options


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
    identity: Identity
    order: np.ndarray  # (n,) the rows, sorted by identity
    calendar: Calendar
    history: History
    covariates: dict[str, Covariates]  # with the encodings
    given_covariates: dict[str, Covariates]
    encoding: Encoding | None
    weights: Panel | None
    usable: np.ndarray  # (n,) whether a series has enough history for the models
    sampling: Sampling
    validation: "Training | None"
    options: Options  # further arguments for the cluster model's fit
    seed: int
    call: Call

    def without_last(self, steps: int) -> "Training":
        raw = self.history.raw
        rows = np.arange(len(self.usable))
        cut = raw.cut(rows, raw.starts, raw.ends - steps)
        return replace(
            self,
            calendar=Calendar.of(self.layout.clock, cut, self.order),
            history=History.of(cut, self.history.scalar),
            weights=self.weights and self.weights.cut(rows, raw.starts, cut.ends),
            call=Call(self.call.runner),
        )

    def note_filled_gaps(self) -> None:
        """Warn of the gaps, for a model that cannot tell a filled value from a real one."""
        self.call.caveats.add(
            "Missing values were filled from each series' own past before training",
            np.flatnonzero(self.usable & (self.history.raw.gaps() > 0)),
            self.layout.describe,
        )

    def row_span(self, traits: Traits) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last origin at which each series has a whole training row."""
        first = self.history.starts + traits.window_lengths[0]
        last = self.history.ends - traits.window_lengths[1]
        for kind, covariates in self.covariates.items():
            reach = traits.row_reach(kind)
            if reach:
                starts, ends = covariates.span()
                first = np.maximum(first, starts - reach[0])
                last = np.minimum(last, ends - 1 - reach[1])
        return first, last


T = TypeVar("T")


class Backend(ABC):
    """The series of one fit, wherever they are: in this process, or on Dask's workers.

    It knows a little of each series, and runs tasks on those that they need.
    """

    layout: Layout
    calendar: Calendar
    encoding: Encoding | None
    lengths: np.ndarray  # (n,)
    usable: np.ndarray  # (n,) as in `Training`
    order: np.ndarray  # (n,) likewise
    seed: int
    call: Call

    @abstractmethod
    def on_rows(self, task: Callable[[Training, np.ndarray], T], rows: np.ndarray) -> T:
        """Run one task on these series. It gets training data, and their rows in that."""

    @abstractmethod
    def map(
        self, task: Callable[..., T], title: str, *by_series: np.ndarray
    ) -> list[tuple[np.ndarray, T]]:
        """Run a task on each part of the panel, and return the part's rows with the result.

        The task gets the part's training data, and its rows of the arrays ``by_series``. Series
        that are equal in the first of those arrays lie in one part.
        """

    @abstractmethod
    def map_clusters(self, task: Callable[[Training, np.ndarray], Any], labels: np.ndarray) -> list:
        """Run a task on parts that hold whole clusters. Each result stays where its part is."""

    @abstractmethod
    def seen_codes(self, known: Codes) -> Codes:
        """Add the codes that the series' categorical covariates have had."""
