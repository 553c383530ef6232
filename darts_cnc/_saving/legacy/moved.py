"""Classes that released files name by a path where they no longer are."""

import sys

from darts.utils.serialization import add_safe_globals

from darts_cnc._stages import tuned_once

# Darts' own `load` must open those files too, so the old path has to be importable.
sys.modules["darts_cnc._tuned_once"] = tuned_once
add_safe_globals([(tuned_once.TunedOnce, "darts_cnc._tuned_once.TunedOnce")])
