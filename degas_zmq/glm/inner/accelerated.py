"""Minimises a quadratic plus any penalty, by accelerated proximal gradients in a diagonal metric.

It needs only products with the Hessian, so it serves where coordinate descent does not: for groups,
and for several outputs.
"""

from collections.abc import Callable

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.objective.penalty import TINY, Penalty
from degas_zmq.glm.vectors import inner

GROWTH = 1.5  # of the guess at the largest eigenvalue, beyond what a step has shown
DECAY = 0.95  # of that guess in each step, since later steps meet less curvature
NORM_STEPS = 30  # of Newton's method for the groups' norms; a few are usual
NORM_ACCURACY = 1e-13  # of a group's norm, as a share of its l1; rounding allows little more


class Accelerated:
    """min `slopeᵀδ + ½ δᵀHδ + penalty(start + δ)`, given H's `product` and its `diagonal`."""

    def __init__(
        self, product: Callable[[Vector], Vector], diagonal: Vector, penalty: Penalty
    ) -> None:
        self.product = product
        self.diagonal = diagonal
        self.penalty = penalty
        self.largest = 1.0  # eigenvalue of H, in the metric of its diagonal
        self.cut_short = False

    def minimise(self, slope: Vector, start: Vector, passes: int, share: float) -> Vector:
        """Return `start + δ`, of shape (k,), after at most `passes` products with H.

        It stops once a step's squared length is under `share` of the first's. If the passes run out
        before that, `cut_short` is set.
        """
        w = ahead = start
        gradient = gradient_ahead = slope  # both are linear in the point, so a pass has one product
        first = 0.0
        momentum = 0  # steps since the last restart
        self.cut_short = True
        for _ in range(passes):
            metric = self.largest * self.diagonal
            new = scaled_prox(self.penalty, metric * ahead - gradient_ahead, metric)
            step = new - ahead
            bent = self.product(step)
            length = inner(self.diagonal * step, step)
            curvature = inner(bent, step)
            if curvature > self.largest * length:
                self.largest = GROWTH * curvature / length
                continue
            size = self.largest**2 * length
            first = first or size
            if not size > share * first:
                self.cut_short = False
                return new
            # Nesterov's momentum starts again when the step turns against it.
            momentum = 0 if inner(metric * step, new - w) < 0 else momentum + 1
            weight = momentum / (momentum + 3)
            new_gradient = gradient_ahead + bent
            ahead = new + weight * (new - w)
            gradient_ahead = new_gradient + weight * (new_gradient - gradient)
            w, gradient = new, new_gradient
            self.largest *= DECAY
        return w


def scaled_prox(penalty: Penalty, s: Vector, metric: Vector) -> Vector:
    """argmin `½ Σ metric·z² − sᵀz + penalty(z)`.

    A group's answer is `s·t / (1 + metric·t)`, for the t at which `s / (1 + metric·t)` has the norm
    l1. The inverse of that norm is concave in t, so Newton's method rises to it from 0.
    """
    metric = metric + penalty.l2
    l1 = penalty.l1
    if penalty.groups is None:
        return penalty.clip(np.sign(s) * np.maximum(np.abs(s) - l1, 0.0) / metric)
    rising = (l1 > 0) & (penalty.norms(s) > l1)
    t = np.zeros(len(s))
    for _ in range(NORM_STEPS):
        pull = s / (1 + metric * t)
        square = penalty.group_sums(pull**2)
        excess = rising * (np.sqrt(square) / np.where(rising, l1, 1.0) - 1)
        if excess.max() <= NORM_ACCURACY:
            break
        decline = penalty.group_sums(pull**2 * metric / (1 + metric * t))
        t += excess * square / np.maximum(decline, TINY)
    return penalty.clip(np.where(l1 > 0, s * t / (1 + metric * t), s / metric))
