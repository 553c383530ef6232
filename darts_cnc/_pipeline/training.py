"""From the arguments of ``fit`` to checked training data, and from fitted stages to a model."""

import os
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._linear.ragged import distinct_pairs
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._panel.clock import lanes
from darts_cnc._panel.covariates import (
    KINDS,
    Covariates,
    Encoding,
    check_cover,
    read_covariates,
    read_weights,
    with_encodings,
)
from darts_cnc._panel.history import History, Tail, fit_scalars
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout, read
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes, first_few
from darts_cnc._stages.delegated import DelegatedClusters, without_series
from darts_cnc._stages.protocol import ClusterFit, Clusters, LocalFit, Sampling, Stage, Training
from darts_cnc._stages.traits import Traits

_VALIDATION = ("val_series", "val_past_covariates", "val_future_covariates", "val_sample_weight")


class TooShortError(ValueError):
    """No series of the panel is long enough for the model."""


@dataclass(frozen=True)
class Fitted:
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
    widths: dict[str, int]  # components of each kind of covariates that a forecast must be given
    encoding: Encoding | None
    tail: Tail | None  # None after a clean save
    tail_covariates: dict[str, Covariates]
    local: LocalFit | None = None
    lags: list[int] | None = None  # as ``lags="auto"`` was read

    def usable(self) -> np.ndarray:
        usable = np.zeros(len(self.labels), bool)
        usable[self.clusters.order] = True
        return usable

    def cleaned(self) -> "Fitted":
        """Without any value of the training series."""
        local = self.local
        if local is not None and "models" in local.state:
            local = replace(local, state={"models": without_series(local.state["models"])})
        stage = self.stage
        if isinstance(stage, DelegatedClusters):
            stage = replace(stage, models=without_series(stage.models))
        return replace(self, tail=None, tail_covariates={}, local=local, stage=stage)


@dataclass(frozen=True)
class Prepared:
    """Training data, with what the edge must remember of it."""

    training: Training
    traits: Traits
    identity: Identity
    given: dict[str, Covariates]  # without encodings
    encoding: Encoding | None

    def fitted(self, labels: np.ndarray, clusters: Clusters, stage: ClusterFit) -> Fitted:
        history, traits = self.training.history, self.traits
        # Each series' own last window, and its partners' windows at that time.
        n, rows = len(labels), clusters.order
        which, origins, _ = distinct_pairs(labels[rows], history.ends[rows])
        rows, origins, _ = distinct_pairs(
            np.concatenate([np.arange(n), clusters.members(which)]),
            np.concatenate([history.ends, origins.repeat(clusters.sizes[which])]),
        )
        length = max(traits.lookback, -history.scalar.lags[0])
        tail = Tail(
            history.starts, history.ends, rows, origins, history.windows(rows, origins, length)
        )
        earliest = origins[np.searchsorted(rows, np.arange(n))]
        reaches = {kind: reach for kind in self.given if (reach := traits.reach(kind))}
        return Fitted(
            layout=self.training.layout,
            identity=self.identity,
            traits=traits,
            starts=history.starts,
            gaps=history.raw.gaps(),
            scalar=history.scalar,
            labels=labels,
            clusters=clusters,
            stage=stage,
            widths={kind: len(self.given[kind].names) for kind in reaches},
            encoding=self.encoding,
            tail=tail,
            tail_covariates={
                kind: self.given[kind].since(earliest + min(reach[0], -length))
                for kind, reach in reaches.items()
            },
        )


def prepare(
    layout: Layout,
    panel: Panel,
    arguments: dict[str, Any],
    traits: Traits,
    lags: list[int],
    add_encoders: dict | None,
    seed: int,
    runner: Runner,
    notes: Notes,
) -> Prepared:
    """Check and align the other ``arguments`` of ``fit``, and fill the panel's gaps."""
    options = dict(arguments)
    given = {kind: options.pop(kind, None) for kind in KINDS}
    validation = {name: options.pop(name, None) for name in _VALIDATION}
    weights, sampling = options.pop("sample_weight", None), _sampling(options, panel, traits)
    if weights is not None and not traits.weighted:
        raise ValueError("The cluster model does not support `sample_weight`.")
    if weights is not None:
        weights = read_weights(weights, layout, panel, "sample_weight")
    covariates = _covariates(given, layout, traits, "")

    gaps = panel.gaps()
    usable = (panel.lengths >= traits.min_length) & (panel.lengths - gaps > 1)
    if not usable.any():
        raise TooShortError(
            f"The model needs series of at least {traits.min_length} steps, and the longest, "
            f"{layout.describe(int(panel.lengths.argmax()))}, has {panel.lengths.max()} from its "
            "first value on. Use fewer lags, or lags='auto'."
        )
    _check_training_cover(covariates, layout, panel, np.flatnonzero(usable), traits, "")
    notes.add(
        "No values, so the forecast is NaN", np.flatnonzero(panel.lengths == 0), layout.describe
    )
    notes.add(
        f"Too short for the cluster model, which needs {traits.min_length} steps, and so forecast "
        "from their own history",
        np.flatnonzero(~usable & (panel.lengths > 0)),
        layout.describe,
    )

    encoding = None
    if add_encoders:
        main = usable & (lanes(panel.ends) == lanes(panel.ends[usable.argmax()]))
        span = int(panel.starts[main].min()), int(panel.ends[main].max())
        encoding = Encoding(add_encoders, traits.encoder_settings, *span)
    identity = Identity.of(layout, panel)
    history = History.of(panel, fit_scalars(panel, np.union1d(lags, [-1]), runner))
    training = Training(
        layout=layout,
        names=identity.labels(),
        history=history,
        covariates=_encoded(covariates, encoding, layout, panel),
        weights=weights,
        usable=usable,
        sampling=sampling,
        validation=None,
        options=options,
        seed=seed,
        runner=runner,
        notes=notes,
    )
    if validation["val_series"] is not None and traits.validation:
        checked = _validation(validation, training, identity, traits, encoding)
        training = replace(training, validation=checked)
    return Prepared(training, traits, identity, covariates, encoding)


