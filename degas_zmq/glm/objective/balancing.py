"""Finds a dual point for coordinates that have no penalty, or next to none.

Scaling cannot bring their part of the gradient into the L1 ball. So the slopes θ are moved to
`θ + h·(A step)` by a Newton step in those coordinates, which cancels it. A step that cannot be
trusted gives an infinite gap. This module runs on the master; moves.py has its sweeps.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.design import INTERCEPT_CENTRE, Scaling
from degas_zmq.glm.objective.dual import penalty_gaps
from degas_zmq.glm.objective.evaluation import Evaluation
from degas_zmq.glm.objective.features import REMOTE
from degas_zmq.glm.objective.inverse import TINY, accurate_inverse
from degas_zmq.glm.objective.moves import (
    CurvedMoments,
    CurvedProducts,
    FreeHessian,
    Move,
    MovedProduct,
    MovedSlack,
)
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.vectors import Indices, Mask, inner

MAX_FREE = 3_000  # unpenalised features beside penalised ones: each certificate is cubic in them
NEAR = 1e-6  # faint coordinates get their Newton step once their error is below this share
ATTEMPTS = 3  # at a Newton step, each without the samples that the last one spent
DAMPING = 2e-15  # of a Gram matrix's diagonal, for copies of a column; more hides near copies
LEFT = 1e-9  # of a column's terms: what a Newton step may leave of its gradient
ROUNDING = 1e-15  # of a column's size times that of the slopes: their product's own error
CLEAN = 1e-12  # as LEFT, for a step with the damped matrix; more may be the trace of a near copy


class Attempt(Struct, frozen=True):
    """One Newton step, and what a sweep found out about the slopes that it moves."""

    move: Move
    product: Vector  # of the design with the moved slopes
    sound: bool  # whether what it leaves is rounding, beside the samples that still count
    spent: float  # the number of slopes of which it takes too much
    cost: float  # their part of the mean `|θ|`


def newton_gap(problem: Problem, at: Evaluation, gradient: Vector, solved: Mask) -> Steps[float]:
    """The gap from the slopes after a Newton step in the coordinates `solved`.

    With no penalty it is about half the squared Newton decrement; unlike that, it is a bound. It
    is infinite if the step cannot be trusted. Beside a penalty, a free column may all but separate
    some samples; a slope of zero for those costs only their loss.
    """
    columns = np.flatnonzero(solved)
    if len(columns) > MAX_FREE:
        raise InputError(
            f"over {MAX_FREE:,} features have a penalty factor of 0, too many to certify; "
            "give them a small factor instead"
        )
    earlier: list[Move] = []
    while True:
        attempt = yield from _attempt(problem, at, gradient, columns, earlier)
        if not attempt.spent:
            break
        earlier.append(attempt.move)
        too_dear = problem.unpenalised or attempt.cost > NEAR * problem.null.objective
        if too_dear or len(earlier) == ATTEMPTS:
            return np.inf
    if not attempt.sound:
        return np.inf
    gaps = penalty_gaps(
        problem.penalty, at.model, attempt.product * problem.features.usable, solved
    )
    task = MovedSlack(model=at.model, earlier=earlier, move=attempt.move, scales=list(gaps))
    (slacks,) = yield from problem.total(task, len(gaps))
    conjugate = inner(problem.penalty.l2[solved], at.w[solved] ** 2) / 2
    return float((slacks + list(gaps.values())).min()) + conjugate


def gain_of_one(problem: Problem, at: Evaluation, gradient: Vector) -> Steps[float]:
    """Return the largest squared Newton decrement `g_j² / H_jj` of a single free coordinate.

    It stands in for `newton_gap` where the Hessian is too large. It is infinite if the steps, taken
    together, remove too much of some sample's slope.
    """
    columns = np.flatnonzero(problem.free & ~problem.penalty.held(at.w, gradient))
    move = Move(columns, problem.features.scaling[columns], np.empty(0))
    moments = CurvedMoments(model=at.model, earlier=[], move=move)
    (_, diagonal), _ = yield from problem.total(moments, 2 * len(columns), 1)
    step = -gradient[columns] / np.maximum(diagonal, TINY)
    task = MovedProduct(model=at.model, earlier=[], move=replace(move, step=step))
    _, _, (_, _, spent, _) = yield from problem.total(task, problem.width, 2 * len(columns), 4)
    return np.inf if spent else float((-step * gradient[columns]).max(initial=0.0))


def _attempt(
    problem: Problem, at: Evaluation, gradient: Vector, columns: Indices, earlier: list[Move]
) -> Steps[Attempt]:
    """Find the step in `columns` that solves `H step = −(Aᵀθ + the penalty's slope)`.

    A coordinate held at its bound needs only the right sign; those that lack it join the step.
    A damped solve is tried first, since the accurate one costs ten times as much.
    """
    size = len(columns)
    move = Move(columns, problem.features.scaling[columns], np.empty(0))
    if problem.features.intercept and not (problem.loss.quadratic or problem.loss.joint):
        move = yield from _recentred(problem, at, move, earlier)
    sparse = problem.features.is_sparse(columns)
    task = FreeHessian(model=at.model, earlier=earlier, move=move, sparse=sparse)
    hessian, error = yield from problem.total(task, size**2, size)
    penalty = problem.penalty[columns]
    w = at.w[columns]
    slope = penalty.slope(w)
    chosen = ~penalty.held(w, gradient[columns] + slope)
    is_damped = True
    while True:
        if is_damped:
            step = np.zeros(size)
            step[chosen] = -_solve_damped(hessian[np.ix_(chosen, chosen)], (error + slope)[chosen])
        else:
            products = CurvedProducts(model=at.model, earlier=earlier, move=move)
            inverse = yield from accurate_inverse(problem, products, hessian, chosen)
            step = -inverse.times(error + slope)
        moved = MovedProduct(model=at.model, earlier=earlier, move=replace(move, step=step))
        product, (own, squares), sums = yield from problem.total(moved, problem.width, 2 * size, 4)
        left = own + slope
        slopes, curvatures, spent, cost = sums.tolist()
        with np.errstate(over="ignore", invalid="ignore"):  # after a wild step
            errors, terms = (left**2 * curvatures)[chosen], (squares * slopes)[chosen]
        if not problem.loss.levels_off:  # a level of Huber's outliers has slopes, but no curvature
            rounding = ROUNDING * slopes**0.5 * problem.features.norms[columns]
            errors[(np.abs(left) <= rounding)[chosen]] = 0.0
        wrong = ~chosen & (left != 0) & ~penalty.held(w, left)
        if is_damped and not (errors <= CLEAN**2 * terms).all():
            is_damped = False
        elif wrong.any():
            chosen |= wrong
        else:
            sound = bool((errors <= LEFT**2 * terms).all())
            return Attempt(moved.move, product, sound, spent, cost)


def _recentred(problem: Problem, at: Evaluation, move: Move, earlier: list[Move]) -> Steps[Move]:
    """Return `move` with its columns centred on their means under the weights h.

    The last column is the intercept's, which is not centred.
    """
    size = len(move.columns)
    stored = replace(move, scaling=Scaling.identity(size))
    task = CurvedMoments(model=at.model, earlier=earlier, move=stored)
    moments, (mass,) = yield from problem.total(task, 2 * size, 1)
    centre, square = moments / max(mass, TINY)
    remote = centre**2 > REMOTE**2 * np.maximum(square - centre**2, 0.0)
    centre[-1] = INTERCEPT_CENTRE
    remote[-1] = False
    return replace(move, scaling=Scaling(centre, move.scaling.scale, remote))


def _solve_damped(hessian: Vector, right: Vector) -> Vector:
    """Return `hessian⁻¹ right`, for shapes (k, k) and (k,), damped at a unit diagonal.

    Rounding can cancel the damping. The answer is then 0, which leaves all of the error.
    """
    norms = np.sqrt(np.maximum(hessian.diagonal(), TINY))
    scaled = hessian / np.outer(norms, norms) + DAMPING * np.eye(len(right))
    try:
        return np.asarray(np.linalg.solve(scaled, right / norms) / norms)
    except np.linalg.LinAlgError:
        return np.zeros(len(right))
