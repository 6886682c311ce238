"""A stage without updates: one proximal Newton step, which the master takes itself.

Where it is cheap, every stage gets the exact Hessian. Otherwise a sampled one is kept from stage to
stage and from model to model, and corrected after each step by the BFGS formula. It is replaced
when the working set outgrows it, or when slow stages have cost as much as a new one would.
"""

import math

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.glm.inner.grouped import small_solver
from degas_zmq.glm.inner.quadratic import ActiveSet, exchange_outer
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.penalty import TINY, Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.hessian import (
    LEAST_DAMPING,
    exact_hessian,
    regularised,
    sampled_hessian,
    widest_hessian,
)
from degas_zmq.glm.staged.selection import violation
from degas_zmq.glm.vectors import Indices, inner

DAMPING = 1e-10  # of the diagonal, for copies of a column
PATIENCE = 4  # failed stages before the damping is suspected
SPARE_SHARE = 0.3  # of the working set: so many more columns come along for later stages,
LEAST_SPARE = 16  # and at least so many
SLOW = 0.05  # a stage that leaves more of its error shows the Hessian's age
COLUMNS_PER_STAGE = 100  # a Hessian costs about one more stage for each so many columns
SOUND = 4.0  # a step whose curvature is off by more than this factor is no small correction


class KeptHessian:
    """A Hessian on some columns, with the factor that the last step left."""

    def __init__(self, samples: Context, columns: Indices, hessian: Vector, damping: float) -> None:
        self.samples = samples
        self.columns = columns
        self.hessian = hessian
        self.damping = damping
        self.last_start: tuple[Vector, Vector] | None = None  # of a step, with its gradient
        self._penalty: Penalty | None = None  # that the solver was made for

    def step(self, start: Vector, gradient: Vector, penalty: Penalty) -> Vector:
        """`argmin gradientᵀd + ½ dᵀHd + penalty(z)` over `z = start + d`, of shape (columns,)."""
        made = self._penalty
        is_alike = made is not None and (made.groups is None) == (penalty.groups is None)
        if made is None or not (is_alike and np.array_equal(made.l2, penalty.l2)):
            matrix = regularised(self.hessian, penalty.l2, self.damping)
            self._solver = small_solver(matrix, penalty, start)
            self._penalty = penalty
        self.last_start = start, gradient
        return self._solver.step(start, -gradient - penalty.l2 * start, penalty.l1)[0]

    def learn(self, w: Vector, gradient: Vector) -> bool:
        """Make `H·move` equal the gradient's change since the last step's start, by BFGS.

        Returns False, and changes nothing, if H is too far off for that to be a small correction.
        """
        assert self.last_start is not None
        move = w - self.last_start[0]
        change = gradient - self.last_start[1]
        expected = np.einsum("ij,j", self.hessian, move)
        assumed = inner(move, expected)
        found = inner(move, change)
        if not 0 < assumed / SOUND < found < assumed * SOUND:
            return False
        added = change / math.sqrt(found)
        removed = expected / math.sqrt(assumed)
        exchange_outer(self.hessian, added, removed)
        if not (isinstance(self._solver, ActiveSet) and self._solver.exchange(added, removed)):
            self._penalty = None
        return True


class Newton:
    """The stepper. If it `keeps` its Hessian, that is sampled, and serves many stages."""

    name = "newton"

    def __init__(self, *, keeps: bool) -> None:
        self.keeps = keeps
        self.effort = 0
        self.kept: KeptHessian | None = None
        self.slow_stages = 0  # with the kept Hessian
        self.error = math.inf  # before the last stage of this model

    def begin_model(self) -> None:
        self.effort = 0
        self.error = math.inf

    def try_harder(self) -> None:
        self.effort += 1

    def widen(self, problem: Problem, at: Point, columns: Indices) -> Indices:
        """The kept Hessian's columns if they will do, or else `columns` and some spares."""
        if not self.keeps:
            return columns
        penalty = problem.penalty
        pull = penalty.pull(at.gradient)
        if self.kept is not None and self._is_useful(self.kept, problem, at):
            needed = columns[((at.w != 0) | (pull > penalty.l1))[columns]]
            if np.isin(needed, self.kept.columns, assume_unique=True).all():
                return self.kept.columns
        self.kept = None
        spare = max(int(SPARE_SHARE * len(columns)), LEAST_SPARE)
        if penalty.groups is not None or len(columns) + spare > widest_hessian(problem):
            return columns
        others = np.setdiff1d(np.flatnonzero(problem.features.usable), columns, assume_unique=True)
        nearness = pull[others] / np.maximum(penalty.l1[others], TINY)
        return np.union1d(columns, others[np.argsort(-nearness)[:spare]])

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        start, gradient = at.w[columns], at.gradient[columns]
        kept = self.kept
        if kept is None or not self._serves(kept, problem, at, columns):
            kept = self.kept = yield from self._measure(problem, at, columns)
        return kept.step(start, gradient, problem.penalty[columns])

    def _is_useful(self, kept: KeptHessian, problem: Problem, at: Point) -> bool:
        """Whether keeping it is still cheaper than a new one. Counts the last stage if slow."""
        if kept.samples is not problem.samples:
            return False
        if problem.loss.quadratic:
            return True
        error = violation(problem, at, kept.columns)
        self.slow_stages += error > SLOW * self.error
        self.error = error
        return self.slow_stages <= len(kept.columns) // COLUMNS_PER_STAGE

    def _serves(self, kept: KeptHessian, problem: Problem, at: Point, columns: Indices) -> bool:
        """Whether it fits this stage, once it has learnt from the last step."""
        if kept.samples is not problem.samples or not np.array_equal(columns, kept.columns):
            return False
        if problem.loss.quadratic:
            return not self._is_stuck(problem)
        is_easy = self.keeps and not (self.effort or problem.unpenalised)
        return is_easy and kept.learn(at.w[columns], at.gradient[columns])

    def _is_stuck(self, problem: Problem) -> bool:
        return problem.unpenalised and self.effort >= PATIENCE

    def _measure(self, problem: Problem, at: Point, columns: Indices) -> Steps[KeptHessian]:
        if self.keeps and not (problem.loss.quadratic or problem.unpenalised):
            hessian = (yield from sampled_hessian(problem, at, columns, 1 + self.effort)).matrix
        else:
            hessian = yield from exact_hessian(problem, at, columns)
        self.slow_stages = 0
        damping = LEAST_DAMPING if self._is_stuck(problem) else DAMPING
        return KeptHessian(problem.samples, columns, hessian, damping)
