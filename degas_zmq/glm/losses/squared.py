"""The least-squares loss `(u − y)² / 2`. Its slope is the residual, and its curvature is 1."""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.base import Loss, Sums
from degas_zmq.glm.vectors import inner


class Squared(Loss):
    name = "lasso"
    max_curvature = 1.0
    quadratic = True
    group_count = 1
    stand_ins_suffice = True
    score_name = "mean squared error"

    def value(self, u: Vector, y: Vector) -> Vector:
        return 0.5 * (u - y) ** 2

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        return u - y, np.ones(len(u))

    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        residual = u - y
        return 0.5 * residual**2, residual, np.empty(0)

    def group_scales(self, sums: Sums) -> Vector:
        return np.ones(1)

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        """Return the mean of `(u − y − θ)² / 2`."""
        return 0.5 * inner(weights, (u - y - theta) ** 2)

    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        """Return the exact slack `(1 − c)²·(loss − m²/2) + m²/2` of the dual point `c·(θ − m)`.

        m is the mean slope if there is an intercept, and otherwise 0. Centred columns do not see
        it.
        """
        shift = 0.0 if sums.slopes is None else float(sums.slopes[0]) ** 2 / 2
        return (1 - float(scales[0])) ** 2 * max(sums.loss - shift, 0.0) + shift