def check_required_covariates(
    model: ForecastingModel, arguments: dict[str, Any], add_encoders: dict | None
) -> None:
    """A regression model with covariate lags must get covariates, unless an encoder makes them."""
    encoders = [*(add_encoders or {}).values(), *(model.add_encoders or {}).values()]
    for kind, short in zip(KINDS, ("past", "future")):
        encoded = any(isinstance(encoder, dict) and short in encoder for encoder in encoders)
        if short in getattr(model, "lags", ()) and arguments.get(kind) is None and not encoded:
            raise ValueError(f"`lags_{kind}` is set, but `fit` got no `{kind}`.")


def check_memory(stage: Stage, size: int, length: int) -> None:
    """Refuse a cluster whose fit would not go into this machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        memory = 64 << 30
    if (needed := stage.bytes_needed(int(size), int(length))) > memory:
        raise ValueError(
            f"A cluster of {size} series would need about {needed / 2**30:,.0f} GiB of memory, and "
            f"this machine has {memory / 2**30:.0f}. Raise `n_clusters`, use fewer lags, or use "
            "cluster_model=ReducedRankVAR."
        )


def _sampling(options: dict[str, Any], panel: Panel, traits: Traits) -> Sampling:
    stride, most = options.pop("stride", 1), options.pop("max_samples_per_ts", None)
    for name, value in (("stride", stride), ("max_samples_per_ts", 1 if most is None else most)):
        if not isinstance(value, Integral) or value < 1:
            raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
    return Sampling(int(stride), most, int(panel.ends.max()) - traits.window_lengths[1])


def _covariates(
    given: dict[str, Any], layout: Layout, traits: Traits, prefix: str
) -> dict[str, Covariates]:
    found = {}
    for kind, series in given.items():
        if series is not None and kind not in traits.covariates:
            raise ValueError(
                f"Got `{prefix}{kind}`, which the model does not take. Set `lags_{kind}`, on the "
                "cluster model itself if you pass an instance, or choose a model that takes them."
            )
        if series is not None:
            found[kind] = read_covariates(series, layout, prefix + kind)
    return found


def _encoded(
    covariates: dict[str, Covariates], encoding: Encoding | None, layout: Layout, panel: Panel
) -> dict[str, Covariates]:
    if encoding is None:
        return covariates
    return with_encodings(covariates, encoding.covariates(layout.clock, panel.starts, panel.ends))


def _check_training_cover(
    covariates: dict[str, Covariates],
    layout: Layout,
    panel: Panel,
    rows: np.ndarray,
    traits: Traits,
    prefix: str,
) -> None:
    """Covariates may start late, as in Darts, but must serve the last row and reach the end."""
    for kind, given in covariates.items():
        low, high = traits.reach(kind) or (-1, -1)
        last = panel.ends[rows] - traits.window_lengths[1]
        final = np.minimum(last + high, panel.ends[rows] - 1)
        check_cover(given, prefix + kind, layout, rows, final - high + low, final)


def _validation(
    given: dict[str, Any],
    training: Training,
    identity: Identity,
    traits: Traits,
    encoding: Encoding | None,
) -> Training:
    """The validation set, row for row like the training panel."""
    layout, panel = read(given["val_series"], training.layout.clock, "val_series")
    known = identity.match(layout, panel, training.notes)
    if not np.array_equal(np.sort(known), np.arange(len(training.names))):
        raise ValueError("`val_series` must hold the same series as `series`, each of them once.")
    order, needed = np.argsort(known), sum(traits.window_lengths)
    if len(short := order[training.usable & (panel.lengths[order] < needed)]):
        raise ValueError(
            f"`val_series` needs at least {needed} steps for {first_few(short, layout.describe)}."
        )
    covariates = _covariates({kind: given[f"val_{kind}"] for kind in KINDS}, layout, traits, "val_")
    _check_training_cover(covariates, layout, panel, order[training.usable], traits, "val_")
    covariates = _encoded(covariates, encoding, layout, panel)
    if covariates.keys() != training.covariates.keys():
        raise ValueError("`val_series` needs the same kinds of covariates as `series`.")
    weights = given["val_sample_weight"]
    if weights is not None:
        weights = read_weights(weights, layout, panel, "val_sample_weight").take(order)
    return replace(
        training,
        layout=layout,
        history=History.of(panel.take(order), training.history.scalar),
        covariates={kind: found.take(order) for kind, found in covariates.items()},
        weights=weights,
        sampling=Sampling(),
    )
