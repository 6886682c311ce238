"""A least-squares path on few columns, from one Gram matrix.

The loss is a quadratic, so the matrix gives every model, and its gradient and gap, without the
data. A sweep at the last model measures the matrix's rounding, and every gap allows for it. Arrays
named in capitals have a row for each model.
"""

from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.inner.quadratic import ActiveSet
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.objective.evaluation import Evaluation, evaluate
from degas_zmq.glm.objective.penalty import TINY, Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.paths.stretch import Ahead, Solved, Stretch
from degas_zmq.glm.shares import Share
from degas_zmq.glm.staged.hessian import exact_hessian, regularised, widest_hessian
from degas_zmq.glm.staged.newton import DAMPING
from degas_zmq.glm.tasks import SweepTask
from degas_zmq.glm.vectors import Indices

MOST_COLUMNS = 1_500  # with more, a path seldom uses enough of them to repay the whole matrix
MOST_VALUES = 1 << 22  # of all the models that are held at once
LEAST_ROUNDING = 1e-15  # of the matrix, relative to its diagonal
MARGIN = 10.0  # times the rounding that was measured at one model, for all the others


class HeldOut(SweepTask):
    """The Hessian and the gradient of a fold's score."""

    operation: ClassVar[str] = "held-out"
    model: Coefficients
    columns: Indices
    sparse: bool

    def run(self, host: Samples, share: Share) -> Arrays:
        design, predict = host.design(self.columns), host.predictor(self.model)
        gram = host.gram(design, share.rows, sparse=self.sparse)
        gradient = np.zeros(design.count)
        for batch in host.batches(share):
            assert batch.test is not None
            theta, h = host.loss.derivatives(predict(batch), batch.y)
            gram.add(batch.chunk, batch.test * h)
            gradient += design.rmatvec(batch.chunk, batch.test * theta)
        return gram.total(), gradient


def suits_gram(problem: Problem) -> bool:
    """Whether the loss is a quadratic in few columns, under a plain elastic net."""
    if not problem.null.objective:  # a constant target: only an exact model has a relative gap
        return False
    penalty = problem.penalty
    is_plain = penalty.box is None and penalty.groups is None and not problem.has_free_features
    most = min(MOST_COLUMNS, problem.division.rows, widest_hessian(problem))
    return problem.loss.quadratic and is_plain and 0 < problem.features.usable.sum() <= most


def along_gram(problem: Problem, at: Evaluation, ahead: Ahead, tol: float) -> Steps[Stretch]:
    columns = np.flatnonzero(problem.features.usable)
    count = min(len(ahead.l1), max(MOST_VALUES // problem.width, 1))
    L1 = np.outer(ahead.l1[:count], ahead.penalty(1.0, 0.0).l1[columns])
    L2 = np.outer(ahead.l2[:count], ahead.penalty(0.0, 1.0).l2[columns])
    start, gradient = at.w[columns], at.parts[0, columns]
    hessian = yield from exact_hessian(problem, at, columns)

    W = _minimisers(hessian, start, gradient, L1, L2)
    moves = W - start
    G = gradient + moves @ hessian
    losses = at.sums.loss + (moves * (gradient + G)).sum(axis=1) / 2
    objectives = losses + (L1 * np.abs(W) + L2 * W**2 / 2).sum(axis=1)
    models = np.zeros((count, problem.width))
    models[:, columns] = W

    last = yield from evaluate(problem, models[-1])
    errors = _rounding(problem.features.norms[columns], moves, G[-1] - last.parts[0, columns])
    gaps = _gaps(W, G, errors, losses, L1, L2, intercept=problem.features.intercept)
    gaps = (gaps + (errors * np.abs(moves)).sum(axis=1)) / problem.null.objective
    goals = [problem.goal(objective, tol) for objective in objectives.tolist()]
    good = int(np.append(gaps[:-1] <= goals[:-1], False).argmin())
    if good < count - 1:
        last = yield from evaluate(problem, models[good])
    scores = yield from _scores(problem, at, columns, moves)
    rows = zip(models[:good], objectives.tolist(), gaps.tolist(), scores.tolist(), strict=False)
    return Stretch([Solved(*row, stages=1) for row in rows], last, stages=1)


def _minimisers(hessian: Vector, start: Vector, gradient: Vector, L1: Vector, L2: Vector) -> Vector:
    """Each starts from the one before, and keeps its factor while the L2 term stays."""
    W = np.empty(L1.shape)
    pull = hessian @ start + DAMPING * hessian.diagonal() * start - gradient
    is_new = np.append(True, (L2[1:] != L2[:-1]).any(axis=1))
    w = start
    for step, (l1, l2) in enumerate(zip(L1, L2, strict=True)):
        if is_new[step]:
            quadratic = ActiveSet(regularised(hessian, l2, DAMPING), Penalty(l1, l2), w)
        w, _ = quadratic.minimise(pull, l1)
        W[step] = w
    return W


def _rounding(norms: Vector, moves: Vector, last_error: Vector) -> Vector:
    """A bound on the error of each model's gradient, which grows with the size of its move."""
    sizes = np.abs(moves) @ norms
    measured = (np.abs(last_error) / norms).max() / max(sizes[-1], TINY)
    return np.outer(sizes * min(max(MARGIN * measured, LEAST_ROUNDING), 1.0), norms)


def _gaps(
    W: Vector, G: Vector, errors: Vector, losses: Vector, L1: Vector, L2: Vector, *, intercept: bool
) -> Vector:
    """The gaps of objective/certificate.py, for any gradients within `errors` of G."""
    shifts = np.zeros(len(W))
    if intercept:  # the dual point is the residual less its mean
        shifts = G[:, -1] ** 2 / 2
        W, G, errors, L1, L2 = (array[:, :-1] for array in (W, G, errors, L1, L2))
    pulls = np.abs(G) + errors
    penalties = (L1 * np.abs(W) + L2 * W**2 / 2).sum(axis=1)
    slopes = (G * W + errors * np.abs(W)).sum(axis=1)
    scales = (L1 / np.maximum(pulls, np.maximum(L1, TINY))).min(axis=1, initial=1.0)
    scaled = scales * slopes + (1 - scales) ** 2 * np.maximum(losses - shifts, 0.0)
    with np.errstate(over="ignore"):
        conjugates = (np.maximum(pulls - L1, 0.0) ** 2 / np.maximum(2 * L2, TINY)).sum(axis=1)
    unscaled = np.where(L2.all(axis=1), slopes + conjugates, np.inf)
    gaps: Vector = np.abs(penalties + np.minimum(scaled, unscaled) + shifts)
    return gaps


def _scores(problem: Problem, at: Evaluation, columns: Indices, moves: Vector) -> Steps[Vector]:
    if not problem.features.weights.test:
        return np.zeros(len(moves))
    task = HeldOut(model=at.model, columns=columns, sparse=problem.features.is_sparse(columns))
    hessian, gradient = yield from problem.total(task, len(columns) ** 2, len(columns))
    changes = (moves * (gradient + moves @ hessian / 2)).sum(axis=1)
    scores: Vector = np.maximum(at.score + changes, 0.0)
    return scores
