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
from degas_zmq.glm.vectors import Indices, inner

HALVINGS = 30  # of the second step, before it is given up
ROUNDING = 1e-14  # of the penalty's value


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
        is_off_kink = penalty.whole_groups(z != 0) | (penalty.l1 == 0)
        smooth = is_off_kink & (box.lower < z) & (z < box.upper)
        move = Move(columns, problem.features.scaling[columns], np.empty(0))
        task = CurvedProducts(model=at.model, earlier=[], move=move, caution=problem.caution)
        bend = _curvature(penalty, z)
        inverse = yield from accurate_inverse(problem, task, hessian, smooth, bend)
        gradient = gradient + hessian @ (z - start)
        error = gradient + penalty.slope(z)
        step = -inverse.times(error)
        # The losses' curvature along the step, in a form that the Hessian's rounding cannot spoil.
        curvature = max(-inner(error, step) - inner(step, bend @ step), 0.0)
        share, end = _up_to_a_kink(penalty, z, step)
        for _ in range(HALVINGS):  # a group's norm is no parabola, so the step may be too long
            change = share * inner(gradient, step) + share**2 * curvature / 2
            if change + penalty.value(end) <= penalty.value(z) * (1 + ROUNDING):
                return end
            share /= 2
            end = z + share * step
        return z


def _curvature(penalty: Penalty, z: Vector) -> Vector:
    """Return the penalty's Hessian at z. A group's norm bends only across its own direction."""
    curvature = np.diag(penalty.l2)
    if (groups := penalty.groups) is not None:
        signs, norms = penalty.signs(z), penalty.norms(z)
        across = np.eye(len(z)) - np.outer(signs, signs) * (groups[:, None] == groups)
        curvature += across * np.divide(penalty.l1, norms, out=np.zeros(len(z)), where=norms > 0)
    return curvature


def _up_to_a_kink(penalty: Penalty, z: Vector, step: Vector) -> tuple[float, Vector]:
    """Return the share of `step`, at most 1, before a bound or a kink; and the point there."""
    box = penalty.limits
    ends = np.where(step > 0, box.upper, box.lower)
    is_alone = penalty.group_sums(np.ones(len(z))) == 1
    ends[is_alone & (penalty.l1 > 0) & (z * step < 0)] = 0.0
    shares = np.divide(ends - z, step, out=np.full(len(z), np.inf), where=step != 0)
    share = float(shares.min(initial=1.0))
    return share, np.where(shares <= share, ends, z + share * step)
