"""From the arguments of ``fit`` to checked and aligned training data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np

from darts_cnc._driver.stage import Stage
from darts_cnc._driver.training import Sampling, Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.clustering import Clustering
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.clock import Clock, grid_of
from darts_cnc._panel.covariates import (
    KINDS,
    Covariates,
    GivenCovariates,
    Reach,
    check_cover,
    read_covariates,
    read_weights,
)
from darts_cnc._panel.encoding import Encoding, with_encodings
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.panel import History, Panel, fit_scalars, typical_length
from darts_cnc._panel.series import Layout, SeriesLike, read_series
from darts_cnc._runtime.call import Call, Caveats, Options, first_few


@dataclass(frozen=True)
class Plan:
    """The three stages, with ``lags="auto"`` and the seed resolved."""

    local: Stage
    clustering: Clustering
    cluster: Stage
    lags: list[int]
    add_encoders: Options | None
    required_covariates: tuple[str, ...]  # the kinds without which a stage cannot be fitted
    seed: int
    bounds: Bounds

    @property
    def traits(self) -> Traits:
        return self.cluster.traits.after(self.local.traits)

    @property
    def takes_gaps(self) -> bool:
        """Say whether both stages can do with covariates that have missing values."""
        local = self.local.traits
        return self.cluster.traits.takes_gaps and (local.takes_gaps or not local.lagged)


@dataclass(frozen=True)
class FitInput:
    """The arguments of ``fit``. Only the series are read and checked as yet."""

    series: SeriesLike | None  # None for a table
    layout: Layout
    panel: Panel
    covariates: GivenCovariates = field(default_factory=dict)
    sample_weight: SeriesLike | str | None = None
    sampling: Sampling = Sampling()
    validation: Options = field(default_factory=dict)  # ``val_series`` and its kin, without "val_"
    options: Options = field(default_factory=dict)  # for the ``fit`` of the cluster model
    by_id: np.ndarray | None = None  # the `order` of a table's series

    @staticmethod
    def of(
        series: SeriesLike,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        /,
        *,
        sample_weight: SeriesLike | str | None = None,
        max_samples_per_ts: int | None = None,
        stride: int = 1,
        clock: Clock | None = None,
        **options: object,
    ) -> "FitInput":
        most = 1 if max_samples_per_ts is None else max_samples_per_ts
        for name, value in (("stride", stride), ("max_samples_per_ts", most)):
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"`{name}` must be a positive integer, not {value!r}.")
        names = ("series", *KINDS, "sample_weight")
        validation = {name: options.pop(f"val_{name}", None) for name in names}
        layout, panel = read_series(series, clock)
        return FitInput(
            series,
            layout,
            panel,
            covariates=dict(zip(KINDS, (past_covariates, future_covariates))),
            sample_weight=sample_weight,
            sampling=Sampling(int(stride), max_samples_per_ts),
            validation=validation,
            options=options,
        )

    @cached_property
    def identity(self) -> Identity:
        return Identity.of(self.layout, self.panel)

    @cached_property
    def order(self) -> np.ndarray:
        return self.identity.order(self.layout) if self.by_id is None else self.by_id

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.layout.clock, self.panel, self.order)

    @property
    def rows_weigh_alike(self) -> bool:
        return self.sample_weight is None and self.sampling.keeps_all


class TooShortError(ValueError):
    """No series of the panel is long enough for the model."""


class Whole(NamedTuple):
    """What a part of a panel takes from the whole."""

    encoding: Encoding | None


def prepare(
    plan: Plan,
    given: FitInput,
    call: Call,
    names: dict[str, list[str]] | None = None,
    whole: Whole | None = None,
) -> Training:
    """Refuse all that can be refused before any work. Then align the rest, and fill the gaps.

    Covariates are put in the order of the ``names`` that an earlier fit had. A part of a ``whole``
    panel takes that panel's encoding, and may have no usable series.
    """
    layout = given.layout
    panel = given.panel
    traits = plan.traits
    # The count or the labels that the user gave are for the whole panel.
    _check_plan(replace(plan, clustering=Clustering()) if whole else plan, given)
    weights = None
    if given.sample_weight is not None:
        weights = read_weights(given.sample_weight, layout, panel, "sample_weight")
    if weights is not None and traits.takes_gaps:
        panel = replace(panel, values=np.where(weights.values > 0, panel.values, np.nan))
    plan.bounds.note_outside(panel, layout, call.caveats)
    gaps = call.caveats if plan.takes_gaps else None
    covariates = _covariates(given.covariates, (layout, given.panel), traits, gaps, names or {})
    usable = usable_series(plan, panel.lengths, panel.lengths - panel.gaps())
    if not whole:
        check_any_usable(plan, usable, panel.lengths, layout.describe)
    _note_unusable(layout, panel, plan, usable, call.caveats)
    for kind, found in covariates.items():
        check_cover(found, kind, layout, _last_row(kind, panel, np.flatnonzero(usable), traits))

    spans = {kind: np.array(found.span())[:, usable] for kind, found in covariates.items()}
    own_spans = np.array([panel.starts, panel.ends])[:, usable]
    encoding = whole.encoding if whole else encoding_for(plan, own_spans, spans)
    training = Training(
        layout=layout,
        identity=given.identity,
        order=given.order,
        calendar=given.calendar,
        history=History.of(panel, fit_scalars(panel, np.union1d(plan.lags, [-1]), call.runner)),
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
    plan.cluster.check_memory(size, typical_length(given.panel.lengths))
    if given.sample_weight is not None and not plan.traits.weighted:
        raise ValueError("The cluster model does not support `sample_weight`.")
    plan.cluster.check_options(given.options)


def usable_series(plan: Plan, lengths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Say which series have enough history for the models, by their steps and their values."""
    return (lengths >= plan.traits.min_length) & (counts > 1)


