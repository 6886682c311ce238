"""The duality gap of a model, in float64, from one sweep.

The gap is summed from Fenchel–Young terms, which are never negative, so that it does not drown in
the rounding of two large objectives. docs/methods.md has the dual points.
"""

from functools import partial

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run, Steps, Sweep
from degas_zmq.errors import InputError
from degas_zmq.glm.design import Indices, inner
from degas_zmq.glm.losses import Slack
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.samples import Samples
from degas_zmq.glm.separation import no_optimum
from degas_zmq.glm.sharing import spans, useful_workers

MAX_FREE = 3_000  # unpenalised features beside penalised ones: each certificate is cubic in them
FAINT = 1e-8  # an l1 below this share of a column's greatest pull drowns in the gradient's error
FAINT_L2 = 1e-14  # the same for l2, as a share of the column's mean square
NEAR = 1e-6  # faint coordinates get their Newton step once their error is below this share
SETTLED = 1e-130  # a sample's curvature that not even an entry of 1e30 can make count
SAFE_SHARE = 0.5  # of a sample's slope: a Newton step that takes more has left its model
DAMPING = 1e-13  # of a Gram matrix's diagonal, for columns that repeat others

Mask = NDArray[np.bool_]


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
    """Only features with no penalty, or next to none, cost further sweeps."""
    gradient = sum(at.parts[1:], at.parts[0]) * problem.features.usable
    objective = at.loss + problem.penalty[at.support].value(at.w[at.support])
    point = partial(Point, at.w, at.support, at.u, at.loss, at.parts, gradient, objective)
    free, tol, null = problem.free, run.settings.tol, problem.null_objective

    def relative(gap: float) -> float:
        gap = min(objective, abs(gap))  # zero is always a dual point
        return gap / null if null else float(gap > 0)

    if problem.unpenalised:
        size = _gradient_size(problem, at, gradient)
        if size > tol:
            return point(size, "gradient")
        if np.count_nonzero(free) > MAX_FREE:
            return point(max(size, relative(_gain_of_one(problem, at, gradient))), "gradient")
        gap = yield from _newton_gap(problem, at, gradient, free, run)
        return point(max(size, relative(gap)), "gradient")
    if free[:-1].any():
        gap = relative((yield from _newton_gap(problem, at, gradient, free, run)))
    else:
        gap = relative(_plain_gap(problem, at))
    if gap > tol and (faint := _faint(problem, at, gradient)) is not None:
        gap = min(gap, relative((yield from _newton_gap(problem, at, gradient, faint, run))))
    return point(gap, "gap")


def _plain_gap(problem: Problem, at: Evaluation) -> float:
    samples = problem.samples
    totals = at.parts[:, -1] if samples.intercept else None
    factors, slack = samples.loss.own_dual(at.u, samples.y, samples.weights, at.loss, totals)
    product = np.einsum("g,gj", factors, at.parts) * problem.features.usable
    product[-1] = 0.0
    return _gap(problem, at, slack, product, problem.free)


def _newton_gap(
    problem: Problem, at: Evaluation, gradient: Vector, solved: Mask, run: Run
) -> Steps[float]:
    """The gap from the slopes after a Newton step in the coordinates `solved`.

    With no penalty it is about half the squared Newton decrement; unlike that, it is a bound.
    """
    samples = problem.samples
    theta = _balanced(problem, at, gradient, solved)
    if theta is None:
        return np.inf
    product = (yield from _product(samples, samples.weights * theta, run)) * problem.features.usable

    def slack(s: float) -> float:
        return samples.loss.slack(at.u, samples.y, samples.weights, s * theta, at.loss)

    conjugate = inner(problem.penalty.l2[solved], at.w[solved] ** 2) / 2
    return _gap(problem, at, slack, product, solved) + conjugate


def _faint(problem: Problem, at: Evaluation, gradient: Vector) -> Mask | None:
    """The coordinates with next to no penalty and those with none, if a Newton step may help."""
    penalty, features = problem.penalty, problem.features
    size = np.sqrt(problem.null_objective)
    places = np.flatnonzero(features.usable & (penalty.l1 <= FAINT * size * features.norms))
    places = places[penalty.l2[places] <= FAINT_L2 * features.norms[places] ** 2]
    if len(places) > MAX_FREE or problem.free[places].all():
        return None
    error = np.where(at.w[places] != 0, gradient[places], penalty[places].pull(gradient[places]))
    if (np.abs(error) > NEAR * size * features.norms[places]).any():
        return None
    return np.isin(np.arange(len(at.w)), places)


