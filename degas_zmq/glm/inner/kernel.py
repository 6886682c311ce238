"""A ridge system on wide data, solved in the space of the samples.

With `B = diag(√h)·A`, `D = diag(l2)` and the kernel `K = B D⁻¹ Bᵀ`, of shape (rows, rows):

    (D + BᵀB) δ = r    if    δ = D⁻¹(r − Bᵀα)    and    (I + K) α = B D⁻¹ r

Conjugate gradients solve for α. They are preconditioned by the kernel of a sample of the columns,
so their number does not grow with the columns' correlations.
"""

from functools import cached_property
from itertools import islice

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.quadratic import factor_solve, upper_factor
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.vectors import chances_for, inner, systematic_sample
from degas_zmq.krylov import conjugate_gradients

COLUMNS_PER_ROW = 3  # in the sample; with fewer, its kernel is nearly singular
USUAL_STEPS = 20  # that a solve then takes
STEP_FLOPS = 30  # BLAS does about so many in the time that a step takes for one stored value
PANEL_COLUMNS = 1_000  # are made explicit at a time


class Kernel:
    """Nothing is computed until it is needed. Every l2 must be above 0."""

    def __init__(self, design: Design, chunk: Chunk, h: Vector, l2: Vector) -> None:
        self.design = design
        self.chunk = chunk
        self.root = np.sqrt(h)
        self.l2 = l2
        self.drawn = min(COLUMNS_PER_ROW * chunk.rows, design.count)

    @property
    def cost_in_steps(self) -> float:
        """The time to form the preconditioner, in steps of conjugate gradients."""
        entries = max(float(self._squares_and_entries[1].sum()), 1.0)
        return self.chunk.rows**2 * self.drawn / (STEP_FLOPS * entries)

    def solve(self, r: Vector, passes: int, goal: float) -> tuple[Vector, bool]:
        """δ, of r's shape (columns,); and whether `passes` left its residual above `goal`.

        That residual's squared norm in the metric D⁻¹ is `ρᵀKρ`, for the residual ρ of α. The
        sample's kernel stands in for K there.
        """
        factor = self._factor
        iterates = conjugate_gradients(
            lambda alpha: alpha + self._times(self._transposed(alpha) / self.l2),
            lambda residual: factor_solve(factor, residual),
            self._times(r / self.l2),
        )
        for at in islice(iterates, passes + 1):
            weighed = np.einsum("ij,j", factor, at.residual)
            if inner(weighed, weighed) <= goal:
                return (r - self._transposed(at.x)) / self.l2, False
        return np.zeros(len(r)), True  # short of the goal, δ may be worse than none

    def _times(self, v: Vector) -> Vector:
        return self.root * self.design.matvec(self.chunk, v)

    def _transposed(self, alpha: Vector) -> Vector:
        return self.design.rmatvec(self.chunk, self.root * alpha)

    @cached_property
    def _squares_and_entries(self) -> tuple[Vector, Vector]:
        return self.design.squares_and_entries(self.chunk, self.root**2)

    @cached_property
    def _factor(self) -> Vector:
        """R, where RᵀR is about I + K. Columns are drawn by their part of K's trace."""
        rows = np.arange(self.chunk.rows)
        chances = chances_for(self._squares_and_entries[0] / self.l2, self.drawn)
        drawn = np.flatnonzero(systematic_sample(chances))
        matrix = np.eye(len(rows))
        for top in range(0, len(drawn), PANEL_COLUMNS):
            columns = drawn[top : top + PANEL_COLUMNS]
            panel = np.empty((len(columns), len(rows)))
            self.design[columns].gather(self.chunk, rows, self.root, panel)
            panel /= np.sqrt(self.l2[columns] * chances[columns])[:, None]
            matrix += panel.T @ panel
        return upper_factor(matrix)
