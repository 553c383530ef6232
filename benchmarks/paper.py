"""The paper's theory, simulation study and real-data protocol. Run: make paper [QUICK=1]"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning

from benchmarks import panels, paper_simulation, paper_tables
from benchmarks.report import QUIET_SVR, machine, show
from darts_cnc import theory


def show_theory() -> None:
    shape, noise, rows = (40, 8, 12), {"nu": 0.02, "tau": 0.1, "sigma": 0.5}, []
    for samples, share in [(100, 1), (400, 1), (1600, 1), (6400, 1), (400, 0.0005)]:
        separation = share * theory.required_separation(*shape, samples, **noise)
        data = theory.sample_mixed_regression(*shape, samples, separation=separation, **noise)
        estimate = theory.cluster_and_conquer(data.x, data.y, shape[1])
        bound = theory.var_error_bound(*shape, samples, sigma=noise["sigma"], delta=0.05)
        wrong = theory.misclustering_loss(estimate.labels, data.labels)
        rows.append(
            [samples, share, wrong, f"{theory.var_error(estimate, data):.3f}", f"{bound:.3f}"]
        )
    header = ["Samples", "Share of the required separation", "Misclustered", "VAR error", "Bound"]
    show("Algorithm 1 on 40 regressions in 8 clusters", header, rows)


def show_tables(options: argparse.Namespace) -> None:
    run = partial(paper_tables.run, kept=paper_tables.SCORES, rerun=options.rerun)
    files = {"PEMS07": options.pems07, "ECG": options.ecg}
    for name in ("la_speed",) if options.quick else options.panels:
        if files.get(name):
            run(name, paper_tables.from_file(files[name]))
        elif not panels.DATA.is_dir():
            print(f"\nSkipped {name}: set CNC_DATA to the folder of the real panels.")
        elif options.quick:
            wide = paper_tables.from_panel(name)
            paper_tables.run(name, wide[list(wide.components[:3])][-700:])
        else:
            run(name, paper_tables.from_panel(name))
    for name in ("Electricity", "Traffic"):
        if options.download:
            run(name, paper_tables.from_darts(name))
        else:
            print(f"\nThe published table of {name} was not rerun. That needs --download.")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["theory", "simulation", "tables"])
    parser.add_argument("--quick", action="store_true", help="a small sample of each part")
    parser.add_argument(
        "--download", action="store_true", help="Electricity and Traffic, from Darts"
    )
    usual = list(paper_tables.FILES)
    choices = [*usual, *paper_tables.FURTHER]
    parser.add_argument("--panels", nargs="+", choices=choices, default=usual, help="to tabulate")
    parser.add_argument("--rerun", action="store_true", help="fit the kept rows again")
    parser.add_argument("--pems07", type=Path, help="a CSV file of PEMS07, in place of CNC_DATA's")
    parser.add_argument("--ecg", type=Path, help="the same for ECG")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", ConvergenceWarning)
    os.environ.update(QUIET_SVR)
    print(machine())
    if "theory" in options.parts:
        show_theory()
    if "simulation" in options.parts:
        paper_simulation.main(options.quick)
    if "tables" in options.parts:
        show_tables(options)


if __name__ == "__main__":
    main()
