import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from darts_cnc import paper
from darts_cnc._numerics.graph import balanced_labels

PROGRAM = """
import sys, warnings
sys.modules["pymetis"] = None
warnings.simplefilter("always", UserWarning)
from sklearn.metrics import adjusted_rand_score
from darts_cnc import CnCModel, simulate
series, truth = simulate(40, 4, 6, 1500)
CnCModel(6, clusterer="residual").fit(series)
print(adjusted_rand_score(truth, CnCModel(6).fit(series).labels_))
"""


def test_the_default_still_finds_planted_clusters_and_says_so_once():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    )
    assert float(done.stdout) > 0.85 and done.stderr.count("pymetis is not installed") == 1


def test_the_recipe_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    with pytest.raises(ImportError, match="pip install pymetis"):
        paper.recipe(3)
    assert paper.recipe(3, clusterer="random").model_params["clusterer"] == "random"


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize(("n", "count"), [(6, 2), (101, 10), (95, 30)])
def test_sizes_differ_by_one_at_most(n, count, spread):
    points = spread * np.random.default_rng(0).standard_normal((n, 3)) ** 3
    sizes = np.bincount(balanced_labels(points, count))
    assert len(sizes) == count and np.ptp(sizes) <= 1


def test_tight_groups_stay_whole():
    rng, truth = np.random.default_rng(0), np.arange(200) % 20
    points = rng.standard_normal((20, 8))[truth] + 0.1 * rng.standard_normal((200, 8))
    assert adjusted_rand_score(truth, balanced_labels(points, 20)) == 1
