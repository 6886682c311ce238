"""The problem of descent.py where it is smooth, by conjugate gradients.

Without L1 every feature is in play, and coordinate descent crawls when they outnumber the samples.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.design import Design, Indices, inner
from degas_zmq.glm.penalty import Penalty


class Conjugate:
    """Stands in for a `Descent` whose `penalty` is smooth."""

    def __init__(
        self, design: Design, columns: Indices, h: Vector, penalty: Penalty, *, intercept: bool
    ) -> None:
        self.columns, self.h, self.l2 = np.ascontiguousarray(columns), h, penalty.l2
        self.means = design.rmatvec(columns, h / h.sum())
        self.design = design.shifted(columns, self.means) if intercept else design
        self.cut_short = False
        # Preconditioned by L2 alone, the steps stay in the span of the samples, however many
        # features there are.
        self.metric = self.l2
        if len(columns) <= design.samples or not self.l2.all():
            diagonal = np.maximum(self.design.squares(columns, h) + self.l2, 1e-280)
            wide = (self.l2 > 0) & (len(columns) > design.samples)
            self.metric = np.where(wide, self.l2, diagonal)

    def minimise(self, slope: Vector, start: Vector, passes: int, share: float) -> Vector:
        """At most `passes`; fewer once the squared residual is under `share` of the first."""
        design, columns = self.design, self.columns
        w, residual = start.copy(), -(slope + self.l2 * start)
        direction = residual / self.metric
        size = first = inner(direction, residual)
        for _ in range(passes):
            if not size > share * first:
                break
            moved = design.matvec(columns, direction)
            product = design.rmatvec(columns, self.h * moved) + self.l2 * direction
            curvature = inner(direction, product)
            if not 0 < curvature < np.inf:
                break
            w += size / curvature * direction
            residual -= size / curvature * product
            scaled, before = residual / self.metric, size
            size = inner(scaled, residual)
            direction = scaled + size / before * direction
        self.cut_short = size > share * first
        return w
