"""A master and its workers joined in memory. The test decides who answers, and when."""

from collections import defaultdict

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Run, Stage, Updates
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.worker import Worker
from degas_zmq.launch.work import Builder, operator_work
from degas_zmq.transports import wire

SESSION = 7


def halving(blocks=4):
    """x ← x/2 + 1, coupled through the mean. Its fixed point is 2 everywhere."""
    return FunctionOperator(lambda x, b: (x[b] + x.mean()) / 4 + 1, np.zeros(blocks), blocks)


class Pair:
    """Workers are named by letters. Without a `program` the master seeks the fixed point."""

    def __init__(self, names, operator=None, program=None, restored=None, build=None, **settings):
        self.operator = operator or halving()
        work = operator_work(self.operator)
        work = work if program is None else Work(work.job, program)
        self.build = build or Builder(lambda: self.operator)
        self.run = Run(Settings(min_workers=len(names) or None, **settings), restored)
        self.record = Record()
        self.now = 0.0
        self.master = Master(work, self.run, self.record, SESSION, self.now)
        self.workers, self.mail = {}, defaultdict(list)
        for name in names:
            self.join(name)

    def join(self, name):
        self.workers[name] = Worker(self.build, None, "node", ord(name))
        self.send(name, self.workers[name].idle())
        self.answer(name)

    def send(self, name, packets):
        for packet in packets:
            self.master.receive(name.encode(), *_copied(packet), self.now)
            self._settle()

    def task(self, name):
        """The task that waits for this worker, if any."""
        return next((task for task, _ in self.mail[name] if isinstance(task, m.Task)), None)

    def compute(self, name):
        """Let a worker read its mail. Its replies are returned, not sent."""
        packets, self.mail[name] = self.mail[name], []
        return [reply for packet in packets for reply in self.workers[name].receive(*packet)]

    def answer(self, names):
        for name in names:
            self.send(name, self.compute(name))

    def wait(self, seconds, beating=""):
        """Let time pass, in which only the workers in `beating` are heard."""
        end = self.now + seconds
        while self.now < end and self.master.status is None:
            self.now = min(max(self.master.wake_at, self.now + 1e-6), end)
            for name in beating:
                self.send(name, [self.workers[name].busy()])
            self.master.tick(self.now)
            self._settle()

    def finish(self, names, step_seconds=0.01):
        for _ in range(100_000):
            if self.master.status is not None:
                return self.master.status
            self.wait(step_seconds)
            self.answer(names)
        raise AssertionError("the run does not end")

    def health(self, name):
        return self.record.workers[name.encode()].health

    def _settle(self):
        while True:
            for name, *packet in self.master.outbox:
                self.mail[name.decode()].append(_copied(packet))
            self.master.outbox.clear()
            if (step := self.master.take_step()) is None:
                return
            self.master.resume(step(), self.now)


def updating(names, operator=None, **settings):
    """A pair that only ever updates, and its stage."""
    stage = Stage(None, operator or halving())

    def program(run):
        yield Updates(stage, 10**9)

    return Pair(names, stage.operator, program, **settings), stage


def spoiled(packets, value=np.nan):
    return [(message, tuple(np.full_like(a, value) for a in arrays)) for message, arrays in packets]


def _copied(packet):
    return wire.decode(wire.encode(*packet))
