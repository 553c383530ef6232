"""From the arguments of ``fit`` to checked and aligned training data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from darts_cnc._panel.clock import grid_of
from darts_cnc._panel.covariates import (
    KINDS,
    Covariates,
    GivenCovariates,
    Reach,
    check_cover,
    read_covariates,
)
from darts_cnc._panel.encoding import Encoding, with_encodings
from darts_cnc._panel.history import History, fit_scalars
from darts_cnc._panel.layout import Layout, read
from darts_cnc._panel.panel import Panel, typical_length
from darts_cnc._panel.weights import read_weights
from darts_cnc._pipeline.fallback import way, without_values
from darts_cnc._pipeline.plan import FitInput, Plan
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.call import Call, Options
from darts_cnc._runtime.caveats import Caveats, first_few
from darts_cnc._runtime.memory import check_room
from darts_cnc._stages.protocol import Stage
from darts_cnc._stages.training import Sampling, Training
from darts_cnc._stages.traits import Traits


class TooShortError(ValueError):
    """No series of the panel is long enough for the model."""


def prepare(
    plan: Plan, given: FitInput, call: Call, names: dict[str, list[str]] | None = None
) -> Training:
    """Refuse all that can be refused before any work. Then align the rest, and fill the gaps.

    Covariates are put in the order of the ``names`` that an earlier fit had.
    """
    layout, panel, traits = given.layout, given.panel, plan.traits
    _check_plan(plan, given)
    weights = None
    if given.sample_weight is not None:
        weights = read_weights(given.sample_weight, layout, panel, "sample_weight")
    if weights is not None and traits.takes_gaps:
        panel = replace(panel, values=np.where(weights.values > 0, panel.values, np.nan))
    plan.bounds.note_outside(panel, layout, call.caveats)
    gaps = call.caveats if plan.takes_gaps else None
    covariates = _covariates(given.covariates, (layout, given.panel), traits, gaps, names or {})
    usable = _usable(layout, panel, plan, call.caveats)
    for kind, found in covariates.items():
        check_cover(found, kind, layout, _last_row(kind, panel, np.flatnonzero(usable), traits))

    spans = {kind: np.array(found.span())[:, usable] for kind, found in covariates.items()}
    encoding = plan.encoding or encoding_for(
        plan, np.array([panel.starts, panel.ends])[:, usable], spans
    )
    training = Training(
        layout=layout,
        identity=given.identity,
        order=given.order,
        calendar=given.calendar,
        history=history_for(plan, panel, call.runner),
        covariates=_encoded(covariates, encoding, layout, panel, traits),
        given_covariates=covariates,
        encoding=encoding,
        weights=weights,
        usable=usable,
        sampling=replace(given.sampling, anchor=int(panel.ends.max()) - traits.window_lengths[1]),
        validation=None,
        options=given.options,
        seed=plan.seed,
        call=call,
    )
    if given.validation.get("series") is not None and traits.validation:
        return replace(training, validation=_validation(given.validation, training, traits))
    return training


def history_for(plan: Plan, panel: Panel, runner: Runner) -> History:
    return History.of(panel, fit_scalars(panel, np.union1d(plan.lags, [-1]), runner))


def _check_plan(plan: Plan, given: FitInput) -> None:
    size = plan.clustering.least_largest_size(len(given.panel))
    for kind in plan.required_covariates:
        if given.covariates.get(kind) is None:
            raise ValueError(f"`lags_{kind}` is set, but `fit` got no `{kind}`.")
    for kind, series in given.covariates.items():
        if series is not None and kind not in plan.traits.covariates:
            lags = f"Set `lags_{kind}`, on the cluster model itself if you pass an instance"
            way_out = lags if plan.cluster.input_argument == "lags" else "Choose one that does"
            raise ValueError(
                f"Got `{kind}`, which the model does not take. {way_out}; or pass `blend='auto'`, "
                "with which the default model takes them."
            )
    check_memory(plan.cluster, size, typical_length(given.panel.lengths))
    if given.sample_weight is not None and not plan.traits.weighted:
        raise ValueError("The cluster model does not support `sample_weight`.")
    plan.cluster.check_options(given.options)


def usable_series(
    plan: Plan, lengths: np.ndarray, counts: np.ndarray, describe: Callable[[int], str]
) -> np.ndarray:
    """Say which series have enough history for the models, by their steps and their values."""
    least = plan.traits.min_length
    usable = (lengths >= least) & (counts > 1)
    if not usable.any():
        name = (
            plan.local if plan.local.traits.min_length == least else plan.cluster
        ).input_argument
        way_out = "Use fewer lags, or lags='auto'." if name == "lags" else _read_less(name)
        raise TooShortError(
            f"The model needs series of at least {least} steps, and the longest, "
            f"{describe(int(lengths.argmax()))}, has {lengths.max()} from its "
            f"first value on. {way_out}"
        )
    return usable


def _usable(layout: Layout, panel: Panel, plan: Plan, caveats: Caveats) -> np.ndarray:
    traits = plan.traits
    usable = usable_series(plan, panel.lengths, panel.lengths - panel.gaps(), layout.describe)
    empty = panel.lengths == 0
    caveats.add(without_values(plan.cluster.borrows), np.flatnonzero(empty), layout.describe)
    caveats.add(
        f"Too short for the cluster model, which needs {traits.min_length} steps, and so "
        + way(plan.cluster.borrows),
        np.flatnonzero(~usable & ~empty),
        layout.describe,
    )
    return usable


def check_memory(stage: Stage, size: int, length: int) -> None:
    check_room(
        stage.bytes_needed(int(size), int(length)),
        f"A cluster of {size} series",
        "Raise `n_clusters`, or use cluster_model=ReducedRankVAR. "
        + _read_less(stage.input_argument),
    )


def _read_less(argument: str | None) -> str:
    return f"A smaller `{argument}` needs less." if argument else "A smaller model needs less."


def _covariates(
    given: GivenCovariates,
    targets: tuple[Layout, Panel],
    traits: Traits,
    gaps: Caveats | None,
    names: dict[str, list[str]],
    *,
    prefix: str = "",
) -> dict[str, Covariates]:
    found = {}
    for kind, series in given.items():
        if series is not None and kind not in traits.covariates:
            raise ValueError(f"Got `{prefix}{kind}`, which the model does not take.")
        if series is not None:
            found[kind] = read_covariates(series, targets, prefix + kind, gaps, names.get(kind))
    return found


def encoding_for(plan: Plan, spans: np.ndarray, given: dict[str, np.ndarray]) -> Encoding | None:
    """Plan the encodings from the spans (2, n) of the usable series, and of their covariates."""
    if not plan.add_encoders:
        return None
    main = grid_of(spans[1]) == grid_of(spans[1].min())

    def widest(spans: np.ndarray) -> tuple[int, int]:
        return int(spans[0, main].min()), int(spans[1, main].max())

    by_kind = {kind: widest(one) for kind, one in given.items()}
    return Encoding(plan.add_encoders, plan.traits.encoder_settings, *widest(spans), by_kind)


def _encoded(
    covariates: dict[str, Covariates],
    encoding: Encoding | None,
    layout: Layout,
    panel: Panel,
    traits: Traits,
) -> dict[str, Covariates]:
    if encoding is None:
        return covariates
    # Darts encodes no step before the first whole row, but effects act on every step.
    starts = panel.starts - (traits.lookback + (traits.chunk or 1)) * traits.takes_gaps
    return with_encodings(covariates, encoding.covariates(layout.clock, starts, panel.ends))


def _last_row(kind: str, panel: Panel, rows: np.ndarray, traits: Traits) -> Reach:
    """Return what covariates must cover.

    They may start late, as in Darts, but must serve the last row and reach the end.
    """
    low, high = traits.row_reach(kind) or (-1, -1)
    last = panel.ends[rows] - traits.window_lengths[1]
    final = np.minimum(last + high, panel.ends[rows] - 1)
    return Reach(rows, final - high + low, final)


def _validation(given: Options, training: Training, traits: Traits) -> Training:
    """Return the validation set, row for row like the training panel."""
    layout, panel = read(given["series"], training.layout.clock, "val_series")
    known = training.identity.match(layout, panel, training.call.caveats)
    if not np.array_equal(np.sort(known), np.arange(len(training.usable))):
        raise ValueError("`val_series` must hold the same series as `series`, each of them once.")
    order, needed = np.argsort(known), sum(traits.window_lengths)
    if len(short := order[training.usable & (panel.lengths[order] < needed)]):
        raise ValueError(
            f"`val_series` needs at least {needed} steps for {first_few(short, layout.describe)}."
        )
    names = {kind: one.names for kind, one in training.given_covariates.items()}
    own = {kind: given[kind] for kind in KINDS}
    covariates = _covariates(own, (layout, panel), traits, None, names, prefix="val_")
    for kind, found in covariates.items():
        reach = _last_row(kind, panel, order[training.usable], traits)
        check_cover(found, f"val_{kind}", layout, reach)
    covariates = _encoded(covariates, training.encoding, layout, panel, traits)
    if covariates.keys() != training.covariates.keys():
        raise ValueError("`val_series` needs the same kinds of covariates as `series`.")
    weights = given["sample_weight"]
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
