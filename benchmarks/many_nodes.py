"""The time of a logistic fit on 16 to 1,024 nodes, simulated from costs measured on this machine.

    python -m benchmarks.many_nodes [dense|clicks] [--nodes 16 256] [--cores 2]

Real: the master, with its placement, schedules and sums; the regression program, to its
certificate; the workers' protocol; and the size of every message. The master's calls last the
processor time that they take here, and it has a 10 Gbit/s link (costed.py).

Modelled: the data repeats one generated shard, and like tasks share a result that is computed on a
sample of it (stand_ins.py). A task lasts what its kind takes here, for each row and once. Reading a
shard lasts what it takes here from the page cache. All nodes are equally fast, none fails, each has
the memory for its shards, and its cores do not slow each other.
"""

import argparse
import gc
import os
import tempfile
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pyarrow
import pyarrow.parquet as pq

from benchmarks import generated
from benchmarks.costed import Costed
from benchmarks.stand_ins import JOB, Builder, Costs, Repeated
from degas_zmq.data.options import ReadOptions
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.program import Reports, Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.worker import Worker
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.plan import Plan, Target
from degas_zmq.transports.simulated_nodes import SimulatedHoldings, SimulatedNode, SimulatedSupply

PLAN = Plan(loss="logistic", l1=[0.001], l2=[0.0], relative=True, targets=[Target(positive=(1,))])
WORK_BYTES = 2 << 30  # for each process
WORKER_TIMEOUT = 600.0  # a link here has one queue, in which a heartbeat waits behind gigabytes


def dense(folder):
    """A billion rows of 1,000 float32 features, in shards of 64 MB."""
    part = generated.dense_part(0, rows=16_000, features=1_000)
    options = _twice(part, folder, compression="none", use_dictionary=False)
    return Repeated(options(), rows=1e9, sample_rows=16_000)


def clicks(folder):
    """Four billion rows of 20 categorical columns, in shards of a million."""
    part = generated.clicks_part(0, rows=generated.CLICK_ROWS, parts=1)
    options = _twice(part, folder)
    levels = {"categorical": part.column_names[:-1], "max_levels": int(generated.LEVELS.max())}
    return Repeated(options(**levels), rows=4e9, sample_rows=250_000)


def _twice(part, folder, **how):
    for name in "ab":
        pq.write_table(part, folder / f"{name}.parquet", **how)
    return partial(ReadOptions, data=str(folder), target="y")


class Cluster(Costed):
    def __init__(self, data, costs, nodes, cores):
        super().__init__()
        self.data = data
        self.builder = Builder(data, costs)
        source = SimulatedSupply(data.sizes, lambda shard: ([], data.report))
        run = Run(Settings(min_workers=nodes * cores, worker_timeout=WORKER_TIMEOUT))
        self.set_master(Master(Work(JOB, self.program, (), source), run, Record(), 1, self.now))
        for number in range(nodes):
            node = SimulatedNode(
                str(number), source, bytes_per_second=data.sizes[0] / data.read_seconds
            )
            for core in range(cores):
                self.add_worker(Worker(self.builder, SimulatedHoldings(node), node.name, core))

    def program(self, run):
        while reports := (yield Reports()):
            self.spend(self.data.survey_seconds * len(reports))
        data = Data.of(self.data.summary, run, WORK_BYTES, direct=False)
        return (yield from Fitting(data, PLAN, run).fit_all())

    def compute(self, process, task, packet):
        self.builder.bill.clear()
        replies = process.worker.receive(*packet)
        return replies, sum(self.builder.bill)


def simulate(data, costs, nodes, cores):
    """The seconds of reading and of the fit, its stages, and the master's three loads in it."""
    cluster = Cluster(data, costs, nodes, cores)
    cluster.run()
    master = cluster.master
    if master.status != "converged":
        raise SystemExit(f"{nodes} nodes: {master.status} ({master.error})")
    seconds = master.record.seconds
    return master.started_at, seconds, master.record.stages, cluster.loads() / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", nargs="?", choices=["dense", "clicks"], help="default: both")
    parser.add_argument("--nodes", type=int, nargs="+", default=[16, 256, 1024])
    parser.add_argument("--cores", type=int, default=2, help="workers on each node")
    given = parser.parse_args()
    pyarrow.set_cpu_count(1)
    gc.disable()  # the master must not be charged for walking its simulated workers
    print("| data | nodes | reading | fit | in all | speed-up | stages | master | out | in |")
    print("| --- |" + " ---: |" * 9)
    for make in dense, clicks:
        if given.kind not in (None, make.__name__):
            continue
        with tempfile.TemporaryDirectory() as folder:
            data = make(Path(folder))
        costs, first = Costs(), None
        for nodes in given.nodes:
            reading, fit, stages, loads = simulate(data, costs, nodes, given.cores)
            gc.collect()
            first = first or reading + fit
            cells = [make.__name__, *(f"{n:,.0f}" for n in (nodes, reading, fit, reading + fit))]
            cells += [f"{first / (reading + fit):.1f}", str(stages), *(f"{x:.0%}" for x in loads)]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
