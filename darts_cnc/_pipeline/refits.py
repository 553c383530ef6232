"""What the refits of one backtest share."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._panel.clock import Time
from darts_cnc._panel.dates import YEAR
from darts_cnc._pipeline.fitted import FittedPanel
from darts_cnc._pipeline.plan import Plan
from darts_cnc._pipeline.vintage import MOST_CHANGE
from darts_cnc._runtime.caveats import Caveats
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Training

_LEAST_VALUES = 10_000  # What is chosen on fewer is too unsteady to last.


@dataclass
class _Run:
    """The fits that share one tuning."""

    kind: tuple  # what their panels must agree in
    origin: Time  # of the first
    length: int  # of a typical history then
    last: FittedPanel | None = None
    quarter: float = 0  # of the last, since the first


@dataclass
class Refits:
    """The default's clusters, settings and panel-wide priors change slowly, and cost the most.

    So they last until the history has moved on by a third. They come from an earlier window, and
    so never from a later value. Each series' own effects, level and lags are fitted anew, but
    its shapes of the month and the year only once a quarter.
    """

    caveats: Caveats  # of the backtest, which warns once for all
    points_only: bool
    may_share: bool
    _run: _Run | None = None

    def planned(self, plan: Plan, training: Training) -> tuple[Plan, np.ndarray | None]:
        """Return the plan for the next refit, with the labels to keep, if any."""
        plan = plan.for_panel(training.calendar, training.history.raw.lengths)
        if not isinstance(stage := plan.cluster, ShrinkageStage):
            return plan, None
        limited = stage.blend is not None and stage.blend.share is None  # by the default's errors
        stage = replace(stage.with_codes(training), points_only=self.points_only and not limited)
        clock = training.layout.clock
        length = stage.length
        assert length is not None
        yearly, usable = length * clock.mean_step_days > YEAR, training.usable.tobytes()
        kind = plan.lags, stage.fixed, stage.codes, yearly, usable, training.identity.keys
        run, origin = self._run, int(training.history.ends.max())
        if run and (last := run.last) and kind == run.kind and not plan.add_encoders:
            assert isinstance(last.stage, ShrinkageClusters)
            moved = origin - clock.ticks([run.origin])[0]
            if 0 <= moved <= MOST_CHANGE * run.length:
                quarter, run.quarter = run.quarter, moved * clock.mean_step_days // (YEAR / 4)
                places = last.places(np.arange(len(last.labels)))
                stage = stage.continuing(last.stage, places, quarter == run.quarter)
                return replace(plan, cluster=stage), last.labels
        self._run = _Run(kind, clock.time(origin), length)
        return replace(plan, cluster=stage), None

    def note(self, fitted: FittedPanel) -> None:
        enough = (fitted.identity.ends - fitted.starts).sum() >= _LEAST_VALUES
        if self._run and self.may_share and enough and isinstance(fitted.stage, ShrinkageClusters):
            self._run.last = fitted
