"""Printing results as Markdown, and running a job in a process of its own."""

import json
import os
import platform
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
OUTPUT = Path("output")
# The paper stops LinearSVR at 1,000 iterations. As a variable, this reaches worker processes.
QUIET_SVR = {"PYTHONWARNINGS": "ignore:Liblinear failed to converge"}


def show(title: str, header: list[str], rows: list[list]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)


def machine() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"


def run_job(module: str, *arguments, limit=None, env=None):
    """What the module prints last, as JSON. None if it takes more than ``limit`` seconds."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    # A group of its own, so that a job that is stopped takes its workers with it.
    job = subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, env=os.environ | (env or {}), process_group=0
    )
    try:
        printed = job.communicate(timeout=limit)[0]
    except subprocess.TimeoutExpired:
        return None
    finally:
        if job.returncode is None:
            os.killpg(job.pid, signal.SIGKILL)
            job.communicate()
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return json.loads(printed.splitlines()[-1])
