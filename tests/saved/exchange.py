"""This Python and another, whose path is the argument, open each other's saved models."""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from darts import TimeSeries

from darts_cnc import CnCModel
from darts_cnc.distributed import DistributedCnCModel
from tests.saved.kinds import KINDS, Kind, answers, assert_as_recorded, fitted_table, table_answers

TABLE = pd.DataFrame(
    {
        "store": np.repeat(["a", "b", "c"], 90),
        "opened": pd.to_datetime(["2001", "2002", "2003"]).repeat(90),
        "day": np.tile(pd.date_range("2024", periods=90), 3),
        "sold": 9 + np.sin(np.arange(270) ** 2),
    }
)
GROUPS = TimeSeries.from_group_dataframe(TABLE, ["store", "opened"], "day", "sold")
OURS = {name: kind for name, kind in KINDS.items() if name not in ("torch", "ensemble")} | {
    "table": Kind(lambda: CnCModel(holidays="DE", quantiles=[0.9]), GROUPS)
}


def write(folder):
    found = {"dask": table_answers(model := fitted_table())}
    model.save(folder / "dask")
    for name, kind in OURS.items():
        model = kind.make().fit(kind.series, **kind.covariates, **kind.fit)
        model.save(str(folder / f"{name}.pkl"), clean=kind.clean)
        found[name] = answers(model, kind)
    (folder / "answers.json").write_text(json.dumps(found))


def check(folder):
    record = json.loads((folder / "answers.json").read_text())
    assert_as_recorded(table_answers(DistributedCnCModel.load(folder / "dask")), record["dask"])
    for name, kind in OURS.items():
        model = type(kind.make()).load(folder / f"{name}.pkl")
        assert_as_recorded(answers(model, kind), record[name])
    print(f"{len(record)} models open with pandas {pd.__version__} and NumPy {np.__version__}.")


def main(python, theirs=None, ours=None):
    warnings.simplefilter("ignore")
    if theirs:
        check(Path(theirs))
        write(Path(ours))
        return
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        write(Path(ours))
        subprocess.run([python, "-m", __spec__.name, python, ours, theirs], check=True)
        check(Path(theirs))


if __name__ == "__main__":
    main(*sys.argv[1:])
