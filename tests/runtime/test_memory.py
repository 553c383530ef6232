"""What cannot fit is refused before any of it is allocated."""

import json
import sys

import pandas as pd
import pytest

from darts_cnc import CnCModel
from darts_cnc._runtime import memory
from tests import made
from tests.runtime.child import run

SCRIPT = """
import json, resource, psutil
import numpy as np
from darts import TimeSeries
from darts_cnc import CnCModel, simulation
from tests import made
series = made.panel(10, 120, start=0, freq=1)
model = CnCModel(3, n_jobs=1).fit(series)
model.predict(100, num_samples=1000)
long = made.panel(40, 1500)
noise = TimeSeries(long[0].time_index, np.random.default_rng(0).normal(size=(1500, 50)))
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

def outcome(request):
    try:
        eval(request)
    except ValueError as error:
        return str(error)
    return "done"
print(json.dumps([outcome(request) for request in {requests}]))
"""
WINDOWS = "series, retrain=False, start=60, overlap_end=True, last_points_only=False"
REFUSED = {
    "model.predict(10**9)": "10 forecasts of 1,000,000,000 steps would",
    "model.predict(1, num_samples=10**9)": "1,000,000,000 samples would",
    "model.predict(200, num_samples=100_000)": "100,000 samples would",  # But for the cap, it fits.
    "model.components(10**9)": "1,000,000,000 steps would",
    f"model.historical_forecasts({WINDOWS}, forecast_horizon=10**9)": "1,000,000,000 steps would",
    f"model.historical_forecasts({WINDOWS}, num_samples=10**6)": "1,000,000 samples would",
    "CnCModel(n_jobs=1).fit(long, past_covariates=noise)": "400 inputs would",
    "CnCModel(10**9)": "1,000,000,000 lags would",
    "simulation.simulate(10**6, 10, length=10**6)": "1,000,000 series of 1,000,000 steps would",
}
FITTING = ["model.predict(100, num_samples=12_000)", "model.predict(100_000)"]


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap.")
def test_under_a_cap_what_cannot_fit_is_refused_and_the_rest_runs():
    script = SCRIPT.format(requests=[*REFUSED, *FITTING])
    outcomes = json.loads(run(script).stdout)
    for expected, outcome in zip(REFUSED.values(), outcomes):
        assert expected in outcome and "GiB of memory" in outcome and "fewer" in outcome
    assert outcomes[len(REFUSED) :] == ["done"] * len(FITTING)


def test_a_forecast_beyond_the_last_date_is_refused():
    model = CnCModel(2).fit(made.panel(2, 30, start="1950", freq="YS"))
    with pytest.raises(ValueError, match="later than any date"):
        model.predict(400_000)


def test_a_forecast_may_end_on_the_last_date():
    days = pd.date_range(end="2262-04-01", periods=30, unit="ns")
    model = CnCModel(2).fit(
        [one.with_times_and_values(days, one.values()) for one in made.panel(2, 30)]
    )
    assert model.predict(10)[0].end_time() == pd.Timestamp.max.floor("D")
    with pytest.raises(ValueError, match="later than any date"):
        model.predict(11)


@pytest.mark.parametrize(
    ("memberships", "limited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/step_0/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu,cpuacct:/other\n4:memory:/jobs/a:b", "memory/jobs/memory.limit_in_bytes"),
        ("4:memory:/docker/seen_only_by_the_host", "memory/memory.limit_in_bytes"),
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="It has no control groups.")
def test_the_limit_of_any_enclosing_control_group_holds(
    tmp_path, monkeypatch, memberships, limited
):
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    (tmp_path / "cgroup").write_text(memberships)
    (limit := tmp_path / limited).parent.mkdir(parents=True, exist_ok=True)
    limit.write_text("max\n")
    memory.check_room(2**27, "This", "")
    limit.write_text(f"{2**26}\n")
    with pytest.raises(ValueError, match="This would need about 0.1 GiB"):
        memory.check_room(2**27, "This", "")
