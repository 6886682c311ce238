"""The null model where it has no closed form: a search along the intercept, a sweep to a step."""

import math
from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.program import Steps
from degas_zmq.glm.matrix.samples import Samples
from degas_zmq.glm.objective.null import NullModel
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask
from degas_zmq.glm.vectors import inner

BALANCED = 1e-13  # the mean slope, as a share of the slopes' size; less is rounding
MOST_STEPS = 300  # enough to double up to 1e30 and to halve down again
FAST_FALL = 4  # of the slope in one step; a Newton step that achieves less is far from the root
BLUR = 1e-12  # the relative error of a prediction; an objective that it could explain is no unit


class InterceptSums(SweepTask):
    """The means of the loss, its slope, the slope's square and the curvature; and the loss that an
    error of BLUR would cause.
    """

    operation: ClassVar[str] = "intercept"
    intercept: float

    def run(self, host: Samples, share: Share) -> Arrays:
        sums = np.zeros(5)
        for batch in host.batches(share):
            u = batch.shifted(np.full(len(batch.y), self.intercept))
            theta, h = host.loss.derivatives(u, batch.y)
            terms = host.loss.value(u, batch.y), theta, theta**2, h, h * (BLUR * u) ** 2
            sums += [inner(batch.weights, term) for term in terms]
        return (sums,)


def best_intercept(problem: Problem) -> Steps[NullModel]:
    """From the guess in `problem.null`: Newton's method, which doubles or bisects if it is slow."""
    b = float(problem.null.intercept)
    low, high = -math.inf, math.inf
    step = 0.0
    earlier = math.inf  # the size of the last slope
    for _ in range(MOST_STEPS):
        (sums,) = yield from problem.total(InterceptSums(intercept=b), 5)
        value, slope, square, curvature, blur = sums.tolist()
        null = NullModel(b, max(value, blur), math.sqrt(square))
        if not problem.features.intercept or abs(slope) <= BALANCED * null.slope_size:
            break
        low, high = (b, high) if slope < 0 else (low, b)
        newton = abs(slope) / curvature if curvature else math.inf
        is_slow = abs(slope) > earlier / FAST_FALL
        earlier = abs(slope)
        if math.isinf(high - low):  # the loss is at least 0, which limits a step worth taking
            step = max(min(newton, 2 * value / abs(slope)), 2 * step * is_slow)
        else:
            step = (high - low) / 2 if is_slow or newton >= high - low else newton
        b -= math.copysign(step, slope)
        if not low < b < high:
            break
    return null
