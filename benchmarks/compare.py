"""Compare two versions of the package, or two sets of arguments, on the development windows.

    make bench-compare ARGS="HEAD ."                              # the last commit, and the tree
    make bench-compare ARGS=". . --second n_clusters=1 --tasks nn5 danube"

A version is a git revision, or a folder that holds ``darts_cnc``. An argument that `CnCModel` does
not take is passed to the default model, so ``--second trend=0`` fixes that setting. Each result is
cached under the version's source and the arguments, so only a side that has changed is run.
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
RATIOS = ("Error", "Quantile loss", "Seconds")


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

    def scores(self, names: list[str]) -> list[dict[str, float]]:
        """Run the tasks that are not cached, in one process for each core."""
        (cache := self.cache).mkdir(parents=True, exist_ok=True)
        for claim in cache.glob("*.claimed"):
            claim.unlink()
        missing = [name for name in names if not (cache / f"{name}.json").exists()]
        options = json.dumps(self.options)
        # With -P the current folder does not come first, so the package is that of this side.
        command = [sys.executable, "-P", "-m", "benchmarks.compare_job", cache, options]
        path = {"PYTHONPATH": os.pathsep.join([str(self.folder), str(ROOT)])}

        def work(_: int) -> None:
            subprocess.run([*command, *missing], env=os.environ | path, check=True)

        with ThreadPoolExecutor() as pool:
            list(pool.map(work, range(min(os.cpu_count() or 1, len(missing)))))
        return [json.loads((cache / f"{name}.json").read_text()) for name in names]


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


def report(names: list[str], first: list[dict], second: list[dict], title: str) -> None:
    """The last row has geometric means of the ratios, and each coverage's mean miss."""
    ratios = np.array([[b[kind] / a[kind] for kind in RATIOS] for a, b in zip(first, second)])
    coverages = [label for label in first[0] if label not in RATIOS]
    rows = [
        [f"`{name}`", f"{a['Error']:.4f}", f"{b['Error']:.4f}", *(f"{x:.3f}" for x in own)]
        + [f"{a[label]:.0f} → {b[label]:.0f}" for label in coverages]
        for name, a, b, own in zip(names, first, second, ratios)
    ]

    def miss(side: list[dict], label: str) -> str:
        nominal = 95 if label == "95%" else 80
        return f"±{np.nanmean([abs(one[label] - nominal) for one in side]):.1f}"

    means = [f"{x:.4f}" for x in np.exp(np.log(ratios).mean(0))]
    misses = [f"{miss(first, label)} → {miss(second, label)}" for label in coverages]
    header = ["Task", "First", "Second", *(f"{kind} ratio" for kind in RATIOS), *coverages]
    show(title, header, [*rows, ["All", "", "", *means, *misses]])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("versions", nargs=2, metavar="version")
    for side in ("--first", "--second"):
        parser.add_argument(side, nargs="+", type=argument, default=[], metavar="name=value")
    everything = [*suite.TASKS, *PROTOCOLS]
    parser.add_argument("--tasks", nargs="+", choices=everything, default=everything, metavar="")
    parser.add_argument("--mean", action="store_true", help="score the mean, by squared errors")
    parser.add_argument("--paths", action="store_true", help="score sums of sample paths too")
    parser.add_argument("--real", action="store_true", help="score the test windows")
    given = parser.parse_args()
    shared = {"mean": given.mean, "real": given.real, "paths": given.paths}
    first, second = (
        dict(zip(given.tasks, Side(folder_of(version), shared | options).scores(given.tasks)))
        for version, options in zip(
            given.versions, ({"arguments": dict(given.first)}, {"arguments": dict(given.second)})
        )
    )
    windows = "test" if given.real else "development"
    for group, error in (suite.TASKS, "MASE"), (PROTOCOLS, "WAPE (MASE for `m4_hourly`)"):
        error = f"Root mean square, in the units of the {error}," if given.mean else error
        if names := [name for name in given.tasks if name in group]:
            title = f"{error} on the {windows} windows, and the second side over the first"
            report(names, [first[k] for k in names], [second[k] for k in names], title)


if __name__ == "__main__":
    main()
