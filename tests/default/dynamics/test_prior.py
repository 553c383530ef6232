"""The fit of the prior's table, on windows whose best weights are known."""

import numpy as np
import pytest

from benchmarks.prior import Problem, refitted
from darts_cnc._default.dynamics.weights import FITTED_WEIGHTS


def test_the_table_of_a_task_is_the_one_planted_in_all_others():
    rng, size = np.random.default_rng(0), 4 * len(FITTED_WEIGHTS)
    planted, problems = rng.uniform(0.1, 0.5, size), []
    for source, table in {"a": planted, "b": planted, "c": planted, "odd": planted + 1}.items():
        inputs = 30 * rng.normal(size=(2, 3000, size))
        targets = inputs @ table + rng.laplace(size=(2, 3000))
        problems.append(Problem(source, source, inputs, targets, np.full(3000, 1 / 3000)))
    tables = dict.fromkeys(["a", "b", "c", "odd"], np.zeros(size))
    for _ in range(3):
        tables = refitted(problems, tables)
    assert tables["odd"] == pytest.approx(planted, abs=0.03)
