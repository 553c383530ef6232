"""Classes that released files name by a path where they no longer are."""

import sys

from darts.utils.serialization import add_safe_globals

from darts_cnc._wrapped import deep, tuned_once

# Darts' own `load` must open those files too, so the old paths have to be importable.
sys.modules["darts_cnc._stages.deep"] = deep
for _path in ("darts_cnc._tuned_once", "darts_cnc._stages.tuned_once"):
    sys.modules[_path] = tuned_once
    add_safe_globals([(tuned_once.TunedOnce, f"{_path}.TunedOnce")])
