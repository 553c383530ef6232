"""Fit the table of prior weights in ``darts_cnc/_default/dynamics/weights.py``, and print it.

    python -m benchmarks.prior

Each window learns its weights from its own past, starting from the prior. With its reweighting held
fixed, those weights are linear in the table. So the table that gives the least MASE over all
windows is a weighted least squares fit, which is repeated as the reweighting settles.

The effects are kept in ``output/prior``. Delete that folder after a change to them.
"""

import warnings
from dataclasses import dataclass, replace
from unittest.mock import patch

import joblib
import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from benchmarks.prior_windows import Window, windows
from darts_cnc import CnCModel
from darts_cnc._default import model
from darts_cnc._default.dynamics.inputs import INPUT_NAMES, KNOTS
from darts_cnc._default.dynamics.learning import Learner
from darts_cnc._default.dynamics.replay import past_origins
from darts_cnc._default.dynamics.weights import (
    FITTED_WEIGHTS,
    normal_equations,
    panel_weights,
    prior_basis,
    prior_variances,
)
from darts_cnc._default.effects.adjustment import Decomposition
from darts_cnc._default.effects.backfitting import Backfitting
from darts_cnc._default.search import design_of, searched
from darts_cnc._driver.holdout import error_units
from darts_cnc._numerics.arrays import hats

_ALONE = 0.1  # the weight of forecasts by the prior alone, which must be sound too
_RIDGE, _SMOOTHING = 1e-3, 5e-3  # on each weight, and on its change from near to far steps
_PASSES = 3
_ROWS = [INPUT_NAMES.index(name) for name in FITTED_WEIGHTS]


@joblib.Memory("output/prior", compress=1, verbose=0).cache
def decomposed(window: Window) -> tuple[Decomposition, tuple[int, ...]]:
    """Return a sample with effects that have not seen the horizon, and its seasons."""
    with patch.object(model, "learn_prior", wraps=model.learn_prior) as learning:
        CnCModel(n_jobs=1, point="median").fit(**window.arguments())
    sample, candidates, given, _ = learning.call_args.args
    settings = searched(candidates, given)
    sample = replace(sample.older(), held_out=window.horizon)
    own = settings.effects("median", sample.context)
    effects, parts = Backfitting(sample, own).fit(own)
    return Decomposition.of(sample, effects, parts, "median"), settings.seasons


@dataclass(frozen=True)
class Problem:
    """One window's held-out errors, as ``targets - inputs @ table``. Each row is a forecast."""

    source: str
    kind: str
    inputs: np.ndarray  # (2, rows, table) with the window's own learning, and by the prior alone
    targets: np.ndarray  # (2, rows)
    factors: np.ndarray  # (rows,) which turn the absolute errors into parts of the MASE

    def errors(self, table: np.ndarray) -> np.ndarray:
        return np.abs(self.targets - self.inputs @ table)


def problem(window: Window) -> Problem:
    warnings.simplefilter("ignore")
    data, seasons = decomposed(window)
    sample, n = data.batch, len(data.values)
    design = design_of(sample, seasons)
    learner = Learner.of(data, design, past_origins(sample, design.n_origins, sample.known, True))
    fit = learner.rough(np.inf)
    examples = fit.examples(fit.replay.known)
    learned = panel_weights(examples, learner.prior_weights).weights

    # Column 0 of these maps is a constant, and the others belong to the entries of the table.
    basis = prior_basis(learner.roughness, KNOTS)
    alone = np.array([np.kron(np.eye(len(INPUT_NAMES))[:, _ROWS], row) for row in basis])
    alone = np.pad(alone, ((0, 0), (0, 0), (1, 0)))
    taught = alone.copy()
    for knot in range(examples.n_taught):
        found = normal_equations(examples, knot, learned[knot])
        misses = -found.gram @ taught[knot]
        misses[:, 0] += found.moment
        taught[knot:] += np.linalg.solve(found.gram + np.diag(found.penalties), misses)

    steps = np.arange(1, window.horizon + 1)
    replay = fit.replayed(np.full((n, 1), sample.known - 1), steps)
    held_out = replay.examples(data.adjusted.values, learner.models.surprises, True)
    maps = np.einsum("hj,ajkt->ahkt", hats(steps, KNOTS), np.array([taught, alone]))
    parts = held_out.inputs.swapaxes(1, 2) @ maps
    # The link is taken as straight between the base and the truth.
    base = data.in_units(replay.base.T[:, None].copy(), replay.targets)
    units = error_units(data.values[:, : sample.known], window.season)[:, None, None]
    factors = (np.abs(replay.truth - base) / units)[:, 0].T / (np.abs(held_out.targets) + 1e-3)
    scored = (held_out.weights > 0) & np.isfinite(factors)
    parts, factors = parts[:, scored].astype(np.float32), factors[scored] / max(scored.sum(), 1)
    targets = held_out.targets[scored] - parts[..., 0]
    return Problem(window.source, window.kind, parts[..., 1:], targets, factors)


