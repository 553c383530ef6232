"""The arguments of both models, and those of Darts' backtest, with their checks."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Literal, NamedTuple

from darts import TimeSeries
from darts.dataprocessing import Pipeline
from darts.models.forecasting.forecasting_model import ForecastingModel
from darts.utils.likelihood_models.base import Likelihood, LikelihoodType, quantile_names

from darts_cnc import _darts
from darts_cnc._driver.forecasting import check_count
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.calendar import Locale
from darts_cnc._panel.clock import Time
from darts_cnc._panel.covariates import KINDS, Codes, GivenCovariates, read_categorical
from darts_cnc._panel.series import SeriesLike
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


def by_name(method: Callable, args: tuple, kwargs: Options) -> Options:
    """Return a call's arguments under Darts' signature, with its defaults, without ``self``."""
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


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


class ModelInputs(NamedTuple):
    series: list[TimeSeries]
    covariates: GivenCovariates
    longer: list[TimeSeries] | None = None  # the same series, with steps that are not fitted on


class Transformers:
    """Copies of the user's transformers. False if there are none."""

    def __init__(self, given: Options | None, model: ForecastingModel) -> None:
        self._model = model
        self._pipelines = {
            name: one if isinstance(one, Pipeline) else Pipeline([one], copy=True)
            for name, one in (given or {}).items()
        }
        self.of_series = "series" in self._pipelines

    def __bool__(self) -> bool:
        return bool(self._pipelines)

    def apply(self, inputs: ModelInputs, fit: bool) -> ModelInputs:
        """Transform the inputs, after a fit on them if asked.

        Covariates that all series share stay so.
        """
        if not self:
            return inputs
        given = [inputs.covariates[kind] for kind in KINDS]
        shared = [isinstance(one, TimeSeries) for one in given]
        past, future = ([one] if lone else one for one, lone in zip(given, shared))
        reach = self._model.extreme_lags[5] or 0
        series, longer, *lists = _darts.apply_transformers(
            inputs.series, inputs.longer, past, future, self._pipelines, reach, fit
        )
        covariates = {kind: v[0] if lone else v for kind, v, lone in zip(KINDS, lists, shared)}
        return ModelInputs(list(series), covariates, longer)

    def invert(
        self, series: list[TimeSeries], forecasts: list, positions: Sequence[int] | None = None
    ) -> list:
        """Undo the transformers.

        ``positions`` are those of the series among the ones that were fitted on.
        """
        return _darts.invert_transformers(series, forecasts, self._pipelines, positions)
