"""The Huber loss, a least squares that outliers cannot drag.

For the residual `r = u − y` it is `r²/2` up to `|r| = delta`, and `delta·(|r| − delta/2)` beyond.
Its slope is r clipped to `±delta`, and a dual point must lie in that range too.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.losses.base import Loss, Sums
from degas_zmq.glm.vectors import inner

ROUNDING = 1e-12  # a slope that exceeds delta by a smaller share is delta


class Huber(Loss):
    name = "huber"
    defaults: ClassVar[dict[str, float]] = {"delta": 1.35}
    max_curvature = 1.0
    erratic = True
    tally_count = 1
    score_name = "mean Huber loss"
    score_factor = 1.0

    def __init__(self, options: Mapping[str, float]) -> None:
        super().__init__(options)
        self.delta = self.options["delta"]
        if not 0 < self.delta < math.inf:
            raise InputError(f"delta is {self.delta:g}; give a number above 0")

    def value(self, u: Vector, y: Vector) -> Vector:
        theta = self._slope(u - y)
        return theta * (u - y - theta / 2)

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        residual = u - y
        return self._slope(residual), (np.abs(residual) <= self.delta).astype(np.float64)

    def metric(self, u: Vector, y: Vector, caution: float) -> Vector:
        """Return 1 for an inlier, and `caution·delta / |r|` for an outlier.

        An outlier has no curvature of its own; `delta / |r|` is that of a parabola above its loss.
        """
        size = np.maximum(np.abs(u - y), self.delta)
        return np.where(size > self.delta, caution * self.delta / size, 1.0)

    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the values, the slopes, and the mean of `θ² / 2` as the only tally."""
        theta = self._slope(u - y)
        return theta * (u - y - theta / 2), theta, np.array([inner(weights, theta**2) / 2])

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        """Return the mean of `loss + θ²/2 − θ·r`, or infinity if some `|θ|` exceeds delta."""
        if np.abs(theta).max(initial=0.0) > self.delta * (1 + ROUNDING):
            return math.inf
        own = self._slope(u - y)
        change = own - self._slope(theta)
        return inner(weights, change * (change / 2 + (u - y - own)))

    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        """Return `(1 − c)²·T + (1 − c)·(loss − T)`, for the least scale c and the tally T."""
        cut = 1 - float(scales.min())
        curved = float(sums.tallies[0])
        return cut**2 * curved + cut * max(sums.loss - curved, 0.0)

    def _slope(self, residual: Vector) -> Vector:
        return residual.clip(-self.delta, self.delta)