def check_any_usable(
    plan: Plan, usable: np.ndarray, lengths: np.ndarray, describe: Callable[[int], str]
) -> None:
    if usable.any():
        return
    least = plan.traits.min_length
    stage = plan.local if plan.local.traits.min_length == least else plan.cluster
    way_out = stage.how_to_read_less
    if stage.input_argument == "lags":
        way_out = "Use fewer lags, or lags='auto'."
    raise TooShortError(
        f"The model needs series of at least {least} steps, and the longest, "
        f"{describe(int(lengths.argmax()))}, has {lengths.max()} from its "
        f"first value on. {way_out}"
    )


def _note_unusable(
    layout: Layout, panel: Panel, plan: Plan, usable: np.ndarray, caveats: Caveats
) -> None:
    empty = panel.lengths == 0
    caveats.add(no_values_text(plan.cluster.borrows), np.flatnonzero(empty), layout.describe)
    caveats.add(
        f"Too short for the cluster model, which needs {plan.traits.min_length} steps, and so "
        + fallback_text(plan.cluster.borrows),
        np.flatnonzero(~usable & ~empty),
        layout.describe,
    )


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
    layout, panel = read_series(given["series"], training.layout.clock, "val_series")
    known = training.identity.match(layout, panel, training.call.caveats)
    if not np.array_equal(np.sort(known), np.arange(len(training.usable))):
        raise ValueError("`val_series` must hold the same series as `series`, each of them once.")
    order = np.argsort(known)
    needed = sum(traits.window_lengths)
    short = order[training.usable & (panel.lengths[order] < needed)]
    if len(short):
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


def fallback_text(borrows: bool) -> str:
    """Say how such series are forecast, for a warning."""
    return "forecast from their own history" + " and from the series most like them" * borrows


def no_values_text(borrows: bool) -> str:
    if borrows:
        return "No values, and so forecast as launches, from the series most like them"
    return "No values, so the forecast is NaN"
