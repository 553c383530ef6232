"""Ctrl-C is a KeyboardInterrupt. A failure may be a crash, so these run in a child process."""

import signal
import sys

import pytest

from darts_cnc._numerics.compiling import interruptible, shielded
from tests.runtime.child import run

INSIDE_NUMBA = """
import signal
import numpy as np
from numba.core import serialize

unpickle, armed = serialize._numba_unpickle, []
def interrupted(*arguments):  # Compiled code calls this for each array that it returns.
    if armed:
        signal.raise_signal(armed.pop())
    return unpickle(*arguments)
serialize._numba_unpickle = interrupted

from darts_cnc._numerics.compiling import compiled
signal.signal(signal.SIGINT, signal.default_int_handler)

@compiled
def doubled(values):
    return values, values + values

doubled(np.ones(3))
armed.append(signal.SIGINT)
try:
    doubled(np.ones(3))
except BaseException as error:
    print(type(error).__name__)
print(doubled(np.ones(3))[0].sum())
"""

AT_ANY_TIME = """
import os, signal, threading, time
import numpy as np
from darts_cnc import CnCModel
from tests import made

signal.signal(signal.SIGINT, signal.default_int_handler)
small, large = made.panel(4, 60), made.panel(130, 400)
CnCModel().fit(large)
began = time.perf_counter()
CnCModel().fit(large)
delays = np.random.default_rng(0).uniform(0.05, 0.9, 12) * (time.perf_counter() - began)
for n_jobs in (1, 2):
    model = CnCModel(n_jobs=n_jobs).fit(small)
    before = model.predict(3)
    for delay in delays:
        finished = False
        try:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            model.fit(large)
            finished = True
            time.sleep(60)
        except KeyboardInterrupt:
            print("interrupted")
        if finished or len(model.labels_) == len(large):  # It came after the last step.
            model.fit(small)
        else:
            print("kept" if model.predict(3) == before else "changed")
        before = model.predict(3)
print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_an_interrupt_while_compiled_code_builds_its_results():
    assert run(INSIDE_NUMBA).stdout.split() == ["KeyboardInterrupt", "3.0"]


@pytest.mark.skipif(sys.platform == "win32", reason="There the signal ends the process.")
def test_an_interrupted_fit_leaves_the_model_as_it_was():
    said = run(AT_ANY_TIME).stdout.split()
    assert said.count("interrupted") == 24
    assert "kept" in said and "changed" not in said
    assert said[-1] == "True"


def test_a_handler_of_the_users_is_called_once_the_shielded_call_returns():
    events = []

    def call():
        signal.raise_signal(signal.SIGINT)
        events.append("returned")

    before = signal.signal(signal.SIGINT, lambda *_: events.append("handled"))
    try:
        with interruptible():
            shielded(call)
            call()
    finally:
        signal.signal(signal.SIGINT, before)
    assert events == ["returned", "handled", "handled", "returned"]
