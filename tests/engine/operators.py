"""A user's operator on a simulated cluster, with a count of what each worker was asked for."""

from collections import Counter

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.master import Master
from degas_zmq.engine.operator import Operator, ShardedOperator
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.worker import Worker
from degas_zmq.launch.work import Builder, operator_work
from degas_zmq.runs.checkpoint import Checkpoint
from degas_zmq.transports.simulated import Network, Simulator

ENDLESS = {"tol": 0.0, "max_seconds": 1e6}


class Ring(Operator):
    """x_j ← rate·x_(j−1) + c_j around a ring. With the default rate it takes long to settle."""

    def __init__(self, blocks, length=1, rate=0.999):
        super().__init__(np.zeros(blocks * length), blocks)
        self.rate, self.c = rate, np.cos(np.arange(self.x0.size)) + 0.5

    def apply(self, i, x):
        return self.rate * np.roll(x, 1)[self.blocks[i]] + self.c[self.blocks[i]]

    def optimum(self):
        identity = np.eye(self.c.size)
        return np.linalg.solve(identity - self.rate * np.roll(identity, 1, axis=0), self.c)


class ShardedRing(Ring, ShardedOperator):
    def load(self, i):
        return self.c[self.blocks[i]]

    def apply(self, i, shard, x):
        return self.rate * np.roll(x, 1)[self.blocks[i]] + shard


class Farm(Simulator):
    """`make` builds the operator, once for the master and once for each worker."""

    def __init__(self, make, *, saved=None, checks_workers=False, **settings):
        self.settings = Settings(**settings)
        super().__init__(self.settings.seed, Network(latency=1e-4, jitter=1e-4))
        self.make = make
        self.record = saved.record() if saved else Record()
        self.updated = Counter()  # the update tasks that were computed, by block
        work = operator_work(make(), self.settings, checks_workers=checks_workers)
        run = Run(self.settings, saved and saved.state)
        self.set_master(Master(work, run, self.record, 1, self.now))

    def add(self, host="node", holds=None, speed=1.0, make=None):
        worker = Worker(Builder(make or self.make, holds), None, host, len(self.processes))
        return self.add_worker(worker, speed)

    def compute(self, process, task, packet):
        if task.operation == m.UPDATE:
            self.updated[task.index] += 1
        return super().compute(process, task, packet)

    def run_for(self, seconds):
        self.at(end := self.now + seconds, lambda: None)
        self.run(end)

    def run_to(self, updates):
        while self.record.updates < updates:
            assert self.master.status is None and self.now < 1e3, self.master.error
            self.run_for(0.005)

    def solve(self):
        self.run(self.now + 1e3)
        assert self.master.status == "converged", self.master.error
        return self.master.state()["x"]

    def checkpoint(self):
        return Checkpoint.of({}, {}, self.master.state(), self.record)


def held_by(process):
    """Return the blocks that a worker has loaded."""
    return set(process.worker._handlers[0].holdings.held())
