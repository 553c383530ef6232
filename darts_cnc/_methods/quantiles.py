"""The ``quantiles`` argument, as a likelihood that Darts can read."""

from collections.abc import Collection
from numbers import Real

from darts.utils.likelihood_models.base import Likelihood, LikelihoodType, quantile_names


class Quantiles(Likelihood):
    """Darts' own class wants the median, and levels in pairs around it. Stock needs only one."""

    def __init__(self, levels: object) -> None:
        given = (
            list(levels)
            if isinstance(levels, Collection) and getattr(levels, "ndim", 1) == 1
            else []
        )
        if not given or not all(isinstance(one, Real) and 0 < float(one) < 1 for one in given):
            raise ValueError(
                "`quantiles` must be a list of levels above 0 and below 1, such as "
                f"[0.1, 0.5, 0.9], not {levels!r}."
            )
        self.quantiles = sorted(set(map(float, given)))
        names = quantile_names(self.quantiles)
        if len({*names, *quantile_names([0.0, 1.0])}) < len(names) + 2:
            raise ValueError(
                "Darts names `quantiles` by three decimals, so they must differ there from each "
                f"other, and from 0 and 1. {levels!r} would be {names}."
            )
        super().__init__(LikelihoodType.Quantile, names)
