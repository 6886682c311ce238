"""The stage that takes over from any other that has stopped making progress.

It is a proximal Newton step with the exact Hessian of all the rows, so neither a sample, nor the
blocks, nor the conditioning can hold it back. That step is damped, and so it crawls where columns
are nearly copies. Once it has failed, a second step without damping therefore follows it.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.inverse import accurate_inverse
from degas_zmq.glm.objective.moves import CurvedProducts, Move
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.hessian import exact_hessian
from degas_zmq.glm.staged.newton import DAMPING, KeptHessian
from degas_zmq.glm.vectors import Indices


class Rescue:
    """The stepper, for one model."""

    name = "newton"

    def __init__(self) -> None:
        self.has_failed = False

    def try_harder(self) -> None:
        self.has_failed = True

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        start, gradient, penalty = at.w[columns], at.gradient[columns], problem.penalty[columns]
        hessian = yield from exact_hessian(problem, at, columns)
        z = KeptHessian(problem.samples, columns, hessian, DAMPING).step(start, gradient, penalty)
        if not self.has_failed:
            return z
        box = penalty.limits
        is_alone = penalty.group_sums(np.ones(len(z))) == 1
        smooth = is_alone & ((z != 0) | (penalty.l1 == 0)) & (box.lower < z) & (z < box.upper)
        move = Move(columns, problem.features.scaling[columns], np.empty(0))
        task = CurvedProducts(model=at.model, earlier=[], move=move, caution=problem.caution)
        inverse = yield from accurate_inverse(problem, task, hessian, smooth, np.diag(penalty.l2))
        error = gradient + hessian @ (z - start) + penalty.slope(z)
        return _up_to_a_kink(penalty, z, -inverse.times(error))


def _up_to_a_kink(penalty: Penalty, z: Vector, step: Vector) -> Vector:
    """Return `z + step`, or the first point on the way where the penalty stops being smooth."""
    box = penalty.limits
    ends = np.where(step > 0, box.upper, box.lower)
    ends[(penalty.l1 > 0) & (z * step < 0)] = 0.0
    shares = np.divide(ends - z, step, out=np.full(len(z), np.inf), where=step != 0)
    share = shares.min(initial=1.0)
    return np.where(shares <= share, ends, z + share * step)
