"""Microseconds that the engine adds to one command of a method, when its tasks are empty.

    python -m benchmarks.latency [--workers 0 2]

A *sweep* has a piece for each worker. A *stage* has a new context and an update for each worker.
The figures are medians over all commands of one run.
"""

import argparse
import statistics
import time
from functools import partial
from operator import getitem

import numpy as np

from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import UPDATE
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Context, Run, Stage, Sweep, Updates
from degas_zmq.engine.settings import Settings
from degas_zmq.launch.calls import conclude
from degas_zmq.launch.local import local_pool
from degas_zmq.launch.work import operator_work

COMMANDS = 1_000
X0 = np.zeros(8)
identity = partial(FunctionOperator, getitem, X0, len(X0))


def latencies(workers):
    """The seconds of each command, by its kind."""
    operator, tasks = identity(), max(workers, 1)
    job = operator_work(operator).job
    commands = {
        "sweep": lambda: Sweep(None, UPDATE, [(X0,)] * tasks, [(1,)] * tasks, summed=True),
        "stage": lambda: Updates(Stage(Context(job.kind, job.params), operator), tasks),
    }
    seconds = {kind: [] for kind in commands}

    def program(run):
        for kind, command in commands.items():
            for _ in range(COMMANDS):
                start = time.perf_counter()
                yield command()
                seconds[kind].append(time.perf_counter() - start)
        return True

    with local_pool(Settings(), workers, identity if workers else lambda: operator) as pool:
        master = pool.new_master(Work(job, program), Run(Settings()))
        pool.observe(master)
    conclude(master)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, nargs="+", default=[0, 1, 2])
    for workers in parser.parse_args().workers:
        figures = [
            f"{kind} {statistics.median(times) * 1e6:5.0f} µs (mean {np.mean(times) * 1e6:.0f})"
            for kind, times in latencies(workers).items()
        ]
        print(f"{workers} workers:", *figures, sep="  ")


if __name__ == "__main__":
    main()
