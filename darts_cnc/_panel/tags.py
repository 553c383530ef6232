"""Static covariates and places in a hierarchy, as numbers that can be compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Tags:
    """Of n series. A text is kept as its hash."""

    names: list[str]
    values: np.ndarray  # (n, tags) NaN where a series has none

    def take(self, rows: np.ndarray) -> "Tags":
        return Tags(self.names, self.values[rows])

    @staticmethod
    def join(parts: Sequence["Tags"]) -> "Tags":
        table = pd.concat([pd.DataFrame(one.values, columns=one.names) for one in parts])
        return Tags(sorted(table.columns), table.sort_index(axis=1).to_numpy(float))

    def groupings(self, others: "Tags") -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each way to group these series, their groups and those of the others or -1.

        A number may be a code or a measure, so it groups both as it is and by tenths. A lone
        tag of whole numbers that all differ is an id, and groups nothing.
        """
        for name, own in zip(self.names, self.values.T):
            if name not in others.names or not len(distinct := np.unique(own[~np.isnan(own)])):
                continue
            if len(self.names) == 1 and len(distinct) == len(own) and not (own % 1).any():
                continue
            both = own, others.values[:, others.names.index(name)]
            index = pd.Index(distinct)
            yield index.get_indexer(both[0]), index.get_indexer(both[1])
            if name.startswith("number") and len(distinct) > 10:
                edges = np.nanquantile(own, np.linspace(0.1, 0.9, 9), method="nearest")
                first, second = (np.where(np.isnan(x), -1, edges.searchsorted(x)) for x in both)
                yield first, second
