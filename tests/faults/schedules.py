"""The real master and workers under a seeded schedule of faults, with an auditor watching.

A seed fixes everything: the problem, the rule, the network, and each fault and its time. The
auditor sees only the messages and the master's public record, and the answer is checked by an
oracle that shares no code with the solver.
"""

import hashlib
import os
from collections import Counter
from contextlib import ExitStack
from functools import cache, partial
from random import Random

import numpy as np
from degas_zmq.transports.storage import FileStorage, HeldStorage

from degas_zmq.api.crew import InlineCrew
from degas_zmq.api.regression import regression_work
from degas_zmq.api.work import Builder, operator_work
from degas_zmq.engine import messages as m
from degas_zmq.engine.master import Master
from degas_zmq.engine.operator import FunctionOperator, Operator
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.worker import Worker
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.runs.checkpoint import Checkpoint
from degas_zmq.transports import wire
from degas_zmq.transports.simulated import Network, Simulator
from tests.support import duality_gap, make_problem

SUBJECTS = ("affine", "consensus", "rows", "columns", "affine", "rows", "columns", "bcd", "admm")
ALGORITHMS = ("degas", "arock", "sync")
FAULTS = ("death", "partition", "freeze", "restart", "non-finite", "replay", "join")
TIMEOUT = 0.25  # virtual seconds, in which a task takes 0.01
DEADLINE = 300.0


class Violation(AssertionError):
    """The engine broke a promise."""


def check(holds, promise):
    if not holds:
        raise Violation(promise)


class Consensus(Operator):
    """x_i ← (c_i + mean x)/2. It reads only the summary, so an error in that never heals."""

    def __init__(self, c):
        super().__init__(np.zeros(c.size), len(c))
        self.c = c

    def summarize(self, x):
        return x.reshape(self.c.shape).mean(axis=0)

    def update_summary(self, summary, i, change):
        summary += change / len(self.c)

    def read(self, x, summary, i):
        return (summary,)

    def apply(self, i, mean):
        return (self.c[i] + mean) / 2


class OperatorCase:
    tol = 1e-4

    def __init__(self, kind, seed):
        random = np.random.default_rng(seed)
        c = random.normal(size=(4, 2))
        if kind == "consensus":
            self.operator, self.optimum = Consensus(c), ((c + c.mean(axis=0)) / 2).ravel()
        else:
            P, c = random.normal(size=(8, 8)), c.ravel()
            P *= 0.5 / np.linalg.norm(P, 2)
            self.operator = FunctionOperator(lambda x, b: P[b] @ x + c[b], np.zeros(8), 4)
            self.optimum = np.linalg.solve(np.eye(8) - P, c)
        self.work = operator_work(self.operator)

    def check_answer(self, state):
        """With a modulus of 1/2, the relative error is at most 3 times the relative residual."""
        error = np.linalg.norm(state["x"] - self.optimum) / np.linalg.norm(self.optimum)
        check(error <= 3 * self.tol, f"the answer is {error:.1e} from the fixed point")


class RegressionCase:
    operator = None
    l1 = 0.05

    def __init__(self, method, loss, seed):
        self.loss, self.tol = loss, 1e-6 if method in ("rows", "columns") else 1e-2
        self.X, self.y = make_problem(loss, samples=150, features=6, seed=seed)
        plan = Plan(loss=loss, targets=[self.y], l1=[self.l1], l2=[0.0], method=method, blocks=3)
        with regression_work(self.X, plan, InlineCrew(), seed) as self.work:
            pass  # an inline crew's data is plain memory, which outlives the block

    def check_answer(self, state):
        (model,) = Fits.from_state(state).coefficients(0)
        gap = duality_gap(self.loss, self.X, self.y, model[:-1], model[-1], self.l1)
        check(gap <= self.tol * 1.001, f"the model's true gap is {gap:.1e}")


@cache
def make_case(subject, variant):
    if subject in ("affine", "consensus"):
        return OperatorCase(subject, variant)
    return RegressionCase(subject, ("lasso", "logistic")[variant % 2], variant)


class Audited(Simulator):
    """Checks every message that reaches the master against what the master then does."""

    def __init__(self, seed, network):
        super().__init__(seed, network)
        self.updates = {}  # (session, task): the stage, and the updates so far, at hand-out
        self.answered = set()
        self.fresh = Counter()  # by session: first, finite results of update tasks
        self.history = []  # every message to the master, for replays
        self.digest = hashlib.blake2b(digest_size=8)

    def _carry(self, node, packet, deliver):
        task = packet[0]
        if isinstance(task, m.Task) and task.operation == m.UPDATE:
            record = self.master.record
            self.updates[task.session, task.id] = record.stages, record.updates
        super()._carry(node, packet, deliver)

    def arrive(self, name, data):
        self.history.append((name, data))
        self.digest.update(b"%a %b %b" % (self.now, name, data))
        master = self.master
        if master is None:
            return
        message, arrays = wire.decode(data)
        record = master.record
        stage, updates, delays = record.stages, record.updates, dict(record.delays)
        key = (message.session, message.task) if isinstance(message, m.Result) else None
        usable = key in self.updates and key not in self.answered and key[0] == master.session
        usable = usable and np.isfinite(arrays[0]).all()
        self.answered.add(key)
        self.fresh[master.session] += usable
        master.receive(name, message, arrays, self.now)
        if record.updates != updates:
            check(usable, "a repeated, foreign or non-finite result was applied")
            check(self.updates[key][0] == stage, "a result of an earlier stage was applied")
            delay = updates - self.updates[key][1]
            check(record.delays[delay] > delays.get(delay, 0), "a delay was misreported")
            applied = record.updates - record.resumed_at
            check(applied <= self.fresh[master.session], "an update was applied twice")
        self._after_master()
        held = len(master.dispatch.pending) + len(master.dispatch.redo)
        check(held <= 4 * len(self.nodes) + 8, "the master's queues grow")


