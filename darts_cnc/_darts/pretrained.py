"""How Darts' pretrained models come by their weights."""

from pathlib import Path

from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._darts.lookup import private


def weights_file(model: ForecastingModel) -> Path:
    """Return the file with the model's weights, which is downloaded if need be."""
    connector = model.hf_connector
    return private(connector, "_get_file_path")(connector.model_file)


def fit_around(model: ForecastingModel, network: object, arguments: dict) -> None:
    """Fit a frozen model that takes this network, instead of loading one of its own."""
    private(model, "_create_model")
    model._create_model = lambda sample: network
    try:
        model.fit(**arguments)
    finally:
        del model._create_model
