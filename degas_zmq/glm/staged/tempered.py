"""The losses that a `rows` stage minimises, where the true ones have no bound on their curvature.

Within REACH of a sample's prediction at the stage's start, its loss is the true one. Beyond, it is
a parabola. So a wild step cannot overflow, and the curvature stays near the stage's metric.
The function is convex and agrees with the loss to first order, so its minimiser is a way down.
"""

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.matrix.samples import Predictor, Samples, WeightedChunk
from degas_zmq.glm.shares import Share

REACH = 1.5  # the curvature of an exponential changes 4.5-fold over it


class Tempered:
    """Stands in for `Samples`, with the derivatives of the tempered losses."""

    def __init__(self, samples: Samples, start: Predictor) -> None:
        self.samples = samples
        self.start = start
        self._known: tuple[WeightedChunk, Vector] | None = None  # the last batch, and its start

    def derivatives(self, u: Vector, batch: WeightedChunk) -> tuple[Vector, Vector]:
        """Return `θ(v) + h(v)·(u − v)` and `h(v)`, for u clipped to v within REACH of its start."""
        if self._known is None or self._known[0] is not batch:
            self._known = batch, self.start(batch)
        start = self._known[1]
        near = u.clip(start - REACH, start + REACH)
        theta, h = self.samples.derivatives(near, batch)
        return theta + h * (u - near), h

    def gradient(self, design: Design, predict: Predictor, share: Share) -> Vector:
        """Return `Aᵀθ` over a share, for the tempered slopes θ."""
        return self.samples.gradient(design, predict, share, self.derivatives)
