"""A stale, damaged, full or read-only cache of compiled loops costs a compile at most."""

import errno
import shutil
from pathlib import Path

import numba
import pytest
from numba.core import caching

from darts_cnc._numerics.cache import keep_on_disk
from tests.runtime.child import ROOT, run


def doubled(x):
    return 2 * x


def compiles(sources=b"one"):
    """Call the loop as a new process would, and say whether it had to be compiled."""
    keep_on_disk(loop := numba.njit(doubled), doubled, sources)
    assert loop(21) == 42
    return not loop._cache_hits


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_new_sources_replace_what_was_cached(folder):
    assert [compiles(one) for one in (b"one", b"one", b"two", b"two")] == [True, False] * 2
    assert len(files(folder)) == 1


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:900] + bytes(64) + x[964:]]
)
def test_a_damaged_file_is_compiled_once_more(folder, damage):
    compiles()
    (path,) = files(folder)
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_leaves_no_file_and_runs_no_old_code(folder, monkeypatch):
    def write_nothing(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    compiles(b"old")
    monkeypatch.setattr(Path, "write_bytes", write_nothing)
    assert compiles() and compiles()
    assert len(files(folder)) == 1


def test_a_loop_runs_where_no_cache_can_be_written(folder, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiles() and compiles()
    assert not files(folder)


JOB = """
import numpy as np
from darts_cnc._numerics.loops import factorise, step_down
factorise(np.ones((1, 1, 1)))
step_down(np.ones((1, 1)))
"""


def test_a_job_says_once_that_it_compiles_and_again_after_an_upgrade(tmp_path):
    package = tmp_path / "darts_cnc"
    shutil.copytree(ROOT / "darts_cnc", package, ignore=shutil.ignore_patterns("*.nb?"))

    def notices():
        return run(JOB, tmp_path / "cache", tmp_path).stderr.count("is compiling")

    assert [notices(), notices()] == [1, 0]
    with (package / "_numerics" / "lanes.py").open("a") as other_file:
        other_file.write("# changed\n")
    assert notices() == 1
