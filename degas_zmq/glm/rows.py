"""The `rows` stage: consensus ADMM over blocks of samples, in the metric of the Hessian.

With `M = H/m`, block i keeps `s_i = M x_i`, and the master keeps `S = Σ s_i`. A worker computes

    z   = argmin ½ zᵀHz − Sᵀz + l1‖z‖₁
    v   = argmin f_i(z + v) + ½ vᵀMv + (s_i − Mz)ᵀv
    s_i ← s_i + λ Mv

This is Douglas–Rachford in a block-diagonal metric, so it is averaged for every H and 0 < λ < 2.
"""

import math
from functools import cached_property

import numpy as np

from degas_zmq.engine.messages import UPDATE, Arrays, Params
from degas_zmq.engine.operator import Blocked, Vector, even_slices
from degas_zmq.engine.program import Context, Run, Stage, Steps, Sweep, Updates
from degas_zmq.engine.rules import make_rule
from degas_zmq.glm.certificate import Point
from degas_zmq.glm.design import Indices, inner
from degas_zmq.glm.hessian import LEAST_DAMPING, estimate_hessian, regularised
from degas_zmq.glm.penalty import Penalty
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.quadratic import Quadratic, factor_solve, upper_factor
from degas_zmq.glm.samples import Samples
from degas_zmq.glm.settling import Settling
from degas_zmq.glm.sharing import LEAST_WIDTH, useful_workers

RELAXATION = 1.6  # λ
SAMPLES_PER_FEATURE = 20  # for H
FREE_FLOPS = 1e8  # more samples are taken while H costs under this: about a millisecond
DAMPING = 1e-6
LEAST_BLOCKS = 4
MAX_EFFORT = 4


class RowsOperator(Blocked):
    """The master's side: it sends S and one block."""

    def __init__(self, s: Vector, relaxation: float, settling: Settling) -> None:
        super().__init__(s.ravel(), len(s))
        self.settling = settling
        self.max_relaxation = 2 / relaxation

    def summarize(self, x: Vector) -> Vector:
        total: Vector = x.reshape(len(self.blocks), -1).sum(axis=0)
        return total

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        summary += change
        self.settling.note(i, change)

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        return summary, x[self.blocks[i]]


class RowsStage:
    """A worker's side."""

    def __init__(self, samples: Samples, params: Params, arrays: Arrays) -> None:
        self.samples = samples
        self.columns, self.H, z, *penalty = arrays
        self.penalty = Penalty.from_arrays(*penalty)
        self.blocks, self.steps = int(params["blocks"] or 1), int(params["steps"] or 1)
        self.relaxation = float(params["relaxation"] or 1)
        self.rows = even_slices(samples.design.samples, self.blocks)
        self.quadratic = Quadratic(self.H, self.penalty.bounded, self.penalty.l1, z)

    @cached_property
    def factor(self) -> Vector:
        return upper_factor(self.H)

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        z, Hz = self.quadratic.minimise(arrays[0], self.penalty.l1)
        if operation != UPDATE:
            return (z,)
        s, rows = arrays[1], self.rows[index]
        return (s + self.relaxation * self._proximal_step(rows, z, s - Hz / self.blocks),)

    def _proximal_step(self, rows: slice, z: Vector, linear: Vector) -> Vector:
        """Mv, by a few steps of conjugate gradients from v = 0, preconditioned by M."""
        design, columns, m = self.samples.design, self.columns, self.blocks
        l2 = self.penalty.l2 / m
        u = design.matvec(columns, z, rows)
        rest = linear + l2 * z  # the gradient of all but the loss
        Mv = p = Mp = previous = np.zeros(len(z))
        size = first = 0.0
        for _ in range(self.steps):
            theta, h = self.samples.derivatives(u, rows)
            residual = -design.rmatvec(columns, theta, rows) - rest
            direction = m * factor_solve(self.factor, residual)
            beta = max(inner(direction, residual - previous) / size, 0.0) if size else 0.0
            size, previous = inner(direction, residual), residual
            first = first or size
            if not size > 1e-3 * first:
                break
            p, Mp = direction + beta * p, residual + beta * Mp
            q, growth = design.matvec(columns, p, rows), Mp + l2 * p
            step = self._line_search(rows, u, q, (theta, h), inner(rest, p), inner(growth, p))
            u, rest, Mv = u + step * q, rest + step * growth, Mv + step * Mp
        return Mv

    def _line_search(
        self, rows: slice, u: Vector, q: Vector, at: tuple[Vector, Vector], a: float, b: float
    ) -> float:
        """argmin of f_i along q, plus `a·t + b·t²/2`: Newton's method inside a bracket."""
        (theta, h), t, low, high, start = at, 0.0, -math.inf, math.inf, 0.0
        for _ in range(30):
            slope = inner(theta, q) + a + b * t
            start = start or abs(slope)
            if abs(slope) <= 0.1 * start:
                break
            low, high = (t, high) if slope < 0 else (low, t)
            t -= slope / max(inner(h * q, q) + b, 1e-300)
            t = t if low < t < high else (low + high) / 2
            if not math.isfinite(t):
                return 0.0
            if self.samples.loss.quadratic:
                break
            theta, h = self.samples.derivatives(u + t * q, rows)
        return t


class Rows:
    """Runs the stages, and tries harder after one that failed."""

    name = "rows"

    def __init__(self, run: Run, blocks: int | None) -> None:
        self.run = run
        self.blocks = blocks
        self.effort = 0

    def try_harder(self) -> None:
        self.effort = min(self.effort + 1, MAX_EFFORT)

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        samples, size = problem.samples, len(columns)
        m = self._block_count(samples, size)
        wanted = max(SAMPLES_PER_FEATURE * size, FREE_FLOPS / size**2) * 4**self.effort
        H, gradients = yield from estimate_hessian(
            problem, at, columns, m, wanted, self.run, rough=not self.effort
        )
        z, penalty = at.w[columns], problem.penalty[columns]
        stuck = problem.unpenalised and self.effort == MAX_EFFORT
        H = regularised(H, penalty.l2, LEAST_DAMPING if stuck else DAMPING / 10**self.effort)
        relaxation = RELAXATION if m > 1 else 1.0
        steps = (3 if samples.design.is_sparse(columns) else 1) + 2 * self.effort
        params: Params = {"blocks": m, "steps": steps, "relaxation": relaxation}
        context = Context("rows", params, (columns, H, z, *penalty.arrays()), samples.context)
        s = (np.einsum("ij,j", H, z) - penalty.l2 * z) / m - gradients
        settings = self.run.settings
        step = make_rule(settings.algorithm, m, settings.relaxation, settings.max_delay).step
        settling = Settling(
            problem, at, columns, blocks=m, step=step, tol=settings.tol, effort=self.effort
        )
        operator = RowsOperator(s, relaxation, settling)
        stage = Stage(context, operator, width=max(m, LEAST_WIDTH), in_turn=not self.effort)
        x = yield Updates(stage, settling.most, until=lambda: settling.done)
        [(proposal,)] = yield Sweep(context, "minimise", [(operator.summarize(x),)], [(size,)])
        return np.asarray(proposal)

    def _block_count(self, samples: Samples, size: int) -> int:
        """Two per worker, while each has enough samples for its Hessian to resemble M."""
        if self.blocks is not None:
            return min(self.blocks, samples.design.samples)
        wanted = max(2 * useful_workers(samples.design.store, self.run), LEAST_BLOCKS)
        return max(1, min(wanted, samples.design.samples // (4 * size)))
