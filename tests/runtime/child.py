"""Scripts in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import darts_cnc

ROOT = Path(darts_cnc.__file__).parents[1]


def run(script, cache=None, folder=ROOT):
    """Run a script in the folder from which it imports the package, with this cache of numba's."""
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    options = {"env": environment, "cwd": folder, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", script], check=False, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done
