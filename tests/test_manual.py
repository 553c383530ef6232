"""The code of the README and the docs runs, and so do the examples and the paper's scripts."""

import dataclasses
import hashlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from darts import datasets
from darts.datasets.dataset_loaders import DatasetLoader
from darts.models import Chronos2Model

from benchmarks import paper, paper_tables
from examples import (
    compare,
    deep_per_cluster,
    messy_table,
    order_quantity,
    quickstart,
    total_with_interval,
    weekly_job,
    who_drives_whom,
)

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text, names = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(block, str(page), "exec"), names)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        assert (linked := page.parent / (target or page.name)).exists()
        assert not anchor or anchor in anchors(linked)
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text("utf-8")


def test_quickstart():
    ours, linear, naive = quickstart.main(12).values()
    assert ours < linear < naive and Path("output/retail.png").exists()


def test_the_comparison_on_a_panel():
    errors = compare.main()
    assert errors["CnCModel"] < errors["Scalar AR"] and Path("output/simulated.png").exists()


def test_small_examples():
    with pytest.warns(UserWarning, match="airport"):
        assert messy_table.main()["fallback"].tolist() == ["own history", "", "", ""]
    joint, independent = total_with_interval.main()
    assert joint > 3 * independent
    assert who_drives_whom.main(20).exists()


def test_an_order_reaches_its_service_level():
    of_total, of_days, of_mean = order_quantity.main().values()
    assert of_total == pytest.approx(0.9, abs=0.04) and of_mean < 0.65 and of_days > 0.97


def test_deep_example(real, chronos):
    found = deep_per_cluster.main(5, Chronos2Model((1, 64), 28, **chronos))
    assert found["WAPE"].max() < 20 and not found["Sold while closed"].any()


def test_the_weekly_job(real):
    found = weekly_job.main(100, weeks=2)
    assert found["Launches"].tolist() == [2, 2] and found["Series"].tolist() == [98, 98]
    assert found["Forecast over sales"].between(0.8, 1.2).all()
    assert len(pd.read_csv("output/weekly/forecasts.csv")) == 98 * 28


def test_paper_in_quick_mode(real, capsys, monkeypatch):
    monkeypatch.setenv("PYTHONWARNINGS", "")
    paper.main(["--quick"])
    printed = capsys.readouterr().out
    assert "The paper's recipe" in printed and printed.count("was not rerun") == 2
    assert Path("output/simulation.png").exists() and Path("output/fit_time.png").exists()


@pytest.mark.parametrize(
    ("name", "time_column", "freq", "first"),
    [("Electricity", "", "15min", [1.5, 5.5]), ("Traffic", "Date", "h", [0, 1])],
)
def test_darts_sets_are_read_as_hourly(
    name, time_column, freq, first, tmp_path, monkeypatch, capsys
):
    """A small file of the same layout stands in for the download."""
    times = pd.date_range("2011-01-01", periods=801, freq=freq, name=time_column)[1:]
    loader = getattr(datasets, f"{name}Dataset")()
    path = tmp_path / loader._metadata.name
    pd.DataFrame({"a": np.arange(800.0), "b": 1.0}, times).to_csv(path)
    loader._metadata = dataclasses.replace(
        loader._metadata, hash=hashlib.md5(path.read_bytes()).hexdigest()
    )
    monkeypatch.setattr(loader, "_root_path", tmp_path)
    monkeypatch.setattr(DatasetLoader, "_is_already_downloaded", lambda _: True)
    monkeypatch.setattr(datasets, f"{name}Dataset", lambda: loader)
    wide = paper_tables.as_in_the_paper(name, paper_tables.from_darts(name))
    assert wide.freq_str == "h" and wide.values()[:2, 0].tolist() == first
    assert "here has 2 series" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_supplied_file_is_scored_beside_the_published_figures(capsys):
    np.savetxt("ecg.csv", 5 + np.random.default_rng(0).random((620, 2)), delimiter=",")
    paper_tables.run("ECG", paper_tables.from_file(Path("ecg.csv")))
    printed = capsys.readouterr().out
    assert "| Cluster-and-Conquer, published | 0.023 |" in printed
    assert float(re.search(r"default \| ([\d.]+)", printed)[1]) == pytest.approx(0.25, abs=0.03)
    for text, why in ("a,b\n1,2\n", "no header"), ("#N/A,1\n1,2\n", "#N/A"), ("", "is empty"):
        Path("ecg.csv").write_text(text)
        with pytest.raises(SystemExit, match=why):
            paper_tables.from_file(Path("ecg.csv"))
