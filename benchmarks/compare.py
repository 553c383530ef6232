"""Compare two versions of the package, or two sets of arguments, on the development windows.

    make bench-compare ARGS="HEAD ."                              # the last commit, and the tree
    make bench-compare ARGS=". . --second n_clusters=1 --tasks nn5 danube"
    make bench-compare ARGS="HEAD . --reuse-effects"              # judge a change of the dynamics
    make bench-compare ARGS="d0424bd . --real --check"            # once a design is settled
    make bench-compare ARGS="d0424bd . --time"                    # the seconds of the fits too

A version is a git revision, or a folder that holds ``darts_cnc``. An argument that `CnCModel` does
not take is passed to the default model, so ``--second log=True`` fixes that setting. Each result is
cached under the version's source and the arguments, so only a side that has changed is run.
Seconds from different runs do not compare, so ``--time`` runs both sides again, side by side.
"""

import argparse
import ast
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import suite
from benchmarks.panels import PROTOCOLS
from benchmarks.report import OUTPUT, ROOT, show

CACHE = ROOT / OUTPUT / "compare"
# The results depend on these files, beside the package.
SCORING = ("compare_job.py", "panels.py", "suite.py")
RATIOS = ("Error", "Quantile loss", "Seconds", "Root mean square")
PANELS = [*PROTOCOLS, "ECG", "PEMS07"]


@dataclass(frozen=True)
class Side:
    folder: Path  # that holds the package
    options: dict  # of `compare_job.scores`

    @property
    def cache(self) -> Path:
        digest = hashlib.sha256(json.dumps(self.options, sort_keys=True).encode())
        sources = sorted((self.folder / "darts_cnc").rglob("*.py"))
        for path in (*sources, *(Path(__file__).with_name(name) for name in SCORING)):
            digest.update(path.read_bytes())
        return CACHE / digest.hexdigest()[:16]

    def scores(self, names: list[str]) -> dict[str, dict[str, float]]:
        """Run the tasks that are not cached, in one process for each core. Drop their seconds."""
        (cache := self.cache).mkdir(parents=True, exist_ok=True)
        for claim in cache.glob("*.claimed"):
            claim.unlink()
        missing = [name for name in names if not _path(cache, name).exists()]
        workers = min(os.cpu_count() or 1, len(missing))
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda _: self._run(cache, missing), range(workers)))
        found = _read(cache, names)
        for scores in found.values():
            del scores["Seconds"]
        return found

    def timed(self, names: list[str]) -> dict[str, dict[str, float]]:
        """Run all tasks again, in one process."""
        with tempfile.TemporaryDirectory() as folder:
            self._run(Path(folder), names)
            return _read(Path(folder), names)

    def _run(self, results: Path, names: list[str]) -> None:
        # With -P the current folder does not come first, so the package is that of this side.
        command = [sys.executable, "-P", "-m", "benchmarks.compare_job", results]
        path = {"PYTHONPATH": os.pathsep.join([str(self.folder), str(ROOT)])}
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        command += [json.dumps(self.options), *names]
        subprocess.run(command, env=os.environ | path | threads, check=True)


def _path(folder: Path, name: str) -> Path:
    return folder / f"{name.replace('/', '_')}.json"


def _read(folder: Path, names: list[str]) -> dict[str, dict[str, float]]:
    return {name: json.loads(_path(folder, name).read_text()) for name in names}


def folder_of(version: str) -> Path:
    """Return the folder itself, or one to which the revision's package is exported."""
    if (Path(version) / "darts_cnc").is_dir():
        return Path(version).resolve()

    def git(*arguments: str) -> bytes:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
        if done.returncode:
            raise SystemExit(f"{version!r} is no git revision, and no folder with the package.")
        return done.stdout

    folder = CACHE / git("rev-parse", f"{version}:darts_cnc").decode().strip()
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", version, "darts_cnc"))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def argument(text: str) -> tuple[str, object]:
    """Read ``name=value``. The value is a Python literal, or ``inf``, or else text."""
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval("1e999" if value == "inf" else value)
    except (SyntaxError, ValueError):
        return name, value


def ratios(scores: dict) -> list[str]:
    return [kind for kind in RATIOS if kind in scores]


