"""What an operator's run costs beside its arithmetic: bytes, memory, and a slow node.

    python -m benchmarks.operator_costs [bytes | memory | slow ...]

`bytes` needs root, for two network namespaces.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

import degas_zmq as dz
from benchmarks.fixed_points import ByRows, Linear
from benchmarks.timing import DEGAS
from tests.clusters.machines import ROOT, Host
from tests.support import wait_for

GIGABYTE = 10**9
HERE = "benchmarks.operator_costs"


def linear(size, blocks):
    return ByRows(Linear(size), blocks)


class Dense(dz.Operator):
    """An operator of 1 GB, all of which every worker reads."""

    def __init__(self):
        size = round((GIGABYTE / 8) ** 0.5)
        super().__init__(np.zeros(size), 4)
        self.M = np.full((size, size), 0.9999 / size)

    def apply(self, i, x):
        return (self.M @ x)[self.blocks[i]] + 1


class Sharded(dz.ShardedOperator):
    def __init__(self):
        super().__init__(np.zeros(64 * 16), 64)

    def load(self, i):
        return np.random.default_rng(i).random(16)

    def apply(self, i, b, x):
        return 0.7 * x.mean() + b


def bytes_of_a_task():
    """The network card's counts include TCP's and the encryption's overhead, and measurements."""
    size, blocks = 640_000, 64
    operator = ["--operator", f"{HERE}:linear"]
    flags = [f"--param=size={size}", f"--param=blocks={blocks}", "--min-workers", 4]
    for measure in ("auto", "often"):
        with (
            tempfile.TemporaryDirectory() as run,
            closing(Host()) as here,
            closing(Host()) as there,
        ):
            here.wire(there, "eth0", "10.77.0.1", "10.77.0.2")
            own = ["--measure", measure, "--bind", "10.77.0.1", "--tol", 1e-3, "--out", run]
            there.start(DEGAS, "worker", run, *operator, "--workers", 4, cwd=ROOT)
            result = json.loads(
                here.run(DEGAS, "master", *operator, *flags, *own, "--json", cwd=ROOT)
            )
            (link,) = json.loads(here.run("ip", "-json", "-statistics", "link", "show", "eth0"))
        moved = sum(link["stats64"][way]["bytes"] for way in ("rx", "tx"))
        share = moved / result["updates"] / (8 * size / blocks)
        print(f"--measure {measure}: {share:.1f} blocks' bytes for each update", flush=True)


def memory_of_eight_workers():
    call = f"import degas_zmq as dz, {HERE} as b; dz.solve(b.Dense(), workers=8, out=RUN)"
    for name in ("dz.solve", "degas-zmq solve"):
        with tempfile.TemporaryDirectory() as run:
            command = [
                DEGAS,
                "solve",
                "--operator",
                f"{HERE}:Dense",
                "--workers",
                "8",
                "--out",
                run,
            ]
            if name == "dz.solve":
                command = [sys.executable, "-c", call.replace("RUN", repr(run))]
            with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.DEVNULL) as process:
                try:
                    wait_for(lambda run=run: _have_all_worked(run), 300)
                    master = psutil.Process(process.pid)
                    workers = sum(p.memory_full_info().pss for p in master.children(recursive=True))
                    own = master.memory_full_info().pss
                finally:
                    process.terminate()
        print(f"{name}: workers {workers / GIGABYTE:.2f} GB, master {own / GIGABYTE:.2f} GB")


def _have_all_worked(run):
    workers = json.loads(Path(run, "status.json").read_text())["workers"]
    return sum(worker["updates"] > 0 for worker in workers) == 8


def cost_of_a_slow_node():
    """Tasks are padded by sleep to 50 ms, which stands in for the cores that this machine lacks."""
    seconds = {1: [], 10: []}
    for seed in range(3):
        for slowdown, own in seconds.items():
            options = {"straggler": slowdown - 1, "task_seconds": 0.05, "seed": seed}
            result = dz.solve(Sharded(), workers=8, replicas=2, **options)
            assert result.status == "converged"
            own.append(result.seconds)
    equal, slowed = map(statistics.median, seconds.values())
    print(
        f"equal nodes {equal:.1f} s, one ten times slower {slowed:.1f} s: {slowed / equal - 1:+.0%}"
    )


def main():
    parts = {
        "bytes": bytes_of_a_task,
        "memory": memory_of_eight_workers,
        "slow": cost_of_a_slow_node,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
