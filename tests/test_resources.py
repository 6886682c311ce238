"""The limits of a container or a job, read from files that the test writes."""

import math
import os
import subprocess
import sys

import pytest
import scipy.io
from threadpoolctl import threadpool_info

from degas_zmq import resources
from degas_zmq.data.catalog import open_source
from degas_zmq.data.options import ReadOptions
from degas_zmq.resources import cpu_quota, usable_cores, usable_memory_bytes
from tests.support import result_of

MACHINE_BYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
# Each is /proc/self/cgroup, mountinfo, the files under /sys/fs/cgroup, the quota and the memory.
MACHINES = {
    "a container, version 2": (
        "0::/\n",
        V2,
        {"cpu.max": "250000 100000\n", "memory.max": "5000000\n"},
        2.5,
        5_000_000,
    ),
    "nested, with the tightest limits above": (
        "0::/pods/pod:1/box\n",
        V2,
        {
            "pods/cpu.max": "800000 100000\n",
            "pods/memory.max": "3000000\n",
            "pods/pod:1/cpu.max": "25000 50000\n",
            "pods/pod:1/box/cpu.max": "max 100000\n",
            "pods/pod:1/box/memory.max": "max\n",
            "pods/neighbour/cpu.max": "1000 100000\n",
        },
        0.5,
        3_000_000,
    ),
    "a container, version 1, whose own group is the top": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n",
        V1.format("/docker/abc"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
            "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            "memory/memory.limit_in_bytes": "7000000\n",
        },
        3,
        7_000_000,
    ),
    "a job, with both versions mounted": (
        "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/\n0::/\n",
        V1.format("/") + V2.replace("cgroup rw", "cgroup/unified rw"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
            "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            "memory/slurm/job_7/memory.limit_in_bytes": "9000000\n",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712\n",
        },
        math.inf,
        9_000_000,
    ),
    "a space in the mount point": (
        "0::/\n",
        V2.replace("cgroup rw", r"cgroup/a\040b rw"),
        {"a b/cpu.max": "400000 100000\n"},
        4,
        MACHINE_BYTES,
    ),
    "outside the mounted group": ("0::/../a\n", V2, {"cpu.max": "1 2"}, math.inf, MACHINE_BYTES),
    "nonsense": ("?\n0::/\n", "?\n" + V2, {"cpu.max": "1 0", "memory.max": ""}, math.inf, None),
    "no control groups": ("", "", {}, math.inf, MACHINE_BYTES),
}


@pytest.fixture(autouse=True)
def large_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)))
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)


def write_machine(root, groups, mounts, limits):
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    files |= {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize("name", MACHINES)
def test_the_limits_of_control_groups(tmp_path, name):
    *files, quota, memory = MACHINES[name]
    write_machine(tmp_path, *files)
    assert cpu_quota(tmp_path) == quota
    assert usable_cores(tmp_path) == math.ceil(min(quota, 64))
    assert usable_memory_bytes(tmp_path) == (memory or MACHINE_BYTES)


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"CPUS_ON_NODE": "12", "CPUS_PER_TASK": "3"}, 12),
        ({"CPUS_ON_NODE": "12", "CPUS_PER_TASK": "3", "STEP_ID": "0"}, 3),
        ({"CPUS_ON_NODE": "12", "CPUS_PER_TASK": "3", "STEP_ID": "4294967290"}, 12),
        ({"CPUS_ON_NODE": "12", "STEP_ID": "0"}, 12),
        ({"CPUS_ON_NODE": "128"}, 64),
        ({"CPUS_ON_NODE": "many"}, 64),
    ],
)
def test_the_cores_of_a_slurm_job(tmp_path, monkeypatch, variables, cores):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert usable_cores(tmp_path) == cores


def solve_in_container(folder, limits, *flags):
    """The command, reading the control groups from `folder`."""
    write_machine(folder, "0::/\n", V2, limits)
    code = (
        "import pathlib, runpy, degas_zmq.resources as r\n"
        "for f in r.usable_cores, r.cpu_quota.__wrapped__, r.usable_memory_bytes.__wrapped__:\n"
        f"    f.__defaults__ = (pathlib.Path({str(folder)!r}),)\n"
        "runpy.run_module('degas_zmq', run_name='__main__')"
    )
    command = [sys.executable, "-c", code, "solve", "--out", folder / "run", *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_the_quota_sets_the_number_of_workers(tmp_path):
    data = ["--data", "builtin:diabetes", "--problem", "lasso", "--method", "rows"]
    done = solve_in_container(tmp_path, {"cpu.max": "50000 100000"}, *data)
    assert done.returncode == 0, done.stderr
    assert len(result_of(tmp_path / "run")["workers"]) == 1


def test_data_beyond_the_memory_limit_is_refused(tmp_path):
    (tmp_path / "wide.svm").write_text("1 1:1\n0 900000:1\n")
    data = ["--data", tmp_path / "wide.svm", "--problem", "lasso", "--workers", "0"]
    done = solve_in_container(tmp_path, {"memory.max": "200000000"}, *data)
    assert done.returncode == 2 and "over the limit of 0.2 GB" in done.stderr


def test_matrix_market_keeps_to_the_usable_cores(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")

    def mmread(*arguments, real=scipy.io.mmread, **options):
        threads.extend(p["num_threads"] for p in threadpool_info() if p["user_api"] == "scipy")
        return real(*arguments, **options)

    threads = []
    monkeypatch.setattr(scipy.io, "mmread", mmread)
    scipy.io.mmwrite(tmp_path / "a.mtx", [[1.0, 2.0], [3.0, 5.0]])
    open_source(ReadOptions(data=str(tmp_path / "a.mtx"), target="0"), 0)
    assert threads == [3]


@pytest.mark.parametrize(("ranks", "expected"), [("4", False), ("5", True)])
def test_ranks_share_cores_only_if_they_outnumber_their_launchers(monkeypatch, ranks, expected):
    monkeypatch.setattr(resources, "cpu_quota", lambda: math.inf)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2, 3} if pid else {0})
    monkeypatch.setenv("MPI_LOCALNRANKS", ranks)
    assert resources.ranks_share_cores() == expected
