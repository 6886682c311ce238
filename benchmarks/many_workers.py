"""Time to the answer with up to 1,024 workers on one node, simulated from measured costs.

    python -m benchmarks.many_workers [PROBLEM] [--slowdown F] [--workers N ...]

The real master and workers run in virtual time. A task lasts the processor time that it takes here,
times `--slowdown` to stand for larger data. costed.py says what the master's work costs.
"""

import argparse
import os
import time
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.costed import Costed, converted
from benchmarks.problems import PROBLEMS
from degas_zmq.cli.solve import command
from degas_zmq.data.catalog import open_source
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.launch.work import make_worker
from degas_zmq.model.planning import make_plan
from degas_zmq.model.targets import Census
from degas_zmq.runs.config import Config
from degas_zmq.runs.regression.spec import spec_of
from degas_zmq.transports.simulated_nodes import SimulatedHoldings, SimulatedNode, SimulatedSupply

REPEATS = 3  # the median is shown; the first run of all also pays for cold memory
WORK_BYTES = 2 << 30  # for each process


class Timed(Costed):
    def __init__(self, slowdown):
        super().__init__()
        self.slowdown = slowdown

    def compute(self, process, task, packet):
        start = time.thread_time()
        replies = process.worker.receive(*packet)
        return replies, (time.thread_time() - start) * self.slowdown


def prepared(config):
    """The work of a configuration, and a node that holds all its shards."""
    catalog = open_source(config.read, seed=0)
    survey, shards = catalog.survey(), {}
    for shard in range(len(catalog.sizes)):
        shards[shard] = converted(partial(catalog.convert, shard))
        survey.add(shard, shards[shard][1])
    summary = survey.finish()
    plan = make_plan(spec_of(config, []), summary, Census.of(summary)).plan
    reports = {shard: report for shard, (_, report) in shards.items()}
    source = SimulatedSupply(catalog.sizes, shards.get, reports)

    def program(run):
        return Fitting(Data.of(summary, run, WORK_BYTES, direct=False), plan, run).fit_all()

    return Work(Job("regression"), program, (), source), SimulatedNode(
        "only", source, shards=shards
    )


def simulate(work, node, workers, slowdown):
    """The seconds to the answer, the updates, and those of the master's busiest part."""
    simulator = Timed(slowdown)
    master = Master(work, Run(Settings(min_workers=workers)), Record(), 1, simulator.now)
    simulator.set_master(master)
    for _ in range(workers):
        simulator.add_worker(make_worker(SimulatedHoldings(node)))
    simulator.run()
    if master.status != "converged":
        raise SystemExit(f"{workers} workers: {master.status} ({master.error})")
    return master.record.seconds, master.record.updates, max(simulator.loads())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", nargs="?", default="cifar-logistic")
    parser.add_argument("--slowdown", type=float, default=1.0)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 4, 8, 16, 64, 256, 1024])
    arguments = parser.parse_args()
    flags = command.make_context("solve", PROBLEMS[arguments.problem].flags()).params
    work, node = prepared(Config.from_values({k: v for k, v in flags.items() if v}))
    print("| workers | seconds | updates | master busy |\n| --- | --- | --- | --- |")
    for workers in arguments.workers:
        runs = [simulate(work, node, workers, arguments.slowdown) for _ in range(REPEATS)]
        seconds, updates, busy = sorted(runs)[REPEATS // 2]
        print(f"| {workers} | {seconds:.3f} | {updates} | {busy / seconds:.0%} |")


if __name__ == "__main__":
    main()
