"""The Darts methods of a model that forecasts a panel jointly, given how it is fitted."""

import copy
from abc import abstractmethod
from datetime import datetime
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import GlobalForecastingModel
from sklearn.exceptions import NotFittedError

from darts_cnc import _darts, _saving
from darts_cnc._api import explanations
from darts_cnc._api.arguments import BacktestArguments, by_name
from darts_cnc._api.backtest import historical_forecasts
from darts_cnc._api.inspection import overview
from darts_cnc._api.scorecard import LastWindows
from darts_cnc._api.scores import scored
from darts_cnc._api.state import ModelState
from darts_cnc._driver.forecasting import check_request, predict
from darts_cnc._driver.given import read_given
from darts_cnc._driver.preparing import FitInput, Plan
from darts_cnc._driver.stage import FittedPanel, Request
from darts_cnc._driver.updating import update
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.series import SeriesLike, as_list
from darts_cnc._runtime.call import Call, Caveats, Options, seed_of
from darts_cnc._runtime.runner import Runner

_KEPT_SERIES = ("training_series", "past_covariate_series", "future_covariate_series")


def fitted_panel(model: "PanelModel") -> FittedPanel:
    """Return all that the model has learned, for the rest of the package."""
    if model._fitted is None:
        raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
    return model._fitted