def mases(problems: list[Problem], tables: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return each window's MASE, under the table of its source."""
    found = [one.errors(tables[one.source]) @ one.factors for one in problems]
    return pd.DataFrame(found, [one.kind for one in problems], ["taught", "alone"])


def refitted(problems: list[Problem], tables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return, for each source, the table that suits all others. That of "" suits all."""
    own = mases(problems, tables)["taught"]
    by_kind = own.groupby(level=0)
    # A window that went badly counts less, so that none rules its kind.
    shares = 1 / (np.sqrt(own * by_kind.transform("mean")) * by_kind.transform("size") + 1e-9)
    size = 4 * len(_ROWS)
    sums = {source: np.zeros((size, size + 1)) for source in tables}
    for one, share in zip(problems, shares):
        errors = one.errors(tables[one.source])
        weights = share * one.factors / np.maximum(errors, np.median(errors) / 2 + 0.05)
        for inputs, targets, row in zip(one.inputs, one.targets, weights * [[1], [_ALONE]]):
            sums[one.source] += (inputs.T * row) @ np.column_stack([inputs, targets])
    total = sum(sums.values())
    changes = np.kron(np.eye(2), [[1, -1], [-1, 1]])
    precisions = np.diag(1 / prior_variances(np.array(1), np.array(100))[_ROWS])
    penalties = np.kron(precisions, _RIDGE * np.eye(4) + _SMOOTHING * changes)
    return {source: _solved(total - one, penalties) for source, one in sums.items()}


def _solved(sums: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Solve the normal equations ``[gram, moment]``. No growth may be carried on reversed."""
    root = np.linalg.cholesky(sums[:, :-1] + penalties)
    least = np.where(np.isin(list(FITTED_WEIGHTS), ["growth", "momentum"]), 0, -np.inf).repeat(4)
    return lsq_linear(root.T, np.linalg.solve(root, sums[:, -1]), (least, np.inf)).x


def main() -> None:
    jobs = (joblib.delayed(problem)(window) for window in windows())
    problems = [one for one in joblib.Parallel(-1, "multiprocessing")(jobs) if len(one.factors)]
    present = np.ravel(list(FITTED_WEIGHTS.values()))
    tables = dict.fromkeys(["", *(one.source for one in problems)], present)
    before = mases(problems, tables).groupby(level=0).mean()
    for _ in range(_PASSES):
        tables = refitted(problems, tables)
    ratios = mases(problems, tables).groupby(level=0).mean().div(before["taught"], axis=0)
    print("MASE by a table that has not seen the task, over that by the present one:")
    print(np.exp(np.log(ratios).mean()).round(4).to_string(), end="\n\n")
    for name, row in zip(FITTED_WEIGHTS, tables[""].reshape(-1, 4)):
        print(f'    "{name}": ({", ".join(f"{weight:.2f}" for weight in row)}),')


if __name__ == "__main__":
    main()
