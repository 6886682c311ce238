"""Solves the problem of descent.py by conjugate gradients, where its penalty is smooth.

Without L1 every feature is in play, and coordinate descent crawls when they outnumber the samples.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.vectors import inner

LEAST_DIAGONAL = 1e-280  # stands in for the curvature of an empty column in a divisor


class Conjugate:
    """Stands in for a `Descent` whose `penalty` is smooth."""

    def __init__(
        self, design: Design, chunk: Chunk, h: Vector, penalty: Penalty, *, intercept: bool
    ) -> None:
        self.chunk = chunk
        self.h = h
        self.l2 = penalty.l2
        self.means = design.rmatvec(chunk, h / h.sum())
        self.design = design.shifted(self.means) if intercept else design
        self.cut_short = False
        # Preconditioned by L2 alone, the steps stay in the span of the samples, however many
        # features there are.
        self.metric = self.l2
        if design.count <= chunk.rows or not self.l2.all():
            diagonal = np.maximum(self.design.squares(chunk, h) + self.l2, LEAST_DIAGONAL)
            wide = (self.l2 > 0) & (design.count > chunk.rows)
            self.metric = np.where(wide, self.l2, diagonal)

    def minimise(self, slope: Vector, start: Vector, passes: int, share: float) -> Vector:
        """Return the `w = start + δ` that minimises `slopeᵀδ + ½ δᵀAᵀ diag(h) Aδ + ½ Σ l2·w²`.

        It stops once the squared residual is under `share` of the first. If `passes` steps do not
        get there, `cut_short` is set. All vectors have a value for each column.
        """
        design, chunk = self.design, self.chunk
        w = start.copy()
        residual = -(slope + self.l2 * start)
        direction = residual / self.metric
        size = first = inner(direction, residual)
        for _ in range(passes):
            if not size > share * first:
                break
            moved = design.matvec(chunk, direction)
            product = design.rmatvec(chunk, self.h * moved) + self.l2 * direction
            curvature = inner(direction, product)
            if not 0 < curvature < np.inf:
                break
            w += size / curvature * direction
            residual -= size / curvature * product
            scaled = residual / self.metric
            before = size
            size = inner(scaled, residual)
            direction = scaled + size / before * direction
        self.cut_short = size > share * first
        return w
