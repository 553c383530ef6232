"""The result of a fit."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._linear.ragged import distinct_pairs
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.history import History, Tail
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout
from darts_cnc._panel.panel import Panel
from darts_cnc._pipeline.plan import Plan
from darts_cnc._pipeline.vintage import Vintage
from darts_cnc._stages.protocol import ClusterFit, Clusters, LocalFit
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits


@dataclass(frozen=True)
class FittedPanel:
    """All that a fit has learned. It never changes, so a failed fit leaves the last one whole."""

    layout: Layout
    identity: Identity
    traits: Traits
    starts: np.ndarray  # (n,) tick of each series' first value; its end is in the identity
    gaps: np.ndarray  # (n,) missing values after that
    scalar: ScalarAR
    labels: np.ndarray
    clusters: Clusters
    stage: ClusterFit
    covariate_names: dict[str, list[str]]  # of each kind that a forecast must be given
    bounds: Bounds
    encoding: Encoding | None
    tail: Tail | None  # None after a clean save
    tail_covariates: dict[str, Covariates]
    short: Panel | None  # the whole of the series that no cluster holds, if the stage can use it
    lags: list[int]  # as ``lags="auto"`` was read
    local: LocalFit | None  # None where stage 1 is not kept
    vintage: Vintage | None = None  # of the last fresh fit, if this is an update

    @staticmethod
    def of(
        plan: Plan, training: Training, labels: np.ndarray, clusters: Clusters, stage: ClusterFit
    ) -> "FittedPanel":
        history, traits, given = training.history, plan.traits, training.given_covariates
        length = max(traits.window, -history.scalar.lags[0])
        tail = _tail(history, labels, clusters, length)
        earliest = tail.origins[np.searchsorted(tail.rows, np.arange(len(labels)))]
        short = np.flatnonzero(~training.usable) if plan.cluster.borrows else None
        if short is not None:
            earliest[short] = history.starts[short]
        reaches = {kind: reach for kind in given if (reach := traits.reach(kind))}
        return FittedPanel(
            layout=training.layout,
            identity=training.identity,
            traits=traits,
            starts=history.starts,
            gaps=history.raw.gaps(),
            scalar=history.scalar,
            labels=labels,
            clusters=clusters,
            stage=stage,
            covariate_names={kind: given[kind].names for kind in reaches},
            bounds=plan.bounds,
            encoding=training.encoding,
            tail=tail,
            tail_covariates={
                kind: given[kind].since(earliest + min(reach[0], -length) - (traits.chunk or 1) + 1)
                for kind, reach in reaches.items()
            },
            short=None if short is None else history.raw.take(short),
            lags=plan.lags,
            local=None,
        )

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

    def cleaned(self) -> "FittedPanel":
        """Return a copy without any value of the training series."""
        local, stage = self.local and self.local.cleaned(), self.stage.cleaned()
        return replace(self, tail=None, tail_covariates={}, short=None, local=local, stage=stage)


def _tail(history: History, labels: np.ndarray, clusters: Clusters, length: int) -> Tail:
    """Return each series' own last window, and its partners' windows at that time."""
    which, origins, _ = distinct_pairs(labels[clusters.order], history.ends[clusters.order])
    rows, origins, _ = distinct_pairs(
        np.concatenate([np.arange(len(labels)), clusters.members(which)]),
        np.concatenate([history.ends, origins.repeat(clusters.sizes[which])]),
    )
    return Tail(history.starts, history.ends, rows, origins, history.windows(rows, origins, length))
