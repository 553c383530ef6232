"""The autoregressive coefficients of any fitted regression model, by which it is clustered."""

import numpy as np
from darts.models import SKLearnModel
from sklearn.linear_model import LinearRegression

from darts_cnc._linear.products import design
from darts_cnc._runtime.call import Options

_MOST_ROWS = 1000


def linear_coefs(model: SKLearnModel, fit_arguments: Options) -> np.ndarray:
    """Return a model's coefficients on the target lags, or those of the AR most like it."""
    lags = np.array(model.lags["target"])
    estimator = model.model
    if type(estimator).__name__ == "MultiOutputRegressor":
        estimator = estimator.estimators_[0]
    if (coefs := getattr(estimator, "coef_", None)) is not None:
        return np.atleast_2d(coefs)[0, : len(lags)]

    series = fit_arguments["series"][-(_MOST_ROWS - int(lags[0])) :]
    predictions = model.historical_forecasts(
        series,
        **{name: value for name, value in fit_arguments.items() if name.endswith("covariates")},
        retrain=False,
        show_warnings=False,
        predict_likelihood_parameters=model.likelihood is not None,
    )
    # The middle of a list of quantiles is the median. Any other likelihood starts with its mean.
    quantiles = getattr(model.likelihood, "quantiles", None)
    column = list(quantiles).index(0.5) if quantiles is not None else 0
    origins = series.time_index.get_indexer(predictions.time_index) - model.output_chunk_shift
    features = design(series.values(copy=False).T, lags, origins)
    return LinearRegression().fit(features, predictions.values(copy=False)[:, column]).coef_
