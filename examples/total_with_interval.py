"""What will all my series add up to, and how sure is that?"""

import numpy as np
from darts import TimeSeries

from darts_cnc import CnCModel


def main() -> tuple[float, float]:
    rng = np.random.default_rng(0)
    weather = rng.standard_normal(600)  # One shock moves all 50 series.
    series = [TimeSeries.from_values(20 + weather + rng.standard_normal(600)) for _ in range(50)]

    forecasts = CnCModel(7).fit(series).predict(1, num_samples=1000)
    paths = np.array([forecast.all_values()[0, 0] for forecast in forecasts])
    # Sample k is one joint future, so the samples can simply be added up.
    joint = np.quantile(paths.sum(0), [0.1, 0.9])
    independent = np.quantile(rng.permuted(paths, axis=1).sum(0), [0.1, 0.9])
    print(f"80% interval of the total:  {joint.round()}")
    print(f"If errors were independent: {independent.round()}")
    return np.ptp(joint), np.ptp(independent)


if __name__ == "__main__":
    main()
