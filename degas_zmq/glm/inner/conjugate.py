"""Solves the problem of descent.py by conjugate gradients, where its penalty is smooth.

Without L1 every feature is in play, and coordinate descent crawls when they outnumber the samples.
Where strong correlations make these steps crawl too, the solve goes on in kernel.py.
"""

import math
from itertools import islice

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.kernel import USUAL_STEPS, Kernel
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.krylov import conjugate_gradients

LEAST_DIAGONAL = 1e-280  # stands in for the curvature of an empty column in a divisor
TRIAL_STEPS = 6  # fewer say little of how fast the residual falls


class Conjugate:
    """Stands in for a `Descent` whose `penalty` is smooth."""

    def __init__(
        self,
        design: Design,
        chunk: Chunk,
        h: Vector,
        penalty: Penalty,
        *,
        intercept: bool,
        may_use_kernel: bool = False,
    ) -> None:
        """`may_use_kernel` says that there is room for a matrix of rows × rows."""
        self.chunk = chunk
        self.h = h
        self.l2 = penalty.l2
        self.means = design.rmatvec(chunk, h / h.sum())
        self.design = design.shifted(self.means) if intercept else design
        self.cut_short = False
        self.kernel: Kernel | None = None
        # Preconditioned by L2 alone, the steps stay in the span of the samples, however many
        # features there are.
        self.metric = self.l2
        if design.count <= chunk.rows or not self.l2.all():
            diagonal = np.maximum(self.design.squares(chunk, h) + self.l2, LEAST_DIAGONAL)
            wide = (self.l2 > 0) & (design.count > chunk.rows)
            self.metric = np.where(wide, self.l2, diagonal)
        elif may_use_kernel:
            self.kernel = Kernel(self.design, chunk, h, self.l2)

    def minimise(self, slope: Vector, start: Vector, passes: int, share: float) -> Vector:
        """Return the `w = start + δ` that minimises `slopeᵀδ + ½ δᵀAᵀ diag(h) Aδ + ½ Σ l2·w²`.

        It stops once the squared residual is under `share` of the first. If `passes` steps do not
        get there, `cut_short` is set. All vectors have a value for each column.
        """
        pull = -(slope + self.l2 * start)
        iterates = conjugate_gradients(self._curved, lambda v: v / self.metric, pull)
        at = next(iterates)
        first = at.size
        goal = share * first
        for steps, at in enumerate(islice(iterates, passes), 1):
            if not at.size > goal:
                break
            kernel = self.kernel
            if kernel is not None and _is_sooner(kernel, steps, at.size / first, share):
                rest, self.cut_short = kernel.solve(at.residual, passes - steps, goal)
                return start + at.x + rest
        self.cut_short = at.size > goal
        return start + at.x

    def _curved(self, v: Vector) -> Vector:
        """The Hessian times v."""
        moved = self.design.matvec(self.chunk, v)
        return self.design.rmatvec(self.chunk, self.h * moved) + self.l2 * v


def _is_sooner(kernel: Kernel, steps: int, left: float, share: float) -> bool:
    """Whether it beats plain steps to `share` of the residual, where `steps` have `left` that."""
    if steps < TRIAL_STEPS:
        return False
    needed = steps * (math.log(share) / math.log(left) - 1) if left < 1 else math.inf
    return needed > USUAL_STEPS and needed > USUAL_STEPS + kernel.cost_in_steps
