"""The exogenous inputs: dates and covariates."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._panel.dates import YEAR, Dates
from darts_cnc._screening.screen import Steps
from darts_cnc._screening.survival import doubted_steps


@dataclass(frozen=True)
class Exogenous:
    """All that is known in advance of T consecutive steps of each of n series.

    An *input* is one component of the covariates at one lag, or the flag of one of its codes.
    """

    dates: Dates
    covariates: np.ndarray  # (n, q, T) of q inputs; NaN is unknown
    current: np.ndarray  # (q,) which inputs are a future covariate at the step itself
    lingering: np.ndarray  # (q,) which are one at a neighbouring step, or its mean over a day
    shifts: np.ndarray  # (q,) -1 or 1 for the step before or after, and else 0
    sources: np.ndarray  # (q,) the input from which a lingering one is made; else itself
    coded: np.ndarray  # (q,) which flag a code
    unseen: np.ndarray | None = None  # (q, T) steps since each input was last seen, if any

    @property
    def count(self) -> int:
        return self.covariates.shape[2]

    @property
    def ticks(self) -> np.ndarray:
        """Return the steps on the panel's clock, of shape (n or 1, T)."""
        return self.dates.expand(self.dates.ticks)

    @property
    def steps(self) -> Steps:
        """Return what a screen needs to know. A zero on a holiday is no surprise."""
        dates, days = self.dates, self.dates.clock.mean_step_days
        events = dates.locale.events
        holidays = dates.expand(dates.counts(events.days) > 0) if events else np.array([[False]])
        periods = [round(one / days) for one in (1, 7, YEAR) if one > 1.5 * days]
        day = round(1 / days) if days > 0 else 0
        return Steps(self.ticks, holidays, day, periods, doubted_steps(days))

    def take(self, rows: np.ndarray, count: int) -> "Exogenous":
        """Keep the last ``count`` steps of these series."""
        return replace(
            self,
            dates=self.dates.take(rows, count),
            covariates=self.covariates[rows, :, -count:],
            unseen=None if self.unseen is None else self.unseen[:, -count:],
        )
