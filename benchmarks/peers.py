"""The peers' results on the suite, each computed once.

Their forecasts are cached in ``output/``. Their scores are also kept in ``peer_scores.json``, since
all peers together take over an hour. A score counts only while the peer's code, the task and its
data are those that it was computed from.
"""

import hashlib
import json
from pathlib import Path

import numpy as np

from benchmarks import peer_chronos, suite
from benchmarks.report import OUTPUT, ROOT, run_job

LIGHTGBM = ("squared", "root", "differences", "direct")
STATISTICAL = ("AutoETS", "AutoTheta")
CHRONOS = "Chronos-2"
SCORES = Path(__file__).with_name("peer_scores.json")


def _module(which: str) -> str:
    return "peer_chronos" if which == CHRONOS else "suite_peers"


def _digest(name: str, which: str) -> str:
    table = suite.table(name)
    source = Path(__file__).with_name(f"{_module(which)}.py").read_text()
    digest = hashlib.sha256(f"{source}{table.task}".encode())
    for values in table.values, table.covariates:
        digest.update(np.nan_to_num(values, nan=-1).astype(np.float32).tobytes())
    return digest.hexdigest()[:12]


def forecasts(name: str, which: str, windows: str, limit: float) -> np.ndarray | None:
    """Return a peer's forecasts, or None if a statistical one takes over ``limit`` seconds."""
    path = ROOT / OUTPUT / "peers" / f"{name}-{windows}-{which}-{_digest(name, which)}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    stopped = path.with_suffix(".stopped")
    if not path.exists() and not (stopped.exists() and float(stopped.read_text()) >= limit):
        arguments = (name, windows, path) if which == CHRONOS else (name, which, windows, path)
        most = limit if which in STATISTICAL else None
        if run_job(f"benchmarks.{_module(which)}", *arguments, limit=most) is None:
            stopped.write_text(str(limit))
    return np.load(path) if path.exists() else None


def scores(name: str, which: str, windows: str, limit: float) -> dict:
    """Return a peer's "MASE", unless it was stopped.

    That of Chronos-2 is on its sample of the series, and comes with its "Quantile loss".
    """
    key, digest = f"{name} {windows} {which}", _digest(name, which)
    found = _kept().get(key, {})
    if found.get("digest") != digest or found.get("Stopped after", limit) < limit:
        found = {"digest": digest} | _scored(name, which, windows, limit)
        kept = sorted((_kept() | {key: found}).items())
        lines = (f" {json.dumps(key)}: {json.dumps(one)}" for key, one in kept)
        SCORES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return found


def _kept() -> dict:
    return json.loads(SCORES.read_text()) if SCORES.exists() else {}


def _scored(name: str, which: str, windows: str, limit: float) -> dict[str, float]:
    table, made = suite.table(name), forecasts(name, which, windows, limit)
    origins = table.origins(windows == "real")
    if made is None:
        return {"Stopped after": limit}
    if which != CHRONOS:
        return {"MASE": round(table.mase(made, origins), 5)}
    rows = peer_chronos.sample_rows(table)
    sample, made = table.take(rows), made[:, rows]
    return {
        "MASE": round(sample.mase(made[..., suite.LEVELS.index(0.5)], origins), 5),
        "Quantile loss": round(sample.quantile_loss(made, origins), 5),
    }
