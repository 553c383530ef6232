"""What a fit starts from: the models to run, and the data as the user gave it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral

import numpy as np

from darts_cnc._clustering.labels import Clustering
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import KINDS, GivenCovariates
from darts_cnc._panel.encoding import Encoding
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout, SeriesLike, read
from darts_cnc._panel.panel import Panel, typical_length
from darts_cnc._runtime.call import Options
from darts_cnc._stages.protocol import Stage
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Sampling
from darts_cnc._stages.traits import Traits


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
    encoding: Encoding | None = None  # of the whole panel, where a fit sees only a part

    @property
    def traits(self) -> Traits:
        return self.cluster.traits.after(self.local.traits)

    @property
    def takes_gaps(self) -> bool:
        """Say whether both stages can do with covariates that have missing values."""
        local = self.local.traits
        return self.cluster.traits.takes_gaps and (local.takes_gaps or not local.lagged)

    def clusters_on_effects(self, n_series: int) -> bool:
        """Say whether series are clustered on all that the default's stage 1 learns, or on lags."""
        ours = isinstance(self.local, ShrinkageStage) and isinstance(self.cluster, ShrinkageStage)
        has_choice = any(count not in (1, n_series) for count in self.clustering.counts(n_series))
        return ours and self.clustering.name == "metis" and has_choice

    def may_regroup(self, n_series: int) -> bool:
        """Say whether clusters of the series that lead each other may replace those."""
        reads = isinstance(self.cluster, ShrinkageStage) and self.cluster.reads_partners
        one_count = len(self.clustering.counts(n_series)) == 1
        return reads and one_count and self.clusters_on_effects(n_series)

    def for_panel(self, calendar: Calendar, lengths: np.ndarray) -> "Plan":
        """Settle all that follows from the whole panel, so that its parts agree."""
        return replace(self, cluster=self.cluster.for_panel(calendar, typical_length(lengths)))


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
        layout, panel = read(series, clock)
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
        return Calendar(self.layout.clock, self.panel, self.order)

    @property
    def rows_weigh_alike(self) -> bool:
        return self.sample_weight is None and self.sampling.keeps_all
