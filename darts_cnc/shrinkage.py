"""The default model of both stages: a linear regression with shrunk coefficients."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from darts.models import LinearRegressionModel
from darts.utils.serialization import add_safe_globals
from sklearn.linear_model import LinearRegression

from darts_cnc import _darts
from darts_cnc._methods.base import PanelModel, seed_of
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import SeriesLike, read
from darts_cnc._pipeline.training import Fitted, check_memory, check_required_covariates, prepare
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.batched import LinearClusters, ShrinkageStage
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.traits import Traits

__all__ = ["ShrinkageRegressionModel"]


class ShrinkageRegressionModel(PanelModel, LinearRegressionModel):
    """A vector autoregression with a periodic intercept, for short and noisy histories.

    Each series' own lags are shrunk toward the fit that all the series share, and its cross terms
    toward zero. Fits with and without seasonal profiles are averaged. Every setting left at None
    is chosen on the end of the training data, and shown in ``settings_``.

    Inside `CnCModel` it is the model of each cluster. On its own it takes all the series that it
    is given as one cluster, so it suits tens of them, not thousands.

    Parameters
    ----------
    lags, lags_past_covariates, lags_future_covariates, output_chunk_length, output_chunk_shift, \
add_encoders
        As in Darts' ``LinearRegressionModel``, without the dictionary form of lags.
    seasons
        Season lengths in steps. By default from the frequency, or from the data for an integer
        index. An empty list turns profiles off.
    profile_weights
        The weight of the fit with no profile, then with the first season's, then with the first
        two seasons', and so on. Needs ``seasons``.
    sqrt
        Whether series that were never negative are modelled by their square root.
    robust
        Whether large errors are clipped, as in Huber's loss.
    pool_penalty
        The pull of the own lags toward the shared fit, in units of the residual variance.
    level_penalty
        The pull of the sum of the own lags toward 1, so that a new level lasts. 0 is none.
    cross_penalty
        The pull of the cross terms toward zero, per training row. ``math.inf`` removes them.
        Above 30, only a series that another clearly leads keeps any.
    random_state
        Seeds the sample paths.
    """

    def __init__(
        self,
        lags: int | list[int],
        lags_past_covariates: int | list[int] | None = None,
        lags_future_covariates: tuple[int, int] | list[int] | None = None,
        output_chunk_length: int = 1,
        *,
        output_chunk_shift: int = 0,
        add_encoders: dict | None = None,
        seasons: Sequence[int] | None = None,
        profile_weights: Sequence[float] | None = None,
        sqrt: bool | None = None,
        robust: bool | None = None,
        pool_penalty: float | None = None,
        level_penalty: float | None = None,
        cross_penalty: float | None = None,
        random_state: int | None = 0,
    ) -> None:
        check_lags(lags, lags_past_covariates, lags_future_covariates, output_chunk_shift)
        super().__init__(
            lags=lags,
            lags_past_covariates=lags_past_covariates,
            lags_future_covariates=lags_future_covariates,
            output_chunk_length=output_chunk_length,
            output_chunk_shift=output_chunk_shift,
            add_encoders=add_encoders,
            use_static_covariates=False,
        )
        self._fixed = _fixed_settings(self.model_params)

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
        kwargs |= dict(zip(KINDS, (past_covariates, future_covariates)))
        kwargs |= {"max_samples_per_ts": max_samples_per_ts, "sample_weight": sample_weight}
        return self._fit(series, verbose, kwargs | {"stride": stride})

    @property
    def settings_(self) -> dict[str, Any]:
        """What was chosen or fixed, as constructor arguments that give the same fit."""
        settings = self._linear().settings
        return asdict(settings) if settings else {}

    @property
    def supports_probabilistic_prediction(self) -> bool:
        return True

    def __str__(self) -> str:
        return PanelModel.__str__(self)

    def _stage(self) -> ShrinkageStage:
        covariate_lags = {
            f"{kind}_covariates": np.array(self.lags[kind])
            for kind in ("past", "future")
            if kind in self.lags
        }
        return ShrinkageStage(
            Traits.of(self), np.array(self.lags["target"]), covariate_lags, self._fixed
        )

    def _learn(self, series: Any, arguments: dict[str, Any], verbose: bool, notes: Notes) -> Fitted:
        stage, (layout, panel) = self._stage(), read(series)
        check_required_covariates(self, arguments, self.add_encoders)
        check_memory(stage, len(panel), panel.lengths.max())
        run = seed_of(self.model_params["random_state"]), Runner(1, verbose), notes
        prepared = prepare(
            layout, panel, arguments, stage.traits, self.lags["target"], self.add_encoders, *run
        )
        stage.check_options(prepared.training.options)
        labels = np.zeros(len(panel), np.int64)
        clusters = Clusters.of(labels, prepared.training.usable)
        fitted = prepared.fitted(labels, clusters, stage.fit_clusters(prepared.training, clusters))
        if len(layout.members) > 1:
            return fitted
        return replace(fitted, identity=Identity.by_component(layout.names(), panel.ends))

    def _linear(self) -> LinearClusters:
        stage = self._state().stage
        assert isinstance(stage, LinearClusters)
        return stage

    def _adopt(self, fitted: Fitted) -> None:
        """Also show the coefficients where Darts' users look, on the working scale."""
        super()._adopt(fitted)
        var, labels = self._linear().var, fitted.identity.labels()
        names, outputs = (
            [labels[row] for row in fitted.clusters.order],
            len(var.ahead) * len(var.mean),
        )
        lagged = var.dense().transpose(2, 0, 3, 1).reshape(outputs, -1)
        exog = var.exog.swapaxes(0, 1).reshape(outputs, var.exog.shape[2])
        self.model = LinearRegression()
        self.model.coef_ = np.hstack([lagged, exog])
        self.model.intercept_ = var.intercepts[..., 0].T.ravel()
        self.model.n_features_in_ = self.model.coef_.shape[1]
        self.input_dim = {"target": len(names)} | {
            k.split("_")[0]: fitted.widths.get(k) for k in KINDS
        }
        features = [f"{name}_target_lag{lag}" for lag in var.lags for name in names]
        features += [f"covariate_{k}" for k in range(exog.shape[1])]
        targets = [f"{name}_target_hrz{h}" for h in range(len(var.ahead)) for name in names]
        _darts.name_features(self, features, targets)


