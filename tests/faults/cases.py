"""The problems that the fault schedules solve, each with an oracle that shares no code with it."""

from functools import cache, partial

import numpy as np

from degas_zmq.api.work import Builder, operator_work
from degas_zmq.engine.master import Work
from degas_zmq.engine.operator import FunctionOperator, Operator
from tests.engine import sharded

OPERATORS = ("affine", "consensus")
TOYS = ("turns", "draws", "gather")
SUBJECTS = (*OPERATORS, *TOYS)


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


@cache
def make_case(subject, variant):
    return (OperatorCase if subject in OPERATORS else ToyCase)(subject, variant)
