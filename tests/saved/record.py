"""Record a release: ``python -m tests.saved.record <version>``. No record is ever rewritten."""

import json
import sys
from pathlib import Path

from tests.saved.interface import interface
from tests.saved.kinds import KINDS, answers, fitted_table, table_answers


def write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(version):
    folder, found = Path(__file__).parent / version, {}
    folder.mkdir()
    for name, kind in KINDS.items():
        model = kind.make().fit(kind.series, **kind.covariates, **kind.fit)
        model.save(str(folder / f"{name}.pkl"), clean=kind.clean)
        found[name] = answers(model, kind)
    (model := fitted_table()).save(folder / "dask")
    write(folder / "answers.json", found | {"dask": table_answers(model)})
    write(folder / "interface.json", interface())


if __name__ == "__main__":
    main(*sys.argv[1:])
