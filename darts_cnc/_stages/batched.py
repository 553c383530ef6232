"""What the stages on the batched engine share."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.ragged import bounds_of
from darts_cnc._panel.history import BATCH_VALUES
from darts_cnc._runtime.batches import split
from darts_cnc._runtime.call import Options
from darts_cnc._stages.protocol import Clusters, Request, Stage
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits

# So many inputs count as one value. They need more memory than that, but on arrays of under about
# 30,000 values two threads mostly wait for each other.
_INPUTS_PER_VALUE = 8
_MOMENTS_PER_VALUE = 6  # A fit holds about so many times as many copies of a value as of a moment.


def refuse_options(request: Request) -> None:
    if request.options:
        raise TypeError(f"A linear model's `predict` does not take {sorted(request.options)}.")


@dataclass(frozen=True)
class BatchedStage(Stage):
    traits: Traits
    lags: np.ndarray

    @property
    def ahead(self) -> np.ndarray:
        return self.traits.shift + np.arange(self.traits.chunk or 1)

    def bytes_needed(self, size: int, length: int) -> float:
        columns = size * (len(self.lags) + len(self.ahead))
        return 8.0 * (4 * columns**2 + 12 * size * length * len(self.ahead))

    def check_options(self, options: Options) -> None:
        if unknown := options.keys() - {"n_jobs_multioutput_wrapper"}:
            raise TypeError(
                f"`fit` got arguments that a linear model does not take: {sorted(unknown)}."
            )

    def _runs(
        self, training: Training, clusters: Clusters, which: np.ndarray, inputs: int = 0
    ) -> list[np.ndarray]:
        """Return the clusters ``which``, none of them empty, in batches of about equal work."""
        lengths = training.history.raw.lengths[clusters.members(which)]
        longest = np.maximum.reduceat(lengths, bounds_of(clusters.sizes[which])[:-1])
        width = 1 + inputs / _INPUTS_PER_VALUE + len(self.ahead) // 4
        cells = longest * width + (len(self.lags) + inputs) ** 2 / _MOMENTS_PER_VALUE
        # Series are padded to the longest in their batch, so a much longer cluster goes alone.
        alone = BATCH_VALUES * (longest > 8 * np.median(longest))
        costs = clusters.sizes[which] * cells + alone + np.roll(alone, -1)
        # An even count of batches keeps two cores busy to the end.
        count = (
            2 * np.ceil(costs.sum() / (2 * BATCH_VALUES)) if 3 * costs.sum() > BATCH_VALUES else 1
        )
        return [which[run] for run in split(costs, costs.sum() / count)]
