"""One master and 64 real workers for ten minutes, with workers killed and added all along.

    python -m benchmarks.soak [--seconds 600] [--workers 64] [--shards]

Half of the workers are the master's own, which it restarts. The others join over encrypted
loopback TCP, and each one that is killed is replaced by a new process. Some are stopped past their
time-out and continued. Tasks are padded by sleep, so two cores are enough. Needs Linux.

With --shards the job is a regression on Parquet parts, and each worker that joins is a node with a
scratch folder of its own, so that every kill moves shards.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import click
import numpy as np
import psutil

from degas_zmq import Operator

COMMAND = [sys.executable, "-m", "degas_zmq"]
OPERATOR = ["--operator", f"{__file__}:Rotation"]
TIMEOUT_SECONDS = 5
MEMORY_GROWTH = 1.05  # allowed over the second half, by when the timeline has reached its cap


class Rotation(Operator):
    """A contraction too slow to converge in any soak."""

    def __init__(self):
        super().__init__(np.zeros(4096), 128)

    def apply(self, i, x):
        return 0.9999 * np.roll(x, 32)[self.blocks[i]] + 1.0


def sharded_job(folder, parts=64, rows=4_000, width=20):
    """Writes the parts, and returns the flags of a path too long to end in any soak."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    folder.mkdir()
    numbers = np.random.default_rng(0)
    model = numbers.normal(size=width)
    for part in range(parts):
        X = numbers.normal(size=(rows, width))
        columns = {f"x{j}": X[:, j] for j in range(width)}
        columns["y"] = X @ model + numbers.logistic(size=rows) > 0
        pq.write_table(pa.table(columns), folder / f"{part}.parquet")
    return ["--data", folder, "--target", "y", "--method", "rows", "--path", 2_000, "--replicas", 2]


class Soak:
    def __init__(self, folder, workers, seconds, task_seconds, shards):
        self.scratch = folder / "scratch" if shards else None
        job = sharded_job(folder / "parts") if shards else [*OPERATOR, "--tol", 0]
        self.run, self.temporary = folder / "run", folder / "tmp"
        self.temporary.mkdir()
        self.dice, self.events = random.Random(0), Counter()
        self.started, self.stopped = [], {}
        self.shared_before = set(Path("/dev/shm").iterdir())
        self.master = self.start(
            *["master", *job, "--out", self.run, "--bind", "127.0.0.1"],
            *["--workers", workers // 2, "--max-seconds", seconds, "--task-seconds", task_seconds],
            *["--worker-timeout", TIMEOUT_SECONDS, "--checkpoint-seconds", 5],
        )
        self.remote = []
        for place in range(workers - workers // 2):
            self.remote.append(self.start_worker(place))
            time.sleep(0.4)

    def start(self, *arguments):
        environment = {**os.environ, "TMPDIR": str(self.temporary)}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.started.append(
            psutil.Popen([*COMMAND, *map(str, arguments)], env=environment, **quiet)
        )
        return self.started[-1]

    def start_worker(self, place):
        flags = ["--scratch", self.scratch / str(place)] if self.scratch else OPERATOR
        return self.start("worker", self.run / "connect.json", *flags)

    def local(self):
        """The supervisor's children."""
        return [child for parent in self.master.children() for child in parent.children()]

    def strike(self):
        for process, until in list(self.stopped.items()):
            if time.monotonic() > until:
                process.resume()
                del self.stopped[process]
        event = self.dice.choices(["remote killed", "local killed", "stopped"], [6, 2, 1])[0]
        pool = self.local() if event == "local killed" else self.remote
        pool = [process for process in pool if process not in self.stopped]
        if not pool:  # the master restarts each of its own workers only a few times
            return
        victim = self.dice.choice(pool)
        if event == "stopped":
            victim.suspend()
            self.stopped[victim] = time.monotonic() + 2 * TIMEOUT_SECONDS
        else:
            victim.kill()
        if event == "remote killed":
            victim.wait()
            place = self.remote.index(victim)
            self.remote[place] = self.start_worker(place)
        self.events[event] += 1

    def sample(self):
        status = json.loads((self.run / "status.json").read_text())
        workers = self.local() + self.remote
        return {
            "seconds": round(status["seconds"]),
            "updates": status["updates"],
            "live": sum(worker["health"] != "lost" for worker in status["workers"]),
            "master MB": round(self.master.memory_info().rss / 1e6, 1),
            "master fds": self.master.num_fds(),
            "worker MB": round(max(worker.memory_info().rss for worker in workers) / 1e6, 1),
            "worker fds": max(worker.num_fds() for worker in workers),
        }

    def leftovers(self):
        """What remains once the master has ended."""
        family = self.master.children(recursive=True) + self.remote
        for process in self.stopped:
            process.resume()
        self.master.wait(120)
        _, alive = psutil.wait_procs(family, timeout=20)
        drafts = [*self.run.glob(".*.tmp"), *self.run.glob("status.json")]
        shared = set(Path("/dev/shm").iterdir()) - self.shared_before
        return [
            *alive,
            *self.temporary.iterdir(),
            *drafts,
            *(self.scratch.glob("*/*") if self.scratch else []),
            *(p for p in shared if "degas" in p.name),
        ]

    def close(self):
        for process in self.started:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def watch(soak, seconds):
    """Strike every two seconds, and sample twenty times."""
    samples, sample_at = [], 0.0
    while soak.master.poll() is None and not (soak.run / "status.json").exists():
        time.sleep(0.1)
    while (now := soak.sample())["seconds"] < seconds - 5:
        if now["seconds"] >= sample_at:
            sample_at += seconds / 20
            if not samples:
                print("".join(f"{name:>12}" for name in now))
            samples.append(now)
            print("".join(f"{value:>12,}" for value in now.values()), flush=True)
        soak.strike()
        time.sleep(2)
    return [*samples, now]


@click.command(help=__doc__)
@click.option("--seconds", default=600)
@click.option("--workers", default=64)
@click.option("--task-seconds", default=0.4)
@click.option("--shards", is_flag=True)
def main(seconds, workers, task_seconds, shards):
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(Path(folder), workers, seconds, task_seconds, shards)
        try:
            samples = watch(soak, seconds)
            left = soak.leftovers()
        finally:
            soak.close()
        result = json.loads((soak.run / "result.json").read_text())
    middle, last = samples[len(samples) // 2], samples[-1]
    print(f"{dict(soak.events)}; {len(result['workers'])} workers in all")
    print(
        f"{result['status']} after {result['updates']:,} updates; left behind: {left or 'nothing'}"
    )
    flat = all(last[k] <= MEMORY_GROWTH * middle[k] for k in ("master MB", "worker MB"))
    flat &= all(last[k] <= middle[k] + 8 for k in ("master fds", "worker fds"))
    print(f"memory and descriptors over the second half: {'flat' if flat else 'GROWING'}")
    sys.exit(not flat or bool(left) or result["status"] != "limit")


if __name__ == "__main__":
    main()
