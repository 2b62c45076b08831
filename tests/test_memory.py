"""The memory guard knows the process's limits and each pass's need."""

import subprocess
import sys
import tracemalloc

import pytest

import sm_robust as smr
from sm_robust import _memory

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's limits"),
    pytest.mark.filterwarnings("ignore"),
]

MIB = 2**20
V1 = {"proc/cgroup": "5:cpu,cpuacct:/\n4:memory:/job/step\n0::/\n"}
V2 = {"proc/cgroup": "0::/job/step\n"}
LAYOUTS = {
    "version 2, limited above": {
        **V2,
        "sys/job/step/memory.max": "max\n",
        "sys/job/memory.max": 300 * MIB,
        "sys/job/memory.stat": f"anon {200 * MIB}\nfile {90 * MIB}\n",
    },
    "version 2, in a container": {**V2, "sys/memory.max": 100 * MIB},
    "version 2, with shared memory": {
        **V2,
        "sys/memory.max": 300 * MIB,
        "sys/memory.stat": f"anon {50 * MIB}\nfile {190 * MIB}\nshmem {150 * MIB}\n",
    },
    "version 1, under an unseen parent and with shared memory": {
        **V1,
        "sys/memory/memory.limit_in_bytes": 2**63 - 4096,
        "sys/memory/memory.stat": f"hierarchical_memory_limit {180 * MIB}\n"
        f"total_rss {50 * MIB}\ntotal_shmem {30 * MIB}\n",
    },
    "version 1": {
        **V1,
        "sys/memory/memory.limit_in_bytes": 2**63 - 4096,
        "sys/memory/job/step/memory.limit_in_bytes": 150 * MIB,
        "sys/memory/job/step/memory.stat": f"rss 1\ntotal_rss {50 * MIB}\n",
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_control_groups(layout, tmp_path, monkeypatch):
    for name, text in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path / "proc")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path / "sys")
    _memory.require_memory(99 * MIB // 8, "")
    with pytest.raises(MemoryError, match=r"\(cgroup\) leaves 0.10 GiB. Do less."):
        _memory.require_memory(101 * MIB // 8, "Do less.")


LIMITED = """
import os, resource, numpy as np, sm_robust as smr
model = smr.RobustUnobservedComponents(np.arange(50_000.0), "llevel", seasonal=24)
size = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
model.smooth([1, 1, 1])
"""


def test_address_space_limit():
    done = subprocess.run(
        [sys.executable, "-c", LIMITED], capture_output=True, text=True
    )
    last = done.stderr.splitlines()[-1]
    assert (
        last.startswith("MemoryError") and "ulimit -v" in last and "low_memory" in last
    )


def jobs(rng, n, period, rule):
    y = rng.normal(size=n)
    model = smr.RobustUnobservedComponents(y, "llevel", seasonal=period, robust=rule)
    params = [1, 0.1, 0.01][: model.k_params]
    res = model.clone(y[:50]).smooth(params, cov_type="none")
    panel = rng.normal(size=(n, 20))
    return {
        "filter": lambda: model.filter(params, cov_type="none"),
        "smooth": lambda: model.smooth(params, cov_type="none"),
        "forecast": lambda: res.get_forecast(n),
        "simulate": lambda: smr.simulation.simulate(res, nobs=n, runs=20, rng=0),
        "panel": lambda: smr.smooth_many(res, panel),
    }


@pytest.mark.parametrize("period", [None, 12])
@pytest.mark.parametrize(
    "job, rule",
    [(job, smr.AO()) for job in ("filter", "forecast", "simulate", "panel")]
    + [("smooth", rule) for rule in (None, smr.AO(), smr.IO(), smr.Hybrid())],
)
def test_the_guard_asks_for_the_real_need(rng, monkeypatch, job, rule, period):
    jobs(rng, 60, period, rule)[job]()
    run = jobs(rng, 2000, period, rule)[job]
    tracemalloc.start()
    try:
        run()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setattr(_memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(_memory, "_cgroup_free", lambda: [(2 * peak, "the test")])
    run()
    monkeypatch.setattr(_memory, "_cgroup_free", lambda: [(peak // 2, "the test")])
    with pytest.raises(MemoryError, match="the test leaves"):
        run()
