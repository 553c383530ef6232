"""Arguments that we take under Darts' names and signatures."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from numbers import Integral
from typing import Literal

from darts_cnc import _darts
from darts_cnc._panel.clock import Time
from darts_cnc._panel.covariates import KINDS, GivenCovariates
from darts_cnc._panel.layout import SeriesLike
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.memory import check_room

_BYTES_PER_LAG = 200  # in the lists that Darts makes of them


def by_name(method: Callable, args: tuple, kwargs: Options) -> Options:
    """Return a call's arguments under Darts' signature, with its defaults, without ``self``."""
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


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


@dataclass(frozen=True)
class BacktestArguments:
    """Those of ``historical_forecasts``, but for ``series``."""

    past_covariates: SeriesLike | None
    future_covariates: SeriesLike | None
    forecast_horizon: int
    num_samples: int
    train_length: int | None
    val_length: int
    start: Time | float | str | None
    start_format: Literal["position", "value"]
    stride: int
    retrain: bool | int | Callable[..., bool]
    apply_globally: bool
    overlap_end: bool
    last_points_only: bool
    verbose: bool
    show_warnings: bool
    predict_likelihood_parameters: bool
    enable_optimization: bool
    data_transformers: Options | None
    fit_kwargs: Options | None
    predict_kwargs: Options | None
    sample_weight: SeriesLike | str | None
    random_state: int | None

    @property
    def covariates(self) -> GivenCovariates:
        return dict(zip(KINDS, (self.past_covariates, self.future_covariates)))
