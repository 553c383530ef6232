"""A damaged file gives a clear error, or else the forecasts of the whole one."""

import io
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from darts.models.forecasting.forecasting_model import ForecastingModel
from hypothesis import given, settings
from hypothesis import strategies as st

from darts_cnc import CnCModel
from darts_cnc._saving import files
from darts_cnc.distributed import DistributedCnCModel
from tests.saved.kinds import KINDS

RELEASED = Path(__file__).parents[1] / "saved" / "0.1.0"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def saved(name):
    """The file in today's format, and its forecasts."""
    kind = KINDS[name]
    model = kind.make().fit(kind.series, **kind.covariates)
    model.save(file := io.BytesIO())
    return file.getvalue(), model.predict(5)


def flipped(content, bit):
    changed = bytearray(content)
    changed[bit // 8 % len(content)] ^= 1 << bit % 8
    return bytes(changed)


@settings(max_examples=300)
@given(
    name=st.sampled_from(["covariates", "scikit_learn", "lightgbm"]),
    bits=st.sets(st.integers(0, 8 * 4000) | st.floats(0, 1), min_size=1, max_size=3),
    cut=st.booleans(),
)
def test_flipped_bits_and_cuts_are_refused_before_anything_is_unpickled(name, bits, cut):
    whole = content = saved(name)[0]
    for bit in (b if isinstance(b, int) else int(b * (8 * len(whole) - 1)) for b in bits):
        content = content[: bit // 8] if cut else flipped(content, bit)
    if content == whole:  # Two flips of one bit.
        assert CnCModel.load(io.BytesIO(content)).predict(5) == saved(name)[1]
        return
    with mock.patch.object(files, "restricted_pickle_load") as unpickle:
        with pytest.raises(ValueError, match="is damaged"):
            CnCModel.load(io.BytesIO(content))
        unpickle.assert_not_called()


def test_every_bit_of_the_head_is_guarded(tmp_path):
    path, whole = tmp_path / "model.pkl", saved("default")[0]
    for bit in range(8 * 100):
        path.write_bytes(flipped(whole, bit))
        with pytest.raises(ValueError, match=r"model\.pkl is damaged"):
            CnCModel.load(path)


def test_darts_own_loader_notices_a_changed_number(tmp_path):
    whole, path = saved("default")[0], tmp_path / "model.pkl"
    at = whole.index(CnCModel.load(io.BytesIO(whole)).local_coefs_.tobytes())
    path.write_bytes(flipped(whole, 8 * at))
    with pytest.raises(ValueError, match="damaged.*checksum"):
        ForecastingModel.load(path)


@pytest.mark.parametrize("seekable", [True, False])
def test_files_may_follow_each_other_in_a_stream(seekable):
    (whole, expected), old = saved("default"), (RELEASED / "default.pkl").read_bytes()
    stream = io.BytesIO(whole + whole + old)
    with mock.patch.object(stream, "seekable", return_value=seekable):
        got = [CnCModel.load(stream).predict(5) for _ in range(3)]
    assert got == [expected, expected, CnCModel.load(io.BytesIO(old)).predict(5)]


def test_a_plain_pickle_still_loads():
    whole, expected = saved("default")
    plain = pickle.dumps(CnCModel.load(io.BytesIO(whole)))
    assert CnCModel.load(io.BytesIO(plain)).predict(5) == expected


@pytest.mark.parametrize("name", ["manifest.pkl", "model.pkl", "0.pkl", "1.pkl"])
def test_a_damaged_part_of_a_folder_is_named(name, tmp_path):
    DistributedCnCModel.load(RELEASED / "dask").save(tmp_path)
    (path,) = tmp_path.rglob(name)
    whole = path.read_bytes()
    other = next(tmp_path.rglob("1.pkl" if name == "0.pkl" else "0.pkl")).read_bytes()
    for content in (flipped(whole, 4 * len(whole)), whole[:-1], b"", other):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{name}.* damaged|damaged.*{name}"):
            DistributedCnCModel.load(tmp_path)
    path.unlink()
    with pytest.raises(ValueError, match=f"{name} doesn't exist"):
        DistributedCnCModel.load(tmp_path)


class Bare:
    """Stands in for the model's class, to lay open the state of a file of format 1."""

    def __setstate__(self, state):
        self.state = state


class Opener(pickle.Unpickler):
    def find_class(self, module, name):
        return Bare if name == "CnCModel" else super().find_class(module, name)


def arrays(node, path=()):
    """The path of each array in a state of format 1."""
    if isinstance(node, tuple) and node[0] == "array":
        yield path
    elif isinstance(node, dict | list | tuple):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from arrays(item, (*path, key))


def with_array(node, path, change):
    if not path:
        array = change(np.frombuffer(node[3], node[1]).reshape(node[2]).copy())
        return "array", array.dtype.str, list(array.shape), array.tobytes()
    copy = dict(node) if isinstance(node, dict) else list(node)
    copy[path[0]] = with_array(node[path[0]], path[1:], change)
    return type(node)(copy)


def with_last(value):
    def change(array):
        array.flat[-1] = value
        return array

    return change


INDEXES = {
    "partners",
    "n_links",
    "sizes",
    "order",
    "labels",
    "rows",
    "bounds",
    "columns",
    "seasons",
}


@pytest.mark.parametrize("name", ["covariates", "cross_terms", "stock"])
def test_no_index_or_shape_of_format_1_is_taken_on_trust(name):
    state = Opener(io.BytesIO((RELEASED / f"{name}.pkl").read_bytes())).load().state
    CnCModel.__new__(CnCModel).__setstate__(state)
    changes = []
    for path in arrays(state):
        changes.append((path, lambda array: array[:-1]))
        if path[-1] in {*INDEXES, "lags", "ahead"}:
            changes += [(path, with_last(1 << 40)), (path, with_last(-(1 << 40)))]
    assert len(changes) > 50
    for path, change in changes:
        with pytest.raises(ValueError, match="damaged"):
            CnCModel.__new__(CnCModel).__setstate__(with_array(state, path, change))
            pytest.fail(f"{path} was accepted")


def test_format_2_is_checked_as_well():
    model = CnCModel.load(RELEASED / "stock.pkl")
    fitted = model._fitted
    var = replace(fitted.stage.var, partners=fitted.stage.var.partners + 1)
    model._fitted = replace(fitted, stage=replace(fitted.stage, var=var))
    with pytest.raises(ValueError, match="damaged.*`partners` is out of range"):
        pickle.loads(pickle.dumps(model))


def test_flipped_bits_of_format_1_never_end_the_interpreter(tmp_path):
    program = """
import io, sys, numpy as np
from darts_cnc import CnCModel
whole, rng, refused = open(sys.argv[1], "rb").read(), np.random.default_rng(0), 0
for bit in rng.integers(8 * len(whole), size=400).tolist():
    content = bytearray(whole)
    content[bit // 8] ^= 1 << bit % 8
    try:
        CnCModel.load(io.BytesIO(content)).predict(3, num_samples=2)
    except Exception:
        refused += 1
print(refused)
"""
    command = [sys.executable, "-W", "ignore", "-c", program, RELEASED / "cross_terms.pkl"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0 and 40 < int(result.stdout) < 400, result.stderr[-2000:]
