"""Does a deep model per cluster beat the default? Run: python -m examples.deep_per_cluster

It needs the extra ``torch``, and the panel ``la_speed`` in the folder ``CNC_DATA``.
"""

import time

import torch
from darts.models import TiDEModel

from benchmarks.panels import PROTOCOLS, load
from darts_cnc import CnCModel, metrics


def main(n_series: int | None = None, epochs: int = 12) -> dict[str, float]:
    series, protocol = load("la_speed")[:n_series], PROTOCOLS["la_speed"]
    tide = TiDEModel(
        26, 3, hidden_size=64, n_epochs=epochs, batch_size=64, loss_fn=torch.nn.L1Loss()
    )
    models = {
        "Default": CnCModel(protocol.lags, point="median"),
        "TiDE per cluster": CnCModel(protocol.lags, cluster_model=tide),
    }
    errors = {}
    for name, model in models.items():
        began = time.perf_counter()
        forecasts = protocol.backtest(model.fit(protocol.train(series)), series)
        errors[name] = metrics.wape(series, forecasts)
        print(f"{name:<18}WAPE {errors[name]:.2f}  {time.perf_counter() - began:6.1f} s")
    return errors


if __name__ == "__main__":
    main()
