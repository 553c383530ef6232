"""What the linear stages share. They fit batches of clusters at once, on arrays."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._driver.stage import Clusters, Request, Stage
from darts_cnc._driver.training import Training
from darts_cnc._numerics.arrays import bounds_of
from darts_cnc._numerics.var import Var
from darts_cnc._panel.panel import BATCH_VALUES
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.runner import split

# So many inputs count as one value. They need more memory than that, but on arrays of under about
# 30,000 values two threads mostly wait for each other.
_INPUTS_PER_VALUE = 8
_MOMENTS_PER_VALUE = 6  # A fit holds about so many times as many copies of a value as of a moment.


def refuse_options(request: Request) -> None:
    if request.options:
        raise TypeError(f"A linear model's `predict` does not take {sorted(request.options)}.")


@dataclass(frozen=True)
class LinearStage(Stage):
    lags: np.ndarray

    @property
    def ahead(self) -> np.ndarray:
        return self.traits.shift + np.arange(self.traits.chunk or 1)

    def bytes_needed(self, size: int, length: int) -> float:
        columns = size * (len(self.lags) + len(self.ahead))
        return 8.0 * (4 * columns**2 + 12 * size * length * len(self.ahead))

    def check_options(self, options: Options) -> None:
        unknown = options.keys() - {"n_jobs_multioutput_wrapper"}
        if unknown:
            raise TypeError(
                f"`fit` got arguments that a linear model does not take: {sorted(unknown)}."
            )

    def batches(self, training: Training, clusters: Clusters, inputs: int = 0) -> list[Clusters]:
        """Cut the clusters that have members into batches of about equal work."""
        which = np.flatnonzero(clusters.sizes)
        if not len(which):
            return []
        lengths = training.history.raw.lengths[clusters.order]
        longest = np.maximum.reduceat(lengths, bounds_of(clusters.sizes[which])[:-1])
        width = 1 + inputs / _INPUTS_PER_VALUE + len(self.ahead) // 4
        cells = longest * width + (len(self.lags) + inputs) ** 2 / _MOMENTS_PER_VALUE
        # Series are padded to the longest in their batch, so a much longer cluster goes alone.
        alone = BATCH_VALUES * (longest > 8 * np.median(longest))
        costs = clusters.sizes[which] * cells + alone + np.roll(alone, -1)
        count = 1
        if 3 * costs.sum() > BATCH_VALUES:  # An even count keeps two cores busy to the end.
            count = 2 * np.ceil(costs.sum() / (2 * BATCH_VALUES))
        sizes = clusters.sizes[which]
        bounds = bounds_of(sizes)
        return [
            Clusters(clusters.order[bounds[run.start] : bounds[run.stop]], sizes[run])
            for run in split(costs, costs.sum() / count)
        ]


def lag_norms(var: Var, units: np.ndarray) -> np.ndarray:
    """Return the norms (target, driver) of one cluster's coefficients, in these units (n,)."""
    return np.linalg.norm(var.dense()[:, :, 0], axis=2) * units / units[:, None]
