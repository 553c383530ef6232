"""The arguments that `CnCModel` and `ShrinkageRegressionModel` both take, and their checks."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from numbers import Integral, Real
from types import SimpleNamespace

from darts.utils.likelihood_models.base import Likelihood, LikelihoodType, quantile_names

from darts_cnc import _darts
from darts_cnc._driver.forecasting import check_count
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import Locale
from darts_cnc._panel.covariates import Codes, read_categorical
from darts_cnc._runtime.call import Options, seed_of
from darts_cnc._runtime.memory import check_room

_BYTES_PER_LAG = 200  # in the lists that Darts makes of them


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


@dataclass(frozen=True)
class CommonArguments:
    """Those arguments that are kept in another form than they were given in."""

    point: str
    locale: Locale
    bounds: Bounds
    codes: Codes
    likelihood: Quantiles | None

    @staticmethod
    def of(given: SimpleNamespace) -> "CommonArguments":
        """Read a constructor's arguments, or raise an error."""
        check_lags(
            given.lags,
            given.lags_past_covariates,
            given.lags_future_covariates,
            given.output_chunk_shift,
        )
        check_count("output_chunk_length", given.output_chunk_length)
        seed_of(given.random_state)
        if not isinstance(given.point, str) or given.point not in ("mean", "median"):
            raise ValueError(f"`point` must be 'mean' or 'median', not {given.point!r}.")
        return CommonArguments(
            point=given.point,
            locale=Locale.of(given.tz, given.holidays),
            bounds=Bounds.of(given.bounds),
            codes=read_categorical(
                given.categorical_past_covariates, given.categorical_future_covariates
            ),
            likelihood=None if given.quantiles is None else Quantiles(given.quantiles),
        )


def arguments_of(variables: Options) -> SimpleNamespace:
    """Return a constructor's arguments, from its ``locals()``. Only its signature lists them."""
    names = variables.keys() - {"self", "__class__"}
    return SimpleNamespace(**{name: variables[name] for name in names})


def check_lags(
    lags: _darts.Lags, past: _darts.PastLags | None, future: _darts.FutureLags | None, shift: int
) -> None:
    if lags is None:
        raise ValueError("`lags` cannot be None: the series are compared by their autoregressions.")
    if isinstance(lags, dict):
        raise ValueError(
            "`lags` by component (a dict) are not supported, as all the series of a panel share "
            "their lags. Pass a count or a list."
        )
    each = (one.values() if isinstance(one, dict) else [one] for one in (lags, past, future))
    if any(isinstance(one, list) and len(set(one)) != max(len(one), 1) for one in chain(*each)):
        raise ValueError("A list of lags must hold at least one lag, and each only once.")
    if not isinstance(shift, Integral) or shift < 0:
        raise ValueError(f"`output_chunk_shift` must be an integer of at least 0, not {shift!r}.")
    most = max((int(one) for one in (lags, past) if isinstance(one, Integral)), default=0)
    check_room(_BYTES_PER_LAG * most, f"{most:,} lags", "Use fewer.")
    _darts.darts_lags(lags, past, future, int(shift))
