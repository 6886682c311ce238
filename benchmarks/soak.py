"""One master and 64 real workers for ten minutes, with workers killed and added all along.

    python -m benchmarks.soak [--seconds 600] [--workers 64]

Half of the workers are the master's own, which it restarts. The others join over encrypted
loopback TCP, and each one that is killed is replaced by a new process. Some are stopped past their
time-out and continued. Tasks are padded by sleep, so two cores are enough. Needs Linux.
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


class Soak:
    def __init__(self, folder, workers, seconds, task_seconds):
        self.run, self.temporary = folder / "run", folder / "tmp"
        self.temporary.mkdir()
        self.dice, self.events = random.Random(0), Counter()
        self.started, self.stopped = [], {}
        self.shared_before = set(Path("/dev/shm").iterdir())
        self.master = self.start(
            *["master", *OPERATOR, "--out", self.run, "--bind", "127.0.0.1", "--tol", 0],
            *["--workers", workers // 2, "--max-seconds", seconds, "--task-seconds", task_seconds],
            *["--worker-timeout", TIMEOUT_SECONDS, "--checkpoint-seconds", 5],
        )
        self.remote = []
        for _ in range(workers - workers // 2):
            self.remote.append(self.start_worker())
            time.sleep(0.4)

    def start(self, *arguments):
        environment = {**os.environ, "TMPDIR": str(self.temporary)}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.started.append(
            psutil.Popen([*COMMAND, *map(str, arguments)], env=environment, **quiet)
        )
        return self.started[-1]

    def start_worker(self):
        return self.start("worker", self.run / "connect.json", *OPERATOR)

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
        victim = self.dice.choice([process for process in pool if process not in self.stopped])
        if event == "stopped":
            victim.suspend()
            self.stopped[victim] = time.monotonic() + 2 * TIMEOUT_SECONDS
        else:
            victim.kill()
        if event == "remote killed":
            victim.wait()
            self.remote[self.remote.index(victim)] = self.start_worker()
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
            *(p for p in shared if "degas" in p.name),
        ]

    def close(self):
        for process in self.started:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def watch(soak, seconds):
    """Strike every two seconds, and sample twenty times."""
    samples, sample_at = [], 0.0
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
def main(seconds, workers, task_seconds):
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(Path(folder), workers, seconds, task_seconds)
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
