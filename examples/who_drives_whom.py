"""Which series go together, and which of them lead? Run: python -m examples.who_drives_whom"""

from pathlib import Path

import matplotlib.pyplot as plt

from darts_cnc import CnCModel, plotting, simulate


def main(n_series: int = 200) -> Path:
    series, _ = simulate(n_series, n_series // 10, lags=20, length=2000)
    model = CnCModel(20).fit([one[:-24] for one in series])
    print(plotting.influence(model, cluster=1).round(2))

    figure, axes = plt.subplots(1, 3, figsize=(15, 4.8), layout="constrained")
    plotting.plot_map(model, axes[0])
    plotting.plot_cluster(model, 1, series, model.predict(24), axes[1], history=48)
    plotting.plot_influence(model, 1, axes[2])
    path = Path("output", "who_drives_whom.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    return path


if __name__ == "__main__":
    print("Saved", main())
