"""Record a release: ``python -m tests.saved.record <version>``.

It adds the kinds that the version's folder lacks, and never rewrites a record. To add one to an
earlier release, put that release's package first on the path.
"""

import json
import sys
from pathlib import Path

import darts_cnc
from tests.saved.interface import interface
from tests.saved.kinds import (
    KINDS,
    answers,
    fitted_table,
    frame_answers,
    table_answers,
    updated_frame,
)


def write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(version):
    if version != darts_cnc.__version__:
        raise SystemExit(f"This is darts-cnc {darts_cnc.__version__}, not {version}.")
    folder = Path(__file__).parent / version
    if not folder.exists():
        folder.mkdir()
        (model := fitted_table()).save(folder / "dask")
        (frame := updated_frame()).save(folder / "frame.pkl")
        found = {"dask": table_answers(model), "frame": frame_answers(frame)}
        write(folder / "answers.json", found)
        write(folder / "interface.json", interface())
    found = json.loads((folder / "answers.json").read_text())
    for name, kind in KINDS.items():
        if name not in found:
            model = kind.make().fit(kind.series, **kind.covariates, **kind.fit)
            model.save(str(folder / f"{name}.pkl"), clean=kind.clean)
            found[name] = answers(model, kind)
    write(folder / "answers.json", found)


if __name__ == "__main__":
    main(*sys.argv[1:])