class PanelModel(ModelState):
    """Its ``fit`` starts with `_begin`, runs `_fit`, and ends with `_finish`."""

    @abstractmethod
    def _plan(self, given: FitInput, lags: list[int] | None = None) -> Plan:
        """Return the plan for a panel, with these ``lags`` in place of automatic ones."""

    @abstractmethod
    def _fit(self, given: FitInput, call: Call) -> FittedPanel:
        """Run the stages, and leave the model as it is."""

    def _begin(self, verbose: bool | None) -> Call:
        caveats = self._refits.caveats if self._refits else Caveats()
        return Call(Runner(self._n_jobs, None if verbose is None else bool(verbose)), caveats)

    def _finish(self, fitted: FittedPanel, given: FitInput, call: Call) -> Self:
        """Adopt the fit. The model changes only here, so a fit that fails leaves it as it was."""
        call.caveats.warn(self._refits is None)
        self._adopt(fitted)
        # As in Darts, a lone training series is kept with its covariates; a list is not.
        for name, one in zip(_KEPT_SERIES, (given.series, *given.covariates.values())):
            lone = len(fitted.layout.members) == 1 and isinstance(one, TimeSeries | list | tuple)
            setattr(self, name, as_list(one)[0] if lone else None)
        return self

    def _adopt(self, fitted: FittedPanel) -> None:
        self._fitted = fitted
        self._draws = 0
        used = [kind in fitted.covariate_names for kind in KINDS]
        if fitted.encoding is not None:
            self.encoders = encoders = fitted.encoding.encoder(fitted.layout.clock)
            made = encoders.past_encoders, encoders.future_encoders
            used = [given or bool(encoded) for given, encoded in zip(used, made)]
        _darts.mark_fitted(self, *used)

    def update(
        self,
        series: SeriesLike,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        *,
        sample_weight: SeriesLike | str | None = None,
    ) -> Self:
        """Refit on a newer panel, in place. It is faster than ``fit``, and moves forecasts less.

        ``series`` holds the whole history. Those that the last fit had keep their cluster, new
        ones join the nearest, and the settings stay. A warning says when a fresh ``fit`` is due.
        If it fails, the model stays as it was.
        """
        fitted = fitted_panel(self)
        call = self._begin(None)
        covariates = self._remembered(dict(zip(KINDS, (past_covariates, future_covariates))))
        how: Options = {"sample_weight": sample_weight, "clock": fitted.layout.clock}
        given = FitInput.of(series, *covariates.values(), **how)
        known = fitted.identity.match(given.layout, given.panel, call.caveats)
        return self._finish(self._update(given, known, call), given, call)

    def _update(self, given: FitInput, known: np.ndarray, call: Call) -> FittedPanel:
        last = fitted_panel(self)
        return update(self._plan(given, last.lags), given, last, known, call)

    def scorecard(
        self,
        series: SeriesLike,
        n: int,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        *,
        windows: int = 3,
    ) -> pd.DataFrame:
        """Score each series on the panel's last ``windows`` of ``n`` steps, to see which to trust.

        A copy of the model is fitted on all before them. The model itself does not change.

        Returns
        -------
        A row per series. ``mae`` is the mean absolute error, and ``bias`` the mean of the forecast
        less the truth. ``mase`` is ``mae`` over the mean absolute change across one season before
        the windows, and ``mase_naive`` the same for the seasonal naive forecast. ``coverage`` is
        the share of values within the 80% interval. What cannot be scored is NaN.
        """
        given = FitInput.of(series, past_covariates, future_covariates)
        call = self._begin(None)
        table = self._scores(given, n, windows, call)
        table.insert(0, "series", given.identity.labels())
        call.caveats.warn()
        return table

    def _scores(self, given: FitInput, n: int, windows: int, call: Call) -> pd.DataFrame:
        season = (*given.calendar.seasons, 1)[0]
        seed = seed_of(self.model_params["random_state"])
        return self._last_windows(given, n, windows, call).scores(season, seed)

    def _last_windows(self, given: FitInput, n: int, windows: int, call: Call) -> LastWindows:
        return LastWindows.of(self._fit, self._traits, given, (windows, n), call)

    def predict(  # noqa: PLR0917 (Darts' signature)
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
    ) -> TimeSeries | list[TimeSeries]:
        """Forecast ``n`` steps from the end of each series.

        Parameters
        ----------
        series
            The panel to continue, in any order. By default the training panel. A new series is
            fitted on its own history, with what the default model lends it. One whose cluster is
            incomplete is forecast without its partners. Both get a warning.
        past_covariates, future_covariates
            As in ``fit``. With no ``series``, by default those that ``fit`` got.
        num_samples
            Above 1, the number of sample paths. Sample k is one joint future of all the series.
        kwargs
            For the ``predict`` of a cluster model that was passed.

        Returns
        -------
        One ``TimeSeries`` for one, and a list for a sequence.
        """
        fitted = fitted_panel(self)
        call = self._begin(verbose)
        seed = self._next_seed(random_state)
        request = Request(n, num_samples, predict_likelihood_parameters, seed, kwargs)
        check_request(fitted.traits, request)
        covariates = self._remembered(dict(zip(KINDS, (past_covariates, future_covariates))))
        given = read_given(fitted, series, covariates, call.caveats)
        made = predict(fitted, given, request, call)
        call.caveats.warn(show_warnings)
        return made[0] if given.layout.single else made

    def components(
        self,
        n: int,
        series: SeriesLike | None = None,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        *,
        history: int = 0,
    ) -> pd.DataFrame:
        """Take the default model's forecast apart. The first arguments are those of `predict`.

        With ``history``, so many last steps of the given series come first, each as it is forecast
        from the step before. The table then also has ``actual``, and the model's ``quantiles``.

        Returns
        -------
        A row per series and step, with ``series``, ``time`` and ``forecast``. The other columns
        are in the series' units, and add up to ``forecast``: ``level``, one per season,
        ``holidays``, one per covariate, ``partners``, and with a blend ``blend``. A covariate
        counts from the series' median value of it, and a flag from off. A closure takes away all
        the other parts.
        """
        fitted = fitted_panel(self)
        call = self._begin(None)
        series = self.training_series if series is None and history else series
        explanations.check_components(fitted, n, history, "series" if series is None else None)
        covariates = self._remembered(dict(zip(KINDS, (past_covariates, future_covariates))))
        given = read_given(fitted, series, covariates, call.caveats)
        rows, ticks, table = explanations.components(fitted, given, n, call, history)
        table.insert(0, "time", given.layout.clock.labels(ticks))
        labels = fitted.identity.labels_for(given.layout, given.known)
        table.insert(0, "series", pd.Index(labels)[rows])
        call.caveats.warn()
        return table

    def effects(self) -> pd.DataFrame:
        """Show what each covariate and holiday does to each series' forecast, at its present level.

        Returns
        -------
        The columns ``series``, ``kind`` ("covariate" or "holiday"), ``name``, ``effect`` and
        ``elasticity``. The effect is in the series' units per step: for a flag, of on against off;
        for a code, against the usual one; for another covariate, of one more unit near its recent
        values; and for a holiday, of the day itself. Only a positive covariate has an elasticity.
        """
        return explanations.effects(fitted_panel(self), self._begin(False))

    @wraps(GlobalForecastingModel.historical_forecasts, assigned=())
    def historical_forecasts(self, *args: Any, **kwargs: Any) -> Any:
        """Make Darts' historical forecasts, with its arguments, for the whole panel at once.

        Every window sees all series as they stood at its time, so ``apply_globally`` is not
        needed. A refit sees the past alone, and leaves this model as it is. Refits of the default
        model share clusters and tuning, unless ``enable_optimization=False``. A series in which no
        window lies gets an empty result.
        """
        arguments = by_name(GlobalForecastingModel.historical_forecasts, args, kwargs)
        return historical_forecasts(self, arguments.pop("series"), BacktestArguments(**arguments))

    @wraps(GlobalForecastingModel.backtest, assigned=())
    def backtest(self, *args: Any, **kwargs: Any) -> Any:
        """Run Darts' backtest on joint forecasts. A series in which no window lies scores NaN."""
        method = GlobalForecastingModel.backtest
        return scored(self, method, by_name(method, args, kwargs))

    @wraps(GlobalForecastingModel.residuals, assigned=())
    def residuals(self, *args: Any, **kwargs: Any) -> Any:
        """Return Darts' residuals of joint forecasts. A series in which no window lies has none."""
        method = GlobalForecastingModel.residuals
        return scored(self, method, by_name(method, args, kwargs))

    def save(
        self,
        path: _saving.PathOrFile | None = None,
        clean: bool = False,
        **pkl_kwargs: Any,
    ) -> None:
        """Save the model. An earlier file at ``path`` is replaced whole, or not at all.

        The file holds the last lags of each series, so that ``predict(n)`` works after ``load``.
        With ``clean=True`` it does not, and ``predict`` needs ``series``.
        """
        if path is None:  # Darts names its files so.
            path = f"{type(self).__name__}_{datetime.now():%Y-%m-%d_%H_%M_%S}.pkl"
        _saving.write(self._without_data(clean), path, pkl_kwargs)

    @classmethod
    def load(cls, path: _saving.PathOrFile, trusted: bool = False) -> Self:
        """Open a saved model, after checking that the file is whole.

        One that holds a torch model, a function or a class of your own needs ``trusted=True``,
        which lets the file run any code.
        """
        return _saving.read(path, trusted, cls)

    def _repr_html_(self) -> str | None:
        return overview(type(self).__name__, self._fitted) if self._fitted else None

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

    def __getstate__(self) -> Options:
        series = [getattr(self, name) for name in _KEPT_SERIES]
        saved = _saving.SavedModel(dict(self.model_params), self._fitted, self._draws, series)
        return _saving.pack(saved)

    def __setstate__(self, state: Options) -> None:
        saved = _saving.unpack(state, _saving.SavedModel)
        self.__dict__.update(vars(type(self)(**saved.parameters)))
        if saved.fitted is not None:
            self._adopt(saved.fitted)
        self._draws = saved.draws
        for name, series in zip(_KEPT_SERIES, saved.series):
            setattr(self, name, series)
