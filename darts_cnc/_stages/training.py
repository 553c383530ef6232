"""The data that a stage is fitted on."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.history import History
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.call import Call, Options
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
        raw, rows = self.history.raw, np.arange(len(self.usable))
        cut = raw.cut(rows, raw.starts, raw.ends - steps)
        return replace(
            self,
            calendar=Calendar(self.layout.clock, cut, self.order),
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
            if reach := traits.row_reach(kind):
                starts, ends = covariates.span()
                first = np.maximum(first, starts - reach[0])
                last = np.minimum(last, ends - 1 - reach[1])
        return first, last