def check_lags(lags: Any, past: Any, future: Any, shift: Any) -> None:
    if lags is None:
        raise ValueError("`lags` cannot be None: the series are compared by their autoregressions.")
    if any(isinstance(value, dict) for value in (lags, past, future)):
        raise ValueError(
            "Lags by component (a dict) are not supported, as all the series of a panel share "
            "their lags. Pass a count or a list."
        )
    if any(
        isinstance(value, list) and len(set(value)) != max(len(value), 1)
        for value in (lags, past, future)
    ):
        raise ValueError("A list of lags must hold at least one lag, and each only once.")
    if not isinstance(shift, Integral) or shift < 0:
        raise ValueError(f"`output_chunk_shift` must be an integer of at least 0, not {shift!r}.")
    _darts.darts_lags(lags, past, future, int(shift))


def _fixed_settings(given: dict[str, Any]) -> dict[str, Any]:
    fixed: dict[str, Any] = {}
    for name in ("sqrt", "robust"):
        if (value := given.get(name)) is not None:
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"`{name}` must be True, False or None, not {value!r}.")
            fixed[name] = bool(value)
    for name in ("pool_penalty", "level_penalty", "cross_penalty"):
        if (value := given.get(name)) is not None:
            if not isinstance(value, Real) or not float(value) >= 0:
                raise ValueError(f"`{name}` must be None or a number of at least 0, not {value!r}.")
            fixed[name] = float(value) if name == "cross_penalty" else min(float(value), 1e9)
    if (seasons := given.get("seasons")) is not None:
        seasons = np.atleast_1d(seasons).tolist()
        if not all(isinstance(season, int) and season > 1 for season in seasons):
            raise ValueError(f"`seasons` must be integers above 1, not {given['seasons']!r}.")
        fixed["seasons"] = tuple(sorted(set(seasons)))
    if (weights := given.get("profile_weights")) is not None:
        weights = np.array(weights, float)
        shaped = seasons is not None and weights.shape == (len(fixed["seasons"]) + 1,)
        if not (shaped and weights.min() >= 0 and 0 < weights.sum() < np.inf):
            raise ValueError(
                "`profile_weights` needs `seasons`, and one more weight than there are seasons, "
                "none negative and not all zero."
            )
        fixed["profile_weights"] = tuple((weights / weights.sum()).tolist())
    return fixed


add_safe_globals([ShrinkageRegressionModel])
