"""A stretch of a path, solved on the likely features alone and then checked in one pass.

A model's gap on a subset of the features is its gap on all of them, if its dual point pulls no
feature outside by more than that feature's L1 penalty. The pass tests this for every model of the
stretch. So a poor guess at the subset costs time, and never accuracy.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run, Steps
from degas_zmq.glm.methods import Method
from degas_zmq.glm.objective.certificate import Point, judge
from degas_zmq.glm.objective.dual import dual_products
from degas_zmq.glm.objective.evaluation import Evaluation, evaluate
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.paths.stretch import Ahead, Solved, Stretch
from degas_zmq.glm.vectors import Mask

LEAST_FALL = 0.65  # of l1 over a stretch; further ahead, the guess has to take too many features
MOST_MODELS = 13  # the pass checks all but the last, in bundles of 3
LEAST_MODELS = 3  # fewer share too little
MOST_VALUES = 1 << 23  # of the pass's result
MARGIN = 0.2  # a feature is taken if its pull should come this near to its penalty
WIDER = 0.05  # is added to the margin after a miss

# What an evaluation costs, in dense values. Only their ratios matter, and those roughly.
SPARSE_COST = 6  # for an entry
ROW_COST = 60  # for a sample's loss
FEATURE_COST = 150  # for the master's vectors


class Screening:
    """Serves one path, whose last gradient and misses it remembers."""

    def __init__(self, run: Run, method: Method) -> None:
        self.run = run
        self.method = method
        self.margin = MARGIN
        self.earlier: tuple[float, Vector] | None = None  # an l1, and the gradient at its model

    def stretch(
        self, problem: Problem, at: Evaluation, l1: float, ahead: Ahead
    ) -> Steps[Stretch | None]:
        """From `at`, which is the model for `l1`. None where screening would save nothing."""
        count = _length(problem, l1, ahead)
        if count < LEAST_MODELS or not _saves(problem, at.w != 0):
            return None
        final = problem.under(ahead.at(count - 1))
        if final.faint.size > final.free[final.first_intercept :].sum():
            return None  # these need another dual point, which the pass does not form
        chosen = self._likely(final, at, l1, float(ahead.l1[count - 1]))
        if not _saves(problem, chosen):
            return None
        coordinates = np.flatnonzero(chosen)
        penalties = [ahead.at(step) for step in range(count)]
        part = problem.on(coordinates)
        narrow = [penalty[coordinates] for penalty in penalties]
        points, stages = yield from self._solve(part, at.on(coordinates), narrow)
        models = np.zeros((len(points), problem.width))
        models[:, coordinates] = [point.w for point in points]
        sums = [point.sums for point in points]
        products = yield from dual_products(problem, models[:-1], sums[:-1])
        outside = problem.features.usable & ~chosen
        solved = []
        for step, (point, product) in enumerate(zip(points, products, strict=False)):
            if (outside & (penalties[step].pull(product) > penalties[step].l1)).any():
                self.margin += WIDER
                break
            solved.append(
                Solved(models[step], point.objective, point.gap, point.score, stages[step])
            )
        start = yield from evaluate(problem, models[len(solved)])
        return Stretch(solved, start, stages[len(solved)])

    def _likely(self, final: Problem, at: Evaluation, l1: float, final_l1: float) -> Mask:
        """The coordinates that may be active under `final`, if the gradient keeps its course."""
        penalty, outputs = final.penalty, final.loss.outputs
        expected = gradient = at.parts.sum(axis=0)
        if self.earlier is not None and self.earlier[0] > l1:
            earlier_l1, earlier = self.earlier
            expected = gradient + (gradient - earlier) * ((l1 - final_l1) / (earlier_l1 - l1))
        self.earlier = l1, gradient
        near = penalty.pull(expected) >= (1 - self.margin) * penalty.l1
        chosen = penalty.whole_groups(near | (at.w != 0)) & final.features.usable
        chosen[final.first_intercept :] = True
        return np.asarray(chosen.reshape(-1, outputs).any(axis=1)).repeat(outputs)

    def _solve(
        self, part: Problem, at: Evaluation, penalties: list[Penalty]
    ) -> Steps[tuple[list[Point], list[int]]]:
        """The models and their stages, up to the first that misses the tolerance."""
        tol = self.run.settings.tol
        points, stages = [], []
        for step in range(len(penalties)):
            part = part.under(*penalties[step:])
            told: list[Point] = []
            start = yield from judge(part, at, tol)
            at = point = yield from self.method.solve(part, start, told.append)
            points.append(point)
            stages.append(len(told))
            if self.run.stopping or point.gap > tol:
                break
        return points, stages


def _length(problem: Problem, l1: float, ahead: Ahead) -> int:
    """The number of models for a stretch, along which l1 must fall."""
    coming = ahead.l1[: min(MOST_MODELS, MOST_VALUES // problem.width)]
    falls = (coming < np.append(l1, coming[:-1])) & (coming > LEAST_FALL * l1)
    return int(np.append(falls, False).argmin())


def _saves(problem: Problem, chosen: Mask) -> bool:
    """Whether leaving out the other coordinates at least halves an evaluation."""
    features = problem.features
    is_dense = problem.division.extent.dense
    costs = features.entries * (1 if is_dense else SPARSE_COST) + FEATURE_COST
    kept = costs[chosen].sum() + ROW_COST * problem.division.rows * features.outputs
    return bool(costs[~chosen].sum() > kept)
