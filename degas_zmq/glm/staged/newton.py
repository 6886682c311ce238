"""A stage without updates: one proximal Newton step with the exact Hessian.

It suits a single process, and least squares along a path, where one Gram matrix serves every
penalty.
"""

from typing import Any, ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.glm.inner.quadratic import Quadratic
from degas_zmq.glm.matrix.shares import Share
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.hessian import LEAST_DAMPING, exact_hessian, regularised, widest_hessian
from degas_zmq.glm.tasks import NO_ROWS, Host, Setup, Task, sweep
from degas_zmq.glm.vectors import Indices

DAMPING = 1e-10
PATIENCE = 4  # failed stages before the damping is suspected
WHOLE_GRAM_WIDTH = 1_500  # a path takes the Gram matrix of all columns up to this many


class NewtonSetup(Setup):
    kind: ClassVar[str] = "newton"
    hessian: Vector
    damping: float

    def build(self, parent: Any) -> "NewtonStage":
        return NewtonStage(self)


class NewtonStage(Host):
    """The factor is kept while the L2 term stays the same."""

    def __init__(self, setup: NewtonSetup) -> None:
        self.setup = setup
        self.l2: Vector | None = None
        self.quadratic: Quadratic | None = None

    def for_penalty(self, penalty: Penalty, start: Vector) -> Quadratic:
        if self.quadratic is None or self.l2 is None or (self.l2 != penalty.l2).any():
            H = regularised(self.setup.hessian, penalty.l2, self.setup.damping)
            self.quadratic = Quadratic(H, penalty.bounded, penalty.l1, start)
            self.l2 = penalty.l2
        return self.quadratic


class Step(Task):
    """The minimiser of the quadratic model at `start`, with the penalty."""

    operation: ClassVar[str] = "newton"
    start: Vector
    gradient: Vector
    penalty: Penalty

    def run(self, host: NewtonStage, share: Share) -> Arrays:
        quadratic = host.for_penalty(self.penalty, self.start)
        pull = -self.gradient - self.penalty.l2 * self.start
        return quadratic.step(self.start, pull, self.penalty.l1)[:1]


class Newton:
    name = "newton"

    def __init__(self, *, path: bool = False) -> None:
        self.path = path
        self.effort = 0
        self.context: Context | None = None
        self.columns: Indices = np.empty(0, np.int64)

    def try_harder(self) -> None:
        """The step is exact but for its damping."""
        self.effort += 1

    def widen(self, problem: Problem, columns: Indices) -> Indices:
        """The working set to use in place of `columns`, if more come at no cost."""
        usable = problem.features.usable
        most = min(WHOLE_GRAM_WIDTH, problem.division.rows, widest_hessian(problem))
        if self.path and problem.loss.quadratic and np.count_nonzero(usable) <= most:
            return np.flatnonzero(usable)
        return columns

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        stuck = problem.unpenalised and self.effort >= PATIENCE
        if self.context is None or stuck or not self._still_holds(self.context, problem, columns):
            hessian = yield from exact_hessian(problem, at, columns)
            setup = NewtonSetup(hessian=hessian, damping=LEAST_DAMPING if stuck else DAMPING)
            self.context = setup.context(problem.samples)
            self.columns = columns
        task = Step(
            start=at.w[columns], gradient=at.gradient[columns], penalty=problem.penalty[columns]
        )
        [(proposal,)] = yield from sweep(self.context, task, [NO_ROWS], (len(columns),))
        return np.asarray(proposal)

    def _still_holds(self, context: Context, problem: Problem, columns: Indices) -> bool:
        same = context.parent is problem.samples and np.array_equal(columns, self.columns)
        return same and problem.loss.quadratic
