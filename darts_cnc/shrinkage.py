"""The default model of both stages, as a Darts model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from darts.models import LinearRegressionModel
from darts.utils.serialization import add_safe_globals
from sklearn.linear_model import LinearRegression

from darts_cnc import _darts
from darts_cnc._api.arguments import CommonArguments, arguments_of
from darts_cnc._api.base import PanelModel, fitted_panel
from darts_cnc._default.exogenous import DEFAULT_LAGS
from darts_cnc._default.search import FixedSettings
from darts_cnc._default.stage import DefaultStage
from darts_cnc._driver.fitting import Driver, InMemory
from darts_cnc._driver.preparing import FitInput, Plan, prepare
from darts_cnc._driver.stage import FittedPanel
from darts_cnc._driver.traits import Traits, required_covariates
from darts_cnc._numerics.clustering import Clustering
from darts_cnc._numerics.compiling import interruptible
from darts_cnc._panel.bounds import GivenBounds
from darts_cnc._panel.covariates import KINDS, GivenCategorical
from darts_cnc._panel.events import Holidays
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.series import SeriesLike
from darts_cnc._runtime.call import Call, Options, seed_of

__all__ = ["ShrinkageRegressionModel"]


class ShrinkageRegressionModel(PanelModel, LinearRegressionModel):
    """Effects of dates and covariates, and a regression on the lags and moving means of the rest.

    Each coefficient is shrunk toward those of the other series, by as much as its own evidence
    lacks. A setting left at None is chosen on the end of the training data, unless its entry says
    otherwise. ``settings_`` shows them all.

    Inside `CnCModel` it is the model of each cluster. On its own it takes all the series that it
    is given as one cluster, so it suits tens of them, not thousands.

    Parameters
    ----------
    lags, lags_past_covariates, lags_future_covariates, output_chunk_length, output_chunk_shift, \
add_encoders
        As in Darts' ``LinearRegressionModel``, but ``lags`` is a count or a list. Covariates need
        no lags.
    point, holidays, tz, quantiles, bounds, categorical_past_covariates, \
