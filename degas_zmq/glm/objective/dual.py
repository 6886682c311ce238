"""A dual point's product with the design, and from that the penalty's part of the duality gap.

The gap is summed from Fenchel–Young terms, which are never negative, so that it does not drown in
the rounding of two large objectives. docs/methods.md has the dual points.
"""

import math
from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.losses.base import Sums
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import Sizes, SweepTask, sweep
from degas_zmq.glm.vectors import Indices, Mask, inner


class DualProducts(SweepTask):
    """For each model, the product of a range of columns with its slopes, after their scaling."""

    operation: ClassVar[str] = "dual-products"
    models: list[Coefficients]
    scales: list[Vector]  # of `Loss.group_scales`
    first: int
    last: int

    def run(self, host: Samples, share: Share) -> Arrays:
        design = host.span(self.first, self.last)
        predictors = [host.predictor(model) for model in self.models]
        products = np.zeros((len(self.models), design.count))
        for batch in host.batches(share):
            slopes = []
            for predict, scales in zip(predictors, self.scales, strict=True):
                theta, _ = host.derivatives(predict(batch), batch)
                slopes.append(theta * host.loss.sample_scales(batch.y, theta, scales))
            products += design.rmatvec(batch.chunk, np.array(slopes))
        return (products,)


def dual_products(problem: Problem, models: Vector, sums: list[Sums]) -> Steps[Vector]:
    """One pass serves all `models`, of shape (models, width). The result has that shape too."""
    if not len(models):
        return models
    sparse = [Coefficients.of(w) for w in models]
    scales = [problem.loss.group_scales(own) for own in sums]
    if not problem.is_split_by_columns:
        task = DualProducts(models=sparse, scales=scales, first=0, last=problem.width)
        (products,) = yield from problem.total(task, models.size)
        return products
    spans = problem.spans()
    tasks = [DualProducts(models=sparse, scales=scales, first=s.start, last=s.stop) for s in spans]
    sizes: list[Sizes] = [(models[:, span].size,) for span in spans]
    results = yield from sweep(problem.samples, tasks, [problem.division.whole] * len(tasks), sizes)
    return np.hstack([products for (products,) in results])


def penalty_gaps(
    penalty: Penalty, model: Coefficients, product: Vector, solved: Mask
) -> dict[float, float]:
    """By the scale s, the penalty's part of the gap at the dual point `s·θ`.

    One s brings θ into the L1 ball; given L2 or bounds, θ may also stay outside it. `product` is
    the design's product with θ. Where `solved`, it is in the ball but for rounding, or it presses
    against a bound.
    """
    pull = penalty.pull(product)
    over = np.flatnonzero(pull > penalty.l1)
    held = _held(penalty, model, product, over)
    counts = held | ~solved[over]
    over, held = over[counts], held[counts]
    outside = penalty[over]
    ratios = outside.l1 / pull[over]
    value = penalty[model.columns].value(model.values)
    slope = inner(product[model.columns], model.values)
    exempt = [held]  # choices of the coordinates that stay outside, at the cost of the conjugate
    if penalty.box is not None:
        exempt.append(np.isfinite(outside.room(product[over])))
    if outside.l2.any():
        exempt.append(exempt[-1] | (outside.l2 > 0))
    gaps = {}
    for stays in exempt:
        if (scale := float(ratios[~stays].min(initial=1.0))) not in gaps:
            rest = over[stays]
            cost = penalty[rest].conjugate(scale * product[rest]) if rest.size else 0.0
            gaps[scale] = value + scale * slope + cost
    return {scale: np.inf if math.isnan(gap) else gap for scale, gap in gaps.items()}


def _held(penalty: Penalty, model: Coefficients, product: Vector, columns: Indices) -> Mask:
    """Which of `columns` the dual point presses against a bound that the model is at."""
    if penalty.box is None:
        return np.zeros(len(columns), np.bool_)
    w = np.zeros(len(product))
    w[model.columns] = model.values
    return penalty[columns].held(w[columns], product[columns])
