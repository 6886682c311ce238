"""The duality gap of a model, in float64, from one sweep.

The gap is summed from Fenchel–Young terms, which are never negative, so that it does not drown in
the rounding of two large objectives. docs/methods.md has the dual points.
"""

from functools import partial

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run, Steps, Sweep
from degas_zmq.errors import InputError
from degas_zmq.glm.design import Indices, inner
from degas_zmq.glm.losses import Slack
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.samples import Samples
from degas_zmq.glm.sharing import spans, useful_workers

MAX_FREE = 3_000  # unpenalised features beside penalised ones: each certificate is cubic in them


class Evaluation(Struct, frozen=True):
    """What a sweep finds at `w`. It does not depend on the penalty."""

    w: Vector
    support: Indices
    u: Vector  # the predictions
    loss: float
    parts: Vector  # the loss's gradient, a row per group of samples


class Point(Evaluation, frozen=True):
    """An evaluation with its certificate."""

    gradient: Vector
    objective: float
    gap: float
    criterion: str  # "gap", or "gradient" where there is no penalty


def certify(problem: Problem, w: Vector, run: Run) -> Steps[Point]:
    """Evaluate `w` and judge it."""
    evaluation = yield from evaluate(problem.samples, w, run)
    return (yield from judge(problem, evaluation, run))


def evaluate(samples: Samples, w: Vector, run: Run) -> Steps[Evaluation]:
    """Tall data is shared out by rows and wide data by columns, which keeps the results small."""
    design, support = samples.design, np.flatnonzero(w != 0)
    groups = len(samples.loss.groups(samples.y[:1])) if samples.intercept else 1
    count, wide = useful_workers(design.store, run), design.width > design.samples
    rows, columns = (
        spans(design.samples, 1 if wide else count),
        spans(design.width, count if wide else 1),
    )
    tiles = [(down, across) for down in rows for across in columns]
    sizes = [(int(b - a), groups * int(d - c), 1) for (a, b), (c, d) in tiles]
    pieces = [(support, w[support], *tile) for tile in tiles]
    results = yield Sweep(samples.context, "gradient", list(pieces), list(sizes))
    u, parts, losses = zip(*results, strict=True)
    if wide:
        return Evaluation(w, support, u[0], float(losses[0][0]), np.hstack(parts))
    return Evaluation(
        w, support, np.concatenate(u), float(np.sum(losses)), sum(parts[1:], parts[0])
    )


def judge(problem: Problem, at: Evaluation, run: Run) -> Steps[Point]:
    """Only unpenalised features, beside penalised ones, cost a further sweep."""
    samples, usable = problem.samples, problem.features.usable
    gradient = sum(at.parts[1:], at.parts[0]) * usable
    objective = at.loss + problem.penalty[at.support].value(at.w[at.support])
    point = partial(Point, at.w, at.support, at.u, at.loss, at.parts, gradient, objective)
    if problem.unpenalised:
        return point(_gradient_size(problem, at, gradient), "gradient")
    loss, y, weights = samples.loss, samples.y, samples.weights
    if problem.free[:-1].any():
        theta = _made_orthogonal(problem, at.w, gradient, *loss.derivatives(at.u, y))
        product = (yield from _product(samples, weights * theta, run)) * usable
        slack: Slack = lambda s: loss.slack(at.u, y, weights, s * theta, at.loss)  # noqa: E731
    else:
        totals = at.parts[:, -1] if samples.intercept else None
        factors, slack = loss.own_dual(at.u, y, weights, at.loss, totals)
        product = np.einsum("g,gj", factors, at.parts) * usable
        product[-1] = 0.0
    # Zero is always a dual point, so the gap is at most the objective.
    gap = min(objective, abs(_gap(problem, at, slack, product)))
    return point(gap / problem.null_objective if problem.null_objective else float(gap > 0), "gap")


def _gap(problem: Problem, at: Evaluation, slack: Slack, product: Vector) -> float:
    """The better of two dual points: given L2, θ as it is, and θ scaled into the L1 ball.

    `product` is the design's product with θ.
    """
    penalty, w = problem.penalty, at.w[at.support]
    pull = penalty.pull(product)
    over = np.flatnonzero(pull > penalty.l1)
    over = over[~problem.free[over]]  # there θ is orthogonal to the column, but for rounding
    l1, l2, pull = penalty.l1[over], penalty.l2[over], pull[over]
    value, slope = penalty[at.support].value(w), inner(product[at.support], w)

    gap = np.inf
    if over.size and l2.all():
        gap = slack(1.0) + value + slope + float(((pull - l1) ** 2 / (2 * l2)).sum())
    s = float((l1 / pull).min(initial=1.0))
    if value + s * slope < gap:  # else the slack, which is never negative, need not be summed
        gap = min(gap, slack(s) + value + s * slope)
    return gap if gap == gap else np.inf


def _made_orthogonal(
    problem: Problem, w: Vector, gradient: Vector, theta: Vector, h: Vector
) -> Vector:
    """θ moved by a Newton step, so that no unpenalised column has a component along it.

    A coordinate held at its bound needs only the right sign; those that lack it join the step.
    """
    design, weights, bounded = (
        problem.samples.design,
        problem.samples.weights,
        problem.penalty.bounded,
    )
    if np.count_nonzero(problem.free) > MAX_FREE:
        raise InputError(
            f"over {MAX_FREE:,} features have a penalty factor of 0, too many to certify; "
            "give them a small factor instead"
        )
    chosen = problem.free & ~(bounded & (w == 0) & (gradient > 0))
    while True:
        columns = np.flatnonzero(chosen)
        gram = design.gram(columns, weights * h)
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        step = np.linalg.lstsq(gram / np.outer(norms, norms), -gradient[columns] / norms)[0]
        moved = theta + h * design.matvec(columns, step / norms)
        every = np.flatnonzero(problem.free)
        left = design.rmatvec(every, weights * moved) / problem.features.norms[every]
        wrong = ~chosen[every] & (left < 0)
        if not wrong.any():
            break
        chosen[every[wrong]] = True
    size = np.sqrt(inner(weights, theta**2))
    sound = np.abs(left[chosen[every]]).max(initial=0.0) <= 1e-9 * size
    return moved if sound else np.zeros_like(theta)


def _product(samples: Samples, v: Vector, run: Run) -> Steps[Vector]:
    columns = spans(samples.design.width, useful_workers(samples.design.store, run))
    sizes = [(int(last - first),) for first, last in columns]
    results = yield Sweep(samples.context, "product", [(v, span) for span in columns], list(sizes))
    return np.concatenate([part for (part,) in results])


def _gradient_size(problem: Problem, at: Evaluation, gradient: Vector) -> float:
    """The largest correlation of a column with the residual, relative to the null model's."""
    samples = problem.samples
    if not samples.loss.quadratic and ((samples.y * at.u > 0) | (samples.weights == 0)).all():
        raise no_optimum()
    moving = np.where(at.w != 0, np.abs(gradient), problem.penalty.pull(gradient))
    theta, _ = samples.loss.derivatives(np.full(len(at.u), problem.null_model[-1]), samples.y)
    size = np.sqrt(inner(samples.weights, theta**2))
    largest = float((moving / problem.features.norms).max())
    return largest / size if size else float(largest > 0)


def no_optimum() -> InputError:
    return InputError(
        "the classes are separable, so without a penalty no optimum exists; "
        "give a penalty, such as --l2 1e-4 or a finite C, and no penalty factor of 0"
    )
