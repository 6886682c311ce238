"""Operators for the fault schedules. Each notes what it is given, for the auditor to look at.

All are T(x) = a·x[order] + b·mean(x) + c with a + b = 1/2, so each is a contraction by a half.
"""

from functools import cache

import numpy as np

from degas_zmq.engine.operator import Certified, Operator, ShardedOperator
from degas_zmq.engine.rules import Rule
from tests.faults.cases import check

# The lengths of the blocks, by the way in which x then reaches a worker. The engine's thresholds
# are the real ones. A short block among long ones always travels in the message.
LAYOUTS = {
    "whole": (2, 1, 3, 2),
    "mirrored": (300, 1, 250, 199, 200, 150),
    "slots": (2_100, 2_048, 7, 2_600),
    "overlays": (8_300, 8_192, 5, 8_704, 8_200),
}
WEIGHTS = {"x": (0.5, 0.0), "summary": (0.0, 0.5), "both": (0.3, 0.2)}  # a and b, by what is read
HABITS = ("reads", "writes", "keeps")  # what an operator does with its arguments


class Problem:
    tol = 1e-3

    def __init__(self, layout, reads):
        self.lengths, self.reads = LAYOUTS[layout], reads
        self.a, self.b = WEIGHTS[reads]
        random = np.random.default_rng(0)
        self.order = random.permutation(sum(self.lengths))
        self.c = random.normal(1.0, size=self.order.size)
        self.optimum = self.c
        for _ in range(60):
            self.optimum = self.image(self.optimum)

    def image(self, x):
        return self.a * x[self.order] + self.b * x.mean() + self.c

    def residual(self, x):
        """Return ‖T(x) − x‖, relative to that at the start, which is 0."""
        return np.sqrt(np.sum((self.image(x) - x) ** 2) / np.sum(self.c**2))

    def check_answer(self, state):
        """With a modulus of 1/2, the relative error is at most 3 times the relative residual."""
        error = np.sqrt(np.sum((state["x"] - self.optimum) ** 2) / np.sum(self.optimum**2))
        check(error <= 3 * self.tol, f"the answer is {error:.1e} from the fixed point")


class Watched(Operator):
    """It reads x through the default `read`, so the master need not look at x for a task."""

    def __init__(self, problem, habit="reads", shift=0.0):
        super().__init__(np.zeros(problem.c.size), problem.lengths)
        self.problem, self.habit, self.shift = problem, habit, shift
        self.calls = []  # copies of the inputs by name, and the value
        self.kept = []  # the arguments of the last call, each with a copy
        self.has_lost_what_it_kept = False
        self.loaded = set()
        self.spoils = False

    def apply(self, i, *inputs):
        return self.evaluate(i, self.constant(i), inputs)

    def constant(self, i):
        return self.problem.c[self.blocks[i]] + self.shift

    def evaluate(self, i, value, inputs):
        problem = self.problem
        names = ("x", "summary") if problem.reads == "both" else (problem.reads,)
        seen = {name: array.copy() for name, array in zip(names, inputs, strict=True)}
        if "x" in seen:
            value = value + problem.a * seen["x"][problem.order[self.blocks[i]]]
        if "summary" in seen:
            value = value + problem.b * seen["summary"]
        self.calls.append((seen, value))
        self.has_lost_what_it_kept |= not all(np.array_equal(*pair) for pair in self.kept)
        if self.habit == "writes":
            np.add.at(inputs[0], slice(None, None, 700), 1.0)
        elif self.habit == "keeps":
            self.kept = list(zip(inputs, seen.values(), strict=True))
        return value * np.nan if self.spoils else value


class Summarized(Watched):
    def summarize(self, x):
        return np.array([x.mean()])

    def update_summary(self, summary, i, change):
        summary += change.sum() / self.x0.size

    def read(self, x, summary, i):
        return (x, summary) if self.problem.reads == "both" else (summary,)


class Sharded(Watched, ShardedOperator):
    def load(self, i):
        self.loaded.add(i)
        return self.constant(i)

    def apply(self, i, shard, *inputs):
        return self.evaluate(i, shard, inputs)


class Judged(Watched, Certified):
    """Its gap is the relative residual. It must read x."""

    def measure(self, i, *arguments):
        value = self.apply(i, *arguments)
        seen, _ = self.calls[-1]
        return [np.sum((value - seen["x"][self.blocks[i]]) ** 2)]

    def judge(self, x, total):
        return {"gap": np.sqrt(total[0] / np.sum(self.problem.c**2))}


class Damped(Rule):
    """It uses all its arguments, so that a wrong one changes the iterate."""

    def update(self, current, stale, computed, delay):
        return computed + (current - stale) / (8 + delay)


make_problem = cache(Problem)


@cache
def operator_class(reads, is_sharded, is_certified):
    wanted = {Judged: is_certified, Sharded: is_sharded, Summarized: reads != "x", Watched: True}
    return type("Composed", tuple(base for base, is_wanted in wanted.items() if is_wanted), {})
