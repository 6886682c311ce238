"""When a `rows` stage ends: early while its working set is provisional, else at the tolerance.

A block's latest move is its share of the fixed-point residual, in the units of the gradient. So
the master can follow a stage's error without a sweep.
"""

import math

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.selection import least_subgradient, violation
from degas_zmq.glm.vectors import Indices, inner

EPOCHS = 3  # usually; twice as many for each step of effort
LONGEST = 4  # times that, for a stage that may be the last
INTERIM = 16.0  # the reduction of the error that is enough for any other
LEAST_REDUCTION = 4.0  # a stage that does not halve its error counts as failed
LEAST_TOL = 1e-16  # stands in for a tolerance of 0
STALLED = 0.6  # an epoch that leaves this share of the error: a new Hessian will do better


class StopRule:
    """Follows the moves of `blocks` blocks, each `step` times its residual, until `done`.

    `least`, `usual` and `most` count updates. The stage may end on reaching its goal after `least`,
    on stalling after `usual`, and it ends in any case after `most`.
    """

    def __init__(
        self,
        problem: Problem,
        at: Point,
        columns: Indices,
        *,
        blocks: int,
        step: float,
        tol: float,
        effort: int,
    ) -> None:
        self.usual = EPOCHS * 2**effort * blocks
        self.least = self.usual if effort else blocks
        self.most = self.usual if is_provisional(problem, at, columns) else self.usual * LONGEST
        self.goal = violation(problem, at, columns) / wanted_reduction(problem, at, columns, tol)
        # On random problems the error is seldom above the norm of the moves, times √blocks / 2.
        self.units = math.sqrt(blocks) / (2 * step) / problem.features.norms[columns]
        self.squares = np.full(blocks, math.inf)
        self.earlier = math.inf  # the error an epoch ago
        self.updates = 0
        self.done = False

    def note(self, block: int, move: Vector) -> None:
        """Take in an update that changed a block by `move`, of shape (columns,)."""
        scaled = move * self.units
        self.squares[block] = inner(scaled, scaled)
        self.updates += 1
        error = math.sqrt(self.squares.sum())
        self.done |= error <= self.goal and self.updates >= self.least
        if self.updates % len(self.squares) == 0:
            self.done |= error > STALLED * self.earlier and self.updates >= self.usual
            self.earlier = error


def wanted_reduction(problem: Problem, at: Point, columns: Indices, tol: float) -> float:
    """The factor by which a stage on `columns` should lower the error."""
    if is_provisional(problem, at, columns):
        return INTERIM
    return max(_reduction_to_finish(problem, at, columns, max(tol, LEAST_TOL)), LEAST_REDUCTION)


def is_provisional(problem: Problem, at: Point, columns: Indices) -> bool:
    """Whether violators are left out, or are so many that their arrival will make others."""
    penalty, usable = problem.penalty, problem.features.usable
    if len(columns) >= np.count_nonzero(usable):
        return False
    violators = usable & ~penalty.whole_groups(at.w != 0) & (penalty.pull(at.gradient) > penalty.l1)
    return bool(violators.sum() > min(violators[columns].sum(), len(at.model.columns)))


def _reduction_to_finish(problem: Problem, at: Point, columns: Indices, tol: float) -> float:
    """The factor by which the error must fall for the gap to meet `tol`.

    The gap falls as the error does. With an L2 penalty, `Σ error² / (2·l2)` bounds it too.
    """
    reduction = at.gap / tol
    l2 = problem.penalty.l2[columns]
    if (curved := l2 > 0).any():
        bound = np.sum(least_subgradient(problem, at, columns)[curved] ** 2 / (2 * l2[curved]))
        reduction = min(reduction, math.sqrt(bound / problem.null.objective / tol))
    return reduction
