"""The Darts methods of a model that forecasts a panel jointly, given how it is fitted."""

import copy
import inspect
import os
from abc import abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import IO, Any, Self

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import GlobalForecastingModel
from sklearn.exceptions import NotFittedError

from darts_cnc import _darts, metrics
from darts_cnc._methods.backtest import joint
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.layout import SeriesLike, Writer, as_list, bulk_allocation
from darts_cnc._pipeline.forecasting import check_request, forecast, read_source
from darts_cnc._pipeline.training import Fitted
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._saving import files as _persistence
from darts_cnc._stages.protocol import Request

_KEPT_SERIES = ("training_series", "past_covariate_series", "future_covariate_series")


def by_name(method: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """A call's arguments under Darts' signature, with its defaults, without ``self``."""
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(copy.deepcopy(random_state).randint(2**31))
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(random_state, int | np.integer) or not 0 <= random_state < 2**32:
        raise ValueError(f"`random_state` must be None or in [0, 2**32), not {random_state!r}.")
    return int(random_state)


def is_pooled(metric: Any) -> bool:
    return getattr(metric, "__module__", None) == metrics.__name__


def _per_forecast(metric: Any) -> Any:
    """Darts' backtest wants a score for each forecast, where a pooled metric gives one for all."""
    if isinstance(metric, list):
        return [_per_forecast(one) for one in metric]
    return (lambda actual, made: list(map(metric, actual, made))) if is_pooled(metric) else metric


def _notes() -> Notes:
    notes = Notes()
    if _darts.inside_split_backtest():
        notes.say(
            "Darts is backtesting this list one series at a time, so no series sees the others. "
            "Pass the panel as one wide series (darts.concatenate), or set `apply_globally=True`."
        )
    return notes


class PanelModel(_darts.Cleanable):
    _fitted: Fitted | None = None
    _n_jobs = -1
    _draws = 0  # forecasts made without a seed of their own

    @abstractmethod
    def _learn(self, series: Any, arguments: dict[str, Any], verbose: bool, notes: Notes) -> Fitted:
        """Fit, without changing the model."""

    def _for_rows(self, rows: np.ndarray, n_series: int) -> "PanelModel":
        """The model to fit on only these of the panel's series."""
        return self

    def _input_length(self, series: list[TimeSeries]) -> int:
        """The steps that one sample would take as input, after a fit on these series."""
        return _darts.window_lengths(self)[0]

    def _fit(self, series: SeriesLike, verbose: bool | None, arguments: dict[str, Any]) -> Self:
        notes = _notes()
        fitted = self._learn(series, arguments, bool(verbose), notes)
        notes.warn()
        self._adopt(fitted)
        # As in Darts, a lone training series is kept with its covariates; a list is not.
        for name, given in zip(_KEPT_SERIES, (series, *map(arguments.get, KINDS))):
            lone = len(fitted.layout.members) == 1 and isinstance(given, TimeSeries | list | tuple)
            setattr(self, name, as_list(given)[0] if lone else None)
        return self

    def _adopt(self, fitted: Fitted) -> None:
        self._fitted, self._draws = fitted, 0
        _darts.mark_fitted(self, *(kind in fitted.widths for kind in KINDS))
        if fitted.encoding is not None:
            self.encoders = self.initialize_encoders()

    def _state(self) -> Fitted:
        if self._fitted is None:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._fitted

    def _remembered(self, covariates: dict[str, Any]) -> dict[str, Any]:
        kept = dict(zip(KINDS, (self.past_covariate_series, self.future_covariate_series)))
        return {kind: kept[kind] if given is None else given for kind, given in covariates.items()}

    def _next_seed(self, random_state: Any) -> int:
        if random_state is not None:
            return seed_of(random_state)
        self._draws += 1
        entropy = [seed_of(self.model_params["random_state"]), self._draws]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def predict(
        self,
        n: int,
        series: SeriesLike | None = None,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        num_samples: int = 1,
        verbose: bool | None = None,
        predict_likelihood_parameters: bool = False,
        show_warnings: bool = True,
        random_state: int | None = None,
        **kwargs: Any,
    ) -> Any:
        """Forecast ``n`` steps from the end of each series.

        Parameters
        ----------
        series
            The panel to continue, in any order. By default the training panel. A new series, or
            one whose cluster is incomplete, is forecast from its own history, with a warning.
        past_covariates, future_covariates
            One for each series, or one for all. With no ``series``, by default those of ``fit``.
        num_samples
            Above 1, the number of sample paths. Sample k is one joint future of all the series.
        kwargs
            Passed to the ``predict`` of a delegated cluster model.

        Returns
        -------
        One ``TimeSeries`` for one, and a list for a sequence.
        """
        fitted, notes = self._state(), _notes()
        seed = self._next_seed(random_state)
        request = Request(n, num_samples, predict_likelihood_parameters, seed, kwargs)
        check_request(fitted.traits, request)
        covariates = self._remembered(dict(zip(KINDS, (past_covariates, future_covariates))))
        source = read_source(fitted, series, covariates, notes)
        ends, runner = source.history.ends, Runner(self._n_jobs, bool(verbose))
        values = forecast(fitted, source, np.arange(len(ends)), ends, request, runner, notes)

        write = Writer(source.layout, fitted.traits.parameters if request.parameters else ())
        bounds, by_step = source.layout.bounds.tolist(), values.transpose(1, 0, 2)
        ticks = (ends[bounds[:-1]] + fitted.traits.shift).tolist()
        with bulk_allocation():
            made = [write(k, t, by_step[:, bounds[k] : bounds[k + 1]]) for k, t in enumerate(ticks)]
        notes.warn(show_warnings)
        return made[0] if source.layout.single else made

    @wraps(GlobalForecastingModel.historical_forecasts, assigned=())
    def historical_forecasts(self, *args: Any, **kwargs: Any) -> Any:
        """Darts' historical forecasts, with its arguments, for the whole panel at once.

        Every window sees all series as they stood at its time, so ``apply_globally`` is not
        needed. A refit repeats scaling, clustering and tuning on the past alone, and leaves this
        model as it is. A series in which no window lies gets an empty result.
        """
        arguments = by_name(GlobalForecastingModel.historical_forecasts, *args, **kwargs)
        return joint.historical_forecasts(self, arguments.pop("series"), arguments)

    @wraps(GlobalForecastingModel.backtest, assigned=())
    def backtest(self, *args: Any, **kwargs: Any) -> Any:
        """Darts' backtest, on joint forecasts. A series in which no window lies scores NaN."""
        return self._scored("backtest", by_name(GlobalForecastingModel.backtest, *args, **kwargs))

    @wraps(GlobalForecastingModel.residuals, assigned=())
    def residuals(self, *args: Any, **kwargs: Any) -> Any:
        """Darts' residuals, of joint forecasts. A series in which no window lies has none."""
        return self._scored("residuals", by_name(GlobalForecastingModel.residuals, *args, **kwargs))

    def _scored(self, method: str, arguments: dict[str, Any]) -> Any:
        score = getattr(GlobalForecastingModel, method)
        arguments["metric"] = _per_forecast(arguments["metric"])
        if arguments["historical_forecasts"] is not None:
            return score(self, **arguments)
        shared = inspect.signature(self.historical_forecasts).parameters
        made = self.historical_forecasts(**{name: arguments[name] for name in shared})
        if isinstance(arguments["series"], TimeSeries):
            return score(self, **arguments | {"historical_forecasts": made})
        items, kept = as_list(arguments["series"]), [k for k, one in enumerate(made) if len(one)]
        subset = {
            "series": [items[k] for k in kept],
            "historical_forecasts": [made[k] for k in kept],
        }
        scores = dict(zip(kept, score(self, **arguments | subset)))
        if method == "backtest":
            made = [np.full_like(scores[kept[0]], np.nan)[()]] * len(made)
        return [scores.get(k, empty) for k, empty in enumerate(made)]

    def save(
        self,
        path: str | os.PathLike | IO[bytes] | None = None,
        clean: bool = False,
        **pkl_kwargs: Any,
    ) -> None:
        """Save the model. An earlier file at ``path`` is replaced whole, or not at all.

        The file holds the last lags of each series, so that ``predict(n)`` works after ``load``.
        With ``clean=True`` it does not, and ``predict`` needs ``series``.
        """
        path = _darts.default_save_path(self) if path is None else path
        _persistence.write(self._without_data(clean), path, pkl_kwargs)

    @classmethod
    def load(cls, path: str | os.PathLike | IO[bytes], trusted: bool = False) -> Self:
        """Open a saved model.

        One that holds a torch model, a function or a class of your own needs ``trusted=True``,
        which lets the file run any code.
        """
        return _persistence.read(path, trusted, cls)

    def _without_data(self, clean: bool) -> Self:
        model = copy.copy(self)
        for name in _KEPT_SERIES:
            setattr(model, name, None)
        if clean and self._fitted is not None:
            model._fitted = self._fitted.cleaned()
        return model

    def __copy__(self) -> Self:
        model = object.__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

    def __getstate__(self) -> dict[str, Any]:
        state = {
            "parameters": dict(self.model_params),
            "fitted": self._fitted,
            "draws": self._draws,
            "series": [getattr(self, name) for name in _KEPT_SERIES],
        }
        return {"format": _persistence.FORMAT} | _persistence.encode(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _persistence.check_format(state)
        state = _persistence.decode(state)
        self.__dict__.update(vars(type(self)(**state["parameters"])))
        if state["fitted"] is not None:
            self._adopt(state["fitted"])
        self._draws = state["draws"]
        for name, series in zip(_KEPT_SERIES, state["series"]):
            setattr(self, name, series)
