"""A fit and a forecast of many daily series, which any release from 0.2.0 on can run."""

import json
import resource
import sys
import time

from benchmarks import synthetic
from darts_cnc import CnCModel


def main(n: int, length: int) -> None:
    series = synthetic.panel(n, length, "D")
    CnCModel(14).fit(series[:2000]).predict(14)
    began = time.perf_counter()
    CnCModel(14).fit(series).predict(14)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(json.dumps({"seconds": time.perf_counter() - began, "peak": peak}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