categorical_future_covariates
        As in `CnCModel`.
    calendar
        Which effects of the date to fit, of "day", "week", "month", "year" and "peaks".
    seasons
        Season lengths in steps. By default from the frequency, or from the data for an integer
        index. An empty list turns them off. The effects of the date follow ``calendar``.
    log
        Whether series that are seldom negative are modelled by their logarithm, on which effects
        multiply. Otherwise they are modelled by their square root, or as they are.
    inertia
        Whether a future covariate without lags may also act a step late or early, as with the dip
        after a promotion. For steps within a day, it may act through its mean over the last day
        too, as heat does on loads. None allows it: such an effect is shrunk by its evidence.
    cross_penalty
        The pull of the cross terms toward zero, per training row. ``math.inf`` removes them.
        Above 30, only a series that another clearly leads keeps any.
    random_state
        Seeds the sample paths.
    """

    def __init__(
        self,
        lags: int | list[int],
        lags_past_covariates: int | list[int] | dict | None = None,
        lags_future_covariates: tuple[int, int] | list[int] | dict | None = None,
        output_chunk_length: int = 1,
        *,
        output_chunk_shift: int = 0,
        add_encoders: dict | None = None,
        seasons: Sequence[int] | None = None,
        cross_penalty: float | None = None,
        random_state: int | None = 0,
        point: Literal["mean", "median"] = "mean",
        holidays: Holidays = None,
        tz: str | None = None,
        calendar: Sequence[str] | None = None,
        log: bool | None = None,
        inertia: bool | None = None,
        quantiles: Sequence[float] | None = None,
        bounds: GivenBounds = None,
        categorical_past_covariates: GivenCategorical = None,
        categorical_future_covariates: GivenCategorical = None,
    ) -> None:
        given = arguments_of(locals())
        common = CommonArguments.of(given)
        super().__init__(
            lags=lags,
            lags_past_covariates=lags_past_covariates,
            lags_future_covariates=lags_future_covariates,
            output_chunk_length=output_chunk_length,
            output_chunk_shift=output_chunk_shift,
            add_encoders=add_encoders,
            use_static_covariates=False,
        )
        self._likelihood = common.likelihood
        self._bounds = common.bounds
        self._stage = _stage_of(self, common, FixedSettings.of(given))

    def fit(
        self,
        series: SeriesLike,
        past_covariates: SeriesLike | None = None,
        future_covariates: SeriesLike | None = None,
        max_samples_per_ts: int | None = None,
        *,
        sample_weight: SeriesLike | str | None = None,
        stride: int = 1,
        verbose: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Fit all components of all the series jointly. The arguments are as in `CnCModel.fit`."""
        kwargs.update(sample_weight=sample_weight, max_samples_per_ts=max_samples_per_ts)
        given = FitInput.of(series, past_covariates, future_covariates, stride=stride, **kwargs)
        call = self._begin(verbose)
        return self._finish(self._fit(given, call), given, call)

    def _fit(self, given: FitInput, call: Call) -> FittedPanel:
        plan = self._plan(given)
        with interruptible():
            driver = Driver(plan, InMemory(prepare(plan, given, call)))
            (fitted,) = driver.fit_clusters(np.zeros(len(given.panel), np.int64))
        return fitted

    def _plan(self, given: FitInput, lags: list[int] | None = None) -> Plan:
        return Plan(
            local=self._stage,
            clustering=Clustering(n_clusters=1),
            cluster=self._stage,
            lags=self.lags["target"],
            add_encoders=self.add_encoders,
            required_covariates=required_covariates(self, None),
            seed=seed_of(self.model_params["random_state"]),
            bounds=self._bounds,
        )

    def _finish(self, fitted: FittedPanel, given: FitInput, call: Call) -> Self:
        if len(given.layout.members) == 1:
            identity = Identity.by_component(given.layout.names, given.panel.ends)
            fitted = replace(fitted, identity=identity)
        return super()._finish(fitted, given, call)

    @property
    def settings_(self) -> Options:
        """Return what was chosen or fixed, as constructor arguments that give the same fit."""
        found = fitted_panel(self).stage.chosen_settings()
        return {name: value for name, value in found.items() if name != "blend"}

    @property
    def supports_probabilistic_prediction(self) -> bool:
        return True

    @property
    def supports_past_covariates(self) -> bool:
        return True

    @property
    def supports_future_covariates(self) -> bool:
        return True

    @property
    def _traits(self) -> Traits:
        return self._fitted.traits if self._fitted else self._stage.traits

    def __str__(self) -> str:
        return PanelModel.__str__(self)

    def _holding(self, part: FittedPanel) -> Self:
        """Return a model like this one, which holds one cluster of a larger fit."""
        encoders = part.encoding.add_encoders if part.encoding else None
        parameters = self.model_params | part.stage.chosen_settings() | {"add_encoders": encoders}
        parameters.pop("blend", None)
        model = type(self)(**parameters)
        model._adopt(part)
        return model

    def _adopt(self, fitted: FittedPanel) -> None:
        """Also show the coefficients where Darts' users look.

        They are those of the autoregression of what the effects leave, standardised.
        """
        super()._adopt(fitted)
        coefficients = fitted.stage.coefficients()
        assert coefficients is not None
        var, slopes = coefficients
        as_given = np.argsort(fitted.clusters.order)
        names = fitted.names(fitted.clusters.order[as_given])
        dense = var.dense()[np.ix_(as_given, as_given)]
        lagged = dense.transpose(2, 0, 3, 1).reshape(var.intercepts.size, -1)
        exog = slopes[as_given].swapaxes(0, 1)
        exog = exog.reshape(var.intercepts.size, exog.shape[2])
        self.model = LinearRegression()
        self.model.coef_ = np.hstack([lagged, exog])
        self.model.intercept_ = var.intercepts[as_given].T.ravel()
        self.model.n_features_in_ = self.model.coef_.shape[1]
        self.input_dim = {"target": len(names)} | {
            k.split("_")[0]: len(fitted.covariate_names.get(k, ())) or None for k in KINDS
        }
        features = [f"{name}_target_lag{lag}" for lag in var.lags for name in names]
        features += [f"covariate_{k}" for k in range(exog.shape[1])]
        targets = [f"{name}_target_hrz{h}" for h in range(len(var.ahead)) for name in names]
        _darts.name_features(self, features, targets)


def _stage_of(
    model: LinearRegressionModel, common: CommonArguments, fixed: FixedSettings
) -> DefaultStage:
    """Return the model as the driver runs it."""
    covariate_lags = {
        f"{kind}_covariates": model.component_lags.get(kind, {DEFAULT_LAGS: model.lags[kind]})
        for kind in ("past", "future")
        if kind in model.lags
    }
    lags = np.array(model.lags["target"])
    traits = Traits.of(model).without_lags_for([k for k in KINDS if k not in covariate_lags])
    levels = tuple(model.likelihood.quantiles) if model.likelihood else ()
    return DefaultStage(
        traits=replace(traits, takes_gaps=True, quantiles=levels),
        lags=lags,
        covariate_lags=covariate_lags,
        fixed=fixed,
        point=common.point,
        locale=common.locale,
        codes=common.codes,
    )


add_safe_globals([ShrinkageRegressionModel])