class Trial(Audited):
    """One seed. `landed` counts the faults that came before the run's end."""

    def __init__(self, seed):
        self.dice = dice = Random(f"faults/{seed}")
        chance = partial(dice.choice, (0.0, 0.02, 0.1))
        super().__init__(seed, Network(0.001, dice.choice((0, 0.002, 0.02)), chance(), chance()))
        self.think_seconds = dice.choice((0.0, 0.005, 0.03))
        self.subject, self.algorithm = dice.choice(SUBJECTS), dice.choice(ALGORITHMS)
        self.case = make_case(self.subject, dice.randrange(6))
        self.settings = Settings(
            algorithm=self.algorithm,
            max_delay=1 if self.algorithm == "arock" else None,
            seed=seed,
            tol=self.case.tol,
            worker_timeout=TIMEOUT,
            wait_seconds=DEADLINE,
        )
        self.landed = Counter()
        self.checkpoint = None
        self.spoil = False
        self.sessions = 0
        self.spools = ExitStack()

    def __str__(self):
        return f"{self.subject}, {self.algorithm}, {self.network}, faults {dict(self.landed)}"

    def play(self):
        """Run to the end, and raise `Violation` if a promise was broken."""
        with self.spools:
            self._start_master()
            for _ in range(self.dice.randint(1, 5)):
                self._join()
            self._save()
            for _ in range(self.dice.randint(3, 10)):
                self.at(self.dice.uniform(0, 1.5), partial(self._strike, self.dice.choice(FAULTS)))
            self.run(DEADLINE)
        check(self.master is not None and self.master.status is not None, "the run never ended")
        check(self.master.status == "converged", f"{self.master.status}: {self.master.error}")
        self.case.check_answer(self.master.state())
        return self

    def compute(self, node, task, packet):
        replies, seconds = super().compute(node, task, packet)
        message, arrays = replies[0] if replies else (None, ())
        if self.spoil and isinstance(message, m.Result) and arrays[0].size:
            self.spoil, replies = False, [(message, (arrays[0] * np.nan, *arrays[1:]))]
        return replies, seconds * (40 if self.dice.random() < 0.005 else 1)  # past the time-out

    def _strike(self, fault):
        node = self.dice.choice([node for node in self.nodes.values() if node.alive] or [None])
        until = self.now + self.dice.uniform(0, 3 * TIMEOUT)
        if fault == "join":
            self._join()
        elif fault == "restart" and self.master is not None:
            self.set_master(None)
            self.at(until, self._start_master)
        elif fault == "replay" and self.history:
            for packet in self.dice.choices(self.history, k=20):
                self.at(self.dice.uniform(self.now, until), partial(self.arrive, *packet))
        elif fault == "non-finite" and not self.landed[fault]:  # twice may rightly fail the run
            self.spoil = True
        elif fault == "death" and node is not None:
            node.alive = False
            if not any(other.alive for other in self.nodes.values()):
                self.at(until, self._join)
        elif fault == "partition" and node is not None:
            node.cut_off_until = until
        elif fault == "freeze" and node is not None:
            node.frozen_until = until
        else:
            return
        self.landed[fault] += 1

    def _join(self):
        storage = HeldStorage(self.case.work.data)
        if self.case.work.data is not None and self.dice.random() < 0.3:
            storage = FileStorage()  # sees no file, so it fetches the data
            self.spools.callback(lambda: storage.spool is None or os.close(storage.spool))
        worker = Worker(Builder(lambda: self.case.operator), storage, "node", len(self.nodes))
        self.add_worker(worker, speed=self.dice.choice((1.0, 1.0, 0.7, 0.2)))

    def _start_master(self):
        saved, self.sessions = self.checkpoint, self.sessions + 1
        run = Run(self.settings, restored=saved and saved.state)
        record = saved.record() if saved else Record()
        self.set_master(Master(self.case.work, run, record, self.sessions, self.now))
        for packet in self.history[:60]:  # their task numbers are those that this master will use
            self.at(self.now + self.dice.uniform(0, 0.3), partial(self.arrive, *packet))

    def _save(self):
        if self.master is not None and (state := self.master.state()) is not None:
            self.checkpoint = Checkpoint.of({}, {}, state, self.master.record)
        self.at(self.now + 0.2, self._save)