def _gap(problem: Problem, at: Evaluation, slack: Slack, product: Vector, solved: Mask) -> float:
    """The better of two dual points: given L2, θ as it is, and θ scaled into the L1 ball.

    `product` is the design's product with θ. Where `solved`, it is in the ball but for rounding.
    """
    penalty, w = problem.penalty, at.w[at.support]
    pull = penalty.pull(product)
    over = np.flatnonzero(pull > penalty.l1)
    over = over[~solved[over]]
    l1, l2, pull = penalty.l1[over], penalty.l2[over], pull[over]
    value, slope = penalty[at.support].value(w), inner(product[at.support], w)

    gap = np.inf
    if over.size and l2.all():
        gap = slack(1.0) + value + slope + float(((pull - l1) ** 2 / (2 * l2)).sum())
    s = float((l1 / pull).min(initial=1.0))
    if value + s * slope < gap:  # else the slack, which is never negative, need not be summed
        gap = min(gap, slack(s) + value + s * slope)
    return gap if gap == gap else np.inf


def _balanced(problem: Problem, at: Evaluation, gradient: Vector, solved: Mask) -> Vector | None:
    """θ moved by a Newton step, so that along each `solved` column it cancels the penalty's slope.

    A coordinate held at its bound needs only the right sign; those that lack it join the step.
    None if the step cannot be trusted.
    """
    samples, penalty, every = problem.samples, problem.penalty, np.flatnonzero(solved)
    design, weights = samples.design, samples.weights
    if len(every) > MAX_FREE:
        raise InputError(
            f"over {MAX_FREE:,} features have a penalty factor of 0, too many to certify; "
            "give them a small factor instead"
        )
    theta, h = _derivatives(samples, at.u)
    slope = penalty.l1 * np.sign(at.w) + penalty.l2 * at.w
    chosen = solved & ~(penalty.bounded & (at.w == 0) & (gradient > 0))
    while True:
        columns = np.flatnonzero(chosen)
        gram = design.gram(columns, weights * h)
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram = gram / np.outer(norms, norms) + DAMPING * np.eye(len(columns))
        step = np.linalg.solve(gram, -(gradient + slope)[columns] / norms)
        moved = theta + h * design.matvec(columns, step / norms)
        left = design.rmatvec(every, weights * moved) + slope[every]
        wrong = ~chosen[every] & (left < 0)
        if not wrong.any():
            break
        chosen[every[wrong]] = True
    # What is left must be rounding: small beside the terms of the samples that still count.
    terms = design.squares(columns, weights * h**2) * inner(weights, theta**2)
    sound = (left[chosen[every]] ** 2 * inner(weights, h**2) <= 1e-18 * terms).all()
    return moved if sound and _within_model(samples, theta, moved) else None


def _derivatives(samples: Samples, u: Vector) -> tuple[Vector, Vector]:
    """Each loss's slope and curvature, with zeros for samples that do not count."""
    theta, h = samples.loss.derivatives(u, samples.y)
    counts = (samples.weights > 0) & (np.maximum(h, np.abs(theta)) > SETTLED)
    return theta * counts, h * counts


def _within_model(samples: Samples, theta: Vector, moved: Vector) -> bool:
    """Whether every sample keeps a fair share of its slope.

    While an outlier's curvature hides the rest of a column, the step takes all of its slope.
    """
    return samples.loss.quadratic or bool(
        (np.sign(theta) * moved >= SAFE_SHARE * np.abs(theta)).all()
    )


def _gain_of_one(problem: Problem, at: Evaluation, gradient: Vector) -> float:
    """The largest Newton decrement of a single coordinate, where a Hessian is out of reach."""
    samples, design = problem.samples, problem.samples.design
    columns = np.flatnonzero(problem.free & ((at.w != 0) | (problem.penalty.pull(gradient) > 0)))
    theta, h = _derivatives(samples, at.u)
    step = -gradient[columns] / np.maximum(design.squares(columns, samples.weights * h), 1e-300)
    if not _within_model(samples, theta, theta + h * design.matvec(columns, step)):
        return np.inf
    return float((-step * gradient[columns]).max(initial=0.0))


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
