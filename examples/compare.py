"""How does CnCModel compare with simpler models? Run: python -m examples.compare [panel]"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
from darts.dataprocessing.transformers import Scaler
from darts.models import LinearRegressionModel
from sklearn.preprocessing import StandardScaler

from darts_cnc import CnCModel, metrics, plotting, simulate


def main(panel: str = "simulated") -> dict[str, float]:
    if panel == "simulated":
        series, lags, horizon, windows = simulate(200, 20, 20)[0], 20, 24, 7
    else:
        from benchmarks.panels import ALIGNED, PROTOCOLS, load

        if panel not in ALIGNED:
            raise SystemExit(f"The panel must be one of {', '.join(ALIGNED)}, not {panel!r}.")
        series, protocol = load(panel), PROTOCOLS[panel]
        lags, horizon, windows = protocol.lags, protocol.horizon, protocol.windows
    train = [one[: -horizon * windows] for one in series]
    print(
        f"{panel}: {len(series)} series of {len(series[0])} steps; {windows} windows of {horizon}"
    )

    print("Warming up, so that no time includes compiling.\n")
    for stage in None, LinearRegressionModel:
        CnCModel(lags, local_model=stage, cluster_model=stage).fit(train).predict(horizon)

    models = {
        "CnCModel": CnCModel(lags, point="median"),  # WAPE is an absolute error.
        "Scalar AR": CnCModel(lags, n_clusters=len(series), cluster_model=LinearRegressionModel),
        "Global linear": LinearRegressionModel(lags, use_static_covariates=False),
    }
    errors = {}
    print(f"{'Model':<15}{'WAPE %':>8}{'Seconds':>9}")
    for name, model in models.items():
        began = time.perf_counter()
        # One model for all series needs them on one scale. CnCModel sees to that itself.
        scaler = None if isinstance(model, CnCModel) else Scaler(StandardScaler()).fit(train)
        model.fit(scaler.transform(train) if scaler else train)
        forecasts = model.historical_forecasts(
            series,
            start=-horizon * windows,
            start_format="position",
            forecast_horizon=horizon,
            stride=horizon,
            retrain=False,
            last_points_only=False,
            data_transformers=scaler and {"series": scaler},
        )
        seconds, errors[name] = time.perf_counter() - began, metrics.wape(series, forecasts)
        print(f"{name:<15}{errors[name]:>8.2f}{seconds:>9.1f}")

    model = models["CnCModel"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
    plotting.plot_map(model, left)
    plotting.plot_cluster(model, 0, series, model.predict(max(horizon, 8), num_samples=200), right)
    path = Path("output", f"{panel}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nSaved {path}")
    return errors


if __name__ == "__main__":
    main(*sys.argv[1:2])