def coverages(scores: dict) -> list[str]:
    return [label for label in scores if label not in RATIOS]


def summary(names: list[str], first: dict, second: dict) -> list[str]:
    """Return the geometric means of the ratios, and the mean miss of each coverage."""

    def ratio(kind: str) -> str:
        logs = [np.log(second[name][kind] / first[name][kind]) for name in names]
        return f"{np.exp(np.mean(logs)):.4f}"

    def miss(side: dict, label: str) -> str:
        nominal = 95 if label == "95%" else 80
        return f"±{np.nanmean([abs(side[name][label] - nominal) for name in names]):.1f}"

    misses = [f"{miss(first, k)} → {miss(second, k)}" for k in coverages(first[names[0]])]
    return [*map(ratio, ratios(first[names[0]])), *misses]


def header(scores: dict) -> list[str]:
    return [*(f"{kind} ratio" for kind in ratios(scores)), *coverages(scores)]


def report(names: list[str], first: dict, second: dict, title: str) -> None:
    """Print a row for each task, and their `summary`."""
    rows = []
    for name in names:
        a, b = first[name], second[name]
        shares = [f"{b[kind] / a[kind]:.3f}" for kind in ratios(a)]
        covered = [f"{a[label]:.0f} → {b[label]:.0f}" for label in coverages(a)]
        rows.append([f"`{name}`", f"{a['Error']:.4f}", f"{b['Error']:.4f}", *shares, *covered])
    rows.append(["All", "", "", *summary(names, first, second)])
    show(title, ["Task", "First", "Second", *header(first[names[0]])], rows)


def report_check(tasks: list[str], first: dict, second: dict, title: str) -> None:
    """Print only means of the check set, alone and together with these tasks of the suite."""
    groups = {"The check set": [*suite.CHECK]}
    if tasks:
        groups[f"With {len(tasks)} of the suite"] = [*suite.CHECK, *tasks]
    rows = [[label, *summary(names, first, second)] for label, names in groups.items()]
    show(title, ["Tasks", *header(first[next(iter(suite.CHECK))])], rows)


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("versions", nargs=2, metavar="version")
    for side in ("--first", "--second"):
        parser.add_argument(side, nargs="+", type=argument, default=[], metavar="name=value")
    everything = [*suite.TASKS, *PANELS]
    parser.add_argument("--tasks", nargs="*", choices=everything, default=everything, metavar="")
    parser.add_argument("--check", action="store_true", help="add the means of the check set")
    parser.add_argument("--mean", action="store_true", help="score the mean, by squared errors")
    parser.add_argument("--paths", action="store_true", help="score sums of sample paths too")
    parser.add_argument("--real", action="store_true", help="score the test windows")
    speed = parser.add_mutually_exclusive_group()
    speed.add_argument("--time", action="store_true", help="time the fits of both sides")
    speed.add_argument(
        "--reuse-effects", action="store_true", help="keep the clusters and effects of a first fit"
    )
    return parser.parse_args()


def main() -> None:
    given = parsed()
    shared = {"mean": given.mean, "real": given.real, "paths": given.paths}
    shared["effects"] = str(CACHE / "effects") if given.reuse_effects else None
    names = [*given.tasks, *(suite.CHECK if given.check else ())]
    sides = [
        Side(folder_of(version), shared | {"arguments": dict(arguments)})
        for version, arguments in zip(given.versions, (given.first, given.second))
    ]
    # This also fills the cache of compiled loops, so that no time includes compiling.
    first, second = (side.scores(names) for side in sides)
    if given.time:
        with ThreadPoolExecutor(2) as pool:
            first, second = pool.map(lambda side: side.timed(names), sides)
    windows = "test" if given.real else "development"

    def title(error: str) -> str:
        error = f"Root mean square, in the units of the {error}," if given.mean else error
        return f"{error} on the {windows} windows, and the second side over the first"

    tasks = [name for name in given.tasks if name in suite.TASKS]
    if tasks:
        report(tasks, first, second, title("MASE"))
    if panels := [name for name in given.tasks if name in PANELS]:
        report(panels, first, second, title("WAPE (MASE for `m4_hourly`)"))
    if given.check:
        report_check(tasks, first, second, title("MASE"))


if __name__ == "__main__":
    main()
