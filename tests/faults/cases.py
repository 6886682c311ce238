"""The problems that the fault schedules solve, each with an oracle that shares no code with it."""

from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from degas_zmq.data.catalog import open_source
from degas_zmq.data.options import ReadOptions
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.operator import FunctionOperator, Operator
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.work import Builder, operator_work
from tests.engine import sharded
from tests.families.oracle import Case
from tests.glm.plans import Table, plan_program
from tests.support import duality_gap, make_problem

OPERATORS = ("affine", "consensus")
TOYS = ("turns", "draws", "gather")
METHODS = ("rows", "columns", "rows", "columns", "bcd", "admm")
SUBJECTS = (*OPERATORS, *TOYS, *METHODS)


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
    sizes = None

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
        self.work, self.build = operator_work(self.operator), Builder(lambda: self.operator)

    def check_answer(self, state):
        """With a modulus of 1/2, the relative error is at most 3 times the relative residual."""
        error = np.linalg.norm(state["x"] - self.optimum) / np.linalg.norm(self.optimum)
        check(error <= 3 * self.tol, f"the answer is {error:.1e} from the fixed point")


class ToyCase:
    """From one small shard to thirteen of very unequal size."""

    tol = 1e-3
    chunk_bytes = 12  # a third of a shard
    needs_room = False
    build = sharded.Handler
    convert = staticmethod(sharded.convert)

    def __init__(self, kind, variant):
        shards = (1, 3, 5, 8, 8, 13)[variant]
        sizes = np.random.default_rng(variant).integers(1, 4 * sharded.SHARD_BYTES, shards)
        self.sizes = (sizes if variant > 1 else sizes // 1_000).tolist()
        self.gathers = kind == "gather"
        program = partial(sharded.method, in_turn=kind != "draws", gathers=self.gathers)
        self.work = Work(sharded.JOB, program)

    def check_answer(self, state):
        error = np.linalg.norm(state["x"] - sharded.optimum(len(self.sizes)))
        check(error <= 2 * self.tol, f"the answer is {error:.1e} from the fixed point")


class RegressionCase:
    """One small shard, or parts of unequal length whose shards claim to be large."""

    l1 = 0.05
    chunk_bytes = 3_000
    build = Builder()

    def __init__(self, method, variant):
        self.loss = ("lasso", "logistic")[variant % 2]
        self.tol = 1e-6 if method in ("rows", "columns") else 1e-2
        self.gathers = method == "columns"
        self.needs_room = method == "bcd"  # it rightly refuses to start without
        self.X, self.y = make_problem(self.loss, samples=150, features=6, seed=variant)
        with TemporaryDirectory() as folder:
            self.catalog = self._catalog(Path(folder), parts=(1, 1, 3, 3, 5, 5)[variant])
            self.shards = [self._converted(shard) for shard in range(len(self.catalog.sizes))]
        self.sizes = [size * (40_000 if variant > 1 else 1) for size in self.catalog.sizes]
        self.plan = Plan(loss=self.loss, l1=[self.l1], l2=[0.0], method=method, blocks=3)
        self.work = Work(Job("regression"), self._program)

    def convert(self, shard):
        return self.shards[shard]

    def check_answer(self, state):
        (model,) = Fits.from_state(state).coefficients(0)
        gap = duality_gap(self.loss, self.X, self.y, model[:-1], model[-1], self.l1)
        if gap > self.tol * 1.001:  # that is a bound, and the run may have proved a closer one
            case = Case(self.loss, self.X, self.y, self.l1)
            gap = (case.objective(model[:-1], model[-1]) - case.optimum()) / case.null()
        check(gap <= self.tol * 1.001, f"the model's true gap is {gap:.1e}")

    def _program(self, run):
        return plan_program(self.catalog, self.plan, 10**9)(run)

    def _catalog(self, folder, parts):
        if parts == 1:
            return Table(self.X, self.y[None]).catalog(0)
        table = np.column_stack([self.X, self.y])
        ends = len(table) * np.arange(1, parts) ** 2 // parts**2 + 5
        for number, rows in enumerate(np.split(table, ends)):
            header = "a,b,c,d,e,f,y"
            np.savetxt(folder / f"{number}.csv", rows, delimiter=",", header=header, comments="")
        return open_source(ReadOptions(data=str(folder), target="y"), 0)

    def _converted(self, shard):
        buffers = []

        def allocate(size):
            room = np.zeros(size + 64, np.uint8)
            buffers.append(room[-room.ctypes.data % 64 :][:size])
            return buffers[-1]

        return buffers, self.catalog.convert(shard, allocate)


@cache
def make_case(subject, variant):
    if subject in METHODS:
        return RegressionCase(subject, variant)
    return (OperatorCase if subject in OPERATORS else ToyCase)(subject, variant)
