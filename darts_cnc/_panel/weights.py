"""Sample weights, aligned with the values of a panel."""

from functools import partial

import numpy as np

from darts_cnc._linear.ragged import ranges
from darts_cnc._panel.covariates import Covariates, Reach, check_cover
from darts_cnc._panel.layout import Layout, SeriesLike, read
from darts_cnc._panel.matching import culprit_of, order_of, per_member
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.caveats import first_few


def read_weights(given: SeriesLike | str, layout: Layout, panel: Panel, argument: str) -> Panel:
    """Read a weight for each value of the panel, from any form that Darts takes."""
    ticks, owners = ranges(panel.starts, panel.lengths), np.arange(len(panel)).repeat(panel.lengths)
    if isinstance(given, str):
        if given not in ("linear", "exponential"):
            raise ValueError(
                f"`{argument}` must be 'linear', 'exponential' or series, not {given!r}."
            )
        age = (panel.ends[owners] - 1 - ticks) / max(panel.lengths.max() - 1, 1)
        return Panel(1 - age if given == "linear" else np.exp(-10 * age), panel.bounds, panel.ends)
    own_layout, weights = read(per_member(given, layout, argument), layout.clock, argument)
    shared = own_layout.widths == 1
    if len(odd := np.flatnonzero(~shared & (own_layout.widths != layout.widths))):
        raise ValueError(
            f"`{argument}` for {layout.describe_member(odd[0])} must have one component, or as "
            "many as the series."
        )
    rows = own_layout.bounds[:-1].repeat(layout.widths)
    for k in np.flatnonzero(~shared).tolist():
        names, wanted = (one.members[k].components.tolist() for one in (own_layout, layout))
        culprit = partial(culprit_of, argument, layout, k)
        rows[layout.bounds[k] : layout.bounds[k + 1]] += order_of(names, wanted, culprit)
    used = np.flatnonzero(panel.lengths)
    as_covariates = Covariates(weights, rows[:, None], [])
    check_cover(
        as_covariates, argument, layout, Reach(used, panel.starts[used], panel.ends[used] - 1)
    )
    values = weights.at(rows[owners], ticks)
    if len(bad := np.unique(owners[~(values >= 0)])):
        raise ValueError(
            f"`{argument}` is negative or missing for {first_few(bad, layout.describe)}. "
            "Use 0 to leave a value out."
        )
    return Panel(values, panel.bounds, panel.ends)
