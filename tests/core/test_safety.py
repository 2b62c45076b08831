"""The compiled core yields to Ctrl-C, reports a lack of memory, and needs no numba."""

import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numba
import numpy as np
import pytest

import sm_robust as smr
from sm_robust._arrays import System
from sm_robust._core.filter import Matrices, Output
from sm_robust._kalman.filter import kalman, new_record
from sm_robust._kalman.problem import Problem
from sm_robust.rules._use import acting

NOISE = {"state_cov": 1, "obs_cov": 1, "initial_state": 0, "initial_state_cov": 1}


@contextmanager
def interrupted():
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, usual)


def dense(rng, n, p, m):
    T = 0.9 * np.linalg.qr(rng.normal(size=(m, m)))[0]
    parts = np.zeros(p), rng.normal(size=(p, m)), np.eye(p), np.zeros(m), T, np.eye(m)
    system = System(*(np.ascontiguousarray(x[None]) for x in parts))
    start = np.zeros(m), np.eye(m), np.zeros((m, 0))
    return Problem(rng.normal(size=(n, p)), system, *start, np.eye(m, 1))


@pytest.mark.parametrize(
    ("rule", "p", "m"),
    [(rule, 1, 100) for rule in (None, smr.AO(), smr.IO(), smr.Hybrid())]
    + [(smr.AO(efficiency=0.9, per_channel=True), 3, 2)],  # its calibration is the cost
)
def test_ctrl_c_ends_a_filter_on_the_way(rng, rule, p, m):
    problem, rule = dense(rng, 200_000, p, m), acting(rule)
    kernel = rule._kernel(problem, problem.start(), False)
    out = new_record(200_000, p, m, 0, p, False)
    out.loglike[:] = np.nan
    with interrupted():
        kernel.run(problem.y, Matrices(problem.system), Output(out.loglike, out))
    assert np.isnan(out.loglike[-1])


def test_ctrl_c_ends_the_smoother_on_the_way(rng):
    smoother, finished = kalman(dense(rng, 300, 1, 200)).smoother, []
    with interrupted():
        finished.append(smoother.covs(0.0))
    assert not finished


def test_ctrl_c_inside_a_python_function(rng):
    calls = []

    def transition(x):
        calls.append(x)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return 0.9 * x

    stop, y = 0, rng.normal(size=50)
    model = smr.NonlinearModel(y, transition=transition, observation=np.sinh, **NOISE)
    wanted, stop = model.loglike(), len(calls) + 40
    with pytest.raises(KeyboardInterrupt):
        model.loglike()
    assert len(calls) == stop and model.loglike() == wanted


def test_ctrl_c_between_slow_compiled_functions(rng):
    @numba.njit
    def transition(x):
        for _ in range(200_000):
            x[0] = np.sin(x[0])
        return x

    parts = {"transition": transition, "observation": numba.njit(lambda x: x), **NOISE}
    ssm = smr.NonlinearModel(rng.normal(size=5000), **parts).ssm
    problem = ssm._blank_problem()
    with interrupted():
        ssm._linearized(problem, False)
    assert problem.system.Z[0].any() and not problem.system.Z[-1].any()


def run(program):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


STARVED = """
import resource
import numpy as np
import sm_robust as smr
from sm_robust import _memory

_memory._NEGLIGIBLE = float("inf")  # so that real allocations fail, not the guard
y = np.random.default_rng(0).normal(size=150_000)
model = smr.UnobservedComponents(y, "llevel")
short = model.clone(y[:50])
wanted = short.smooth([1, 0.1], cov_type="none").llf
usual = resource.getrlimit(resource.RLIMIT_AS)
for room in (2, 8, 16, 24, 32):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + room * 2**20, usual[1]))
    try:
        model.smooth([1, 0.1], cov_type="none")
    except MemoryError:
        print("refused")
    resource.setrlimit(resource.RLIMIT_AS, usual)
print(short.smooth([1, 0.1], cov_type="none").llf == wanted)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_failed_allocation_is_a_memory_error():
    assert run(STARVED) == ["refused"] * 5 + ["True"]


WITHOUT_NUMBA = f"""
import sys
import numpy as np
import sm_robust as smr

y = np.sin(np.arange(30.0))
smr.UnobservedComponents(y, "llevel").fit().outliers()
model = smr.NonlinearModel(y, transition=np.tanh, observation=np.sinh, **{NOISE})
model.smooth().stream().update(1.0)
print("numba" in sys.modules)
"""


def test_numba_is_never_imported_unasked():
    assert run(WITHOUT_NUMBA) == ["False"]
