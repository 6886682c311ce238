"""A worker's side of the `rows` stage: consensus ADMM over blocks of samples.

Block i has a metric `M_i`, and these sum to the Hessian H. It keeps `s_i`, and the master keeps
`S = Σ s_i`. With z₀ the stage's start, and from `s_i = −∇f_i(z₀)`, a worker computes

    d   = argmin ½ dᵀHd − Sᵀd + l1‖z₀ + d‖₁
    v   = argmin f_i(z₀ + d + v) + ½ vᵀM_i v + (s_i − M_i d)ᵀv
    s_i ← s_i + λ M_i v

This is Douglas–Rachford in a block-diagonal metric, so it is averaged for every H and 0 < λ < 2.
Blocks that are random samples of all the data share the metric of H. Others get their unit's own
Hessian, with a little of H. All is measured from z₀, so metrics whose sum misses H by some rounding
move the fixed point by no more than that rounding times d.
"""

import math
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.grouped import small_solver
from degas_zmq.glm.inner.quadratic import factor_solve, upper_factor
from degas_zmq.glm.inner.triangle import Triangle
from degas_zmq.glm.matrix.samples import Coefficients, Predictor, Samples, WeightedChunk
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.shares import Share
from degas_zmq.glm.staged.hessian import Hessian
from degas_zmq.glm.staged.tempered import Tempered
from degas_zmq.glm.tasks import Host, Setup, SweepTask, unpack
from degas_zmq.glm.vectors import Indices, inner

COMMON_PART = 0.05  # of a unit's own metric; it covers what the unit's rows do not span
PROBE_ROWS = 1 << 16  # a longer block is read once, for its gradient; these give its curvature
PROBE_PER_FEATURE = 20  # the least rows of a probe, for its Hessian to resemble the block's
KEPT_PROBE_ROWS = 1 << 20  # of all the probes that a worker keeps for the next epoch
ENOUGH = 1e-3  # of the first squared residual: conjugate gradients stop there
LINE_ENOUGH = 0.1  # of the first slope: the line search stops there
LINE_STEPS = 30  # ends a line search that rounding keeps from meeting LINE_ENOUGH
TINY = 1e-300  # stands in for a curvature of 0 in a divisor


class Block(Struct, frozen=True, array_like=True):
    """What every task says of its block."""

    share: Share
    part: float  # of all the rows
    pool: Share | None = None  # the rows of its unit's own Hessian
    unit_part: float = 1.0  # its unit's part of all the rows


class OwnMetrics(Struct, frozen=True):
    """What a worker needs to form the metric of a unit from that unit's rows."""

    hessian: Hessian  # gives a unit's Hessian from its pool
    diagonal: Vector  # what H has beyond the sum of those


class RowsSetup(Setup):
    kind: ClassVar[str] = "rows"
    columns: Indices
    H: Vector | None  # or else as a `triangle`
    triangle: Triangle | None
    start: Vector
    penalty: Penalty
    steps: int  # of conjugate gradients
    probe_rows: int  # the least that stand for a block
    relaxation: float
    own: OwnMetrics | None

    def build(self, parent: Any) -> "RowsStage":
        return RowsStage(self, parent)


class BlockGradient(SweepTask):
    """The gradient of a block's losses."""

    operation: ClassVar[str] = "block-gradient"
    model: Coefficients
    columns: Indices

    def run(self, host: Samples, share: Share) -> Arrays:
        return (host.gradient(host.design(self.columns), host.predictor(self.model), share),)


class Minimise(SweepTask):
    """The model `z₀ + d` that S stands for."""

    operation: ClassVar[str] = "minimise"
    total: Vector

    def run(self, host: "RowsStage", share: Share) -> Arrays:
        return host.consensus(self.total)[:1]


class RowsStage(Host):
    """Computes the module's update for any block. Vectors have a value per working column."""

    def __init__(self, setup: RowsSetup, samples: Samples) -> None:
        self.setup = setup
        self.samples = samples
        self.design = samples.design(setup.columns)
        self.H = np.asarray(setup.H) if setup.triangle is None else setup.triangle.matrix()
        self.quadratic = small_solver(self.H, setup.penalty, setup.start)
        self.losses: Samples | Tempered = samples
        if math.isinf(samples.loss.max_curvature):
            self.losses = Tempered(samples, Predictor(self.design, setup.start))
        self.factors: dict[Share | None, Vector] = {}  # by pool; of the metric over `part`
        self.probes: dict[Share, WeightedChunk] = {}

    def consensus(self, total: Vector) -> tuple[Vector, Vector]:
        """Return `z₀ + d` and `Hd`, for the d that the sum `S = total` gives."""
        return self.quadratic.step(self.setup.start, total, self.setup.penalty.l1)

    def update(self, block: int, arrays: Arrays) -> Arrays:
        """Return a block's new `s_i`, from S, its old `s_i` and its packed `Block`."""
        total, s = arrays[:2]
        own = unpack(Block, arrays[2:])
        z, pull = self.consensus(total)
        factor = self._factor(own)
        if own.pool is not None:
            pull = np.einsum("i,ij", np.einsum("ij,j", factor, z - self.setup.start), factor)
        move = self._proximal_step(own, factor, z, s - own.part * pull)
        return (s + self.setup.relaxation * move,)

    def _factor(self, block: Block) -> Vector:
        """Return the upper triangular R, (k, k), for which the block's metric is `part · RᵀR`."""
        if block.pool not in self.factors:
            metric, own = self.H, self.setup.own
            if block.pool is not None and own is not None:
                unit = own.hessian.again(self.samples, block.pool) / block.unit_part
                unit[np.diag_indices(len(unit))] += own.diagonal
                metric = (1 - COMMON_PART) * unit + COMMON_PART * metric
            self.factors[block.pool] = upper_factor(metric)
        return self.factors[block.pool]

    def _proximal_step(self, block: Block, factor: Vector, z: Vector, linear: Vector) -> Vector:
        """Return `M_i v`, for `v ≈ argmin f_i(z + v) + ½ vᵀM_i v + linearᵀv`.

        It takes a few steps of conjugate gradients from v = 0, preconditioned by `M_i`.

        On a long block, f_i is replaced by the losses of a probe, tilted to have f_i's gradient.
        """
        design, samples = self.design, self.losses
        probe, is_whole = self._probe(block.share)
        l2 = self.setup.penalty.l2 * block.part
        u = design.matvec(probe.chunk, z, probe.offsets)
        rest = linear + l2 * z  # the gradient of all but the probe's losses
        Mv = p = Mp = previous = np.zeros(len(z))
        size = first = 0.0
        for count in range(self.setup.steps):
            theta, h = samples.derivatives(u, probe)
            gradient = design.rmatvec(probe.chunk, theta)
            if count == 0 and not is_whole:
                rest += samples.gradient(design, Predictor(design, z), block.share) - gradient
            residual = -gradient - rest
            direction = factor_solve(factor, residual) / block.part
            # Polak–Ribière's β, since the losses need not be quadratic.
            beta = max(inner(direction, residual - previous) / size, 0.0) if size else 0.0
            size = inner(direction, residual)
            previous = residual
            first = first or size
            if not size > ENOUGH * first:
                break
            p = direction + beta * p
            Mp = residual + beta * Mp
            q = design.matvec(probe.chunk, p)
            growth = Mp + l2 * p
            step = self._line_search(probe, u, q, (theta, h), inner(rest, p), inner(growth, p))
            u = u + step * q
            rest = rest + step * growth
            Mv = Mv + step * Mp
        return Mv

    def _probe(self, share: Share) -> tuple[WeightedChunk, bool]:
        """Return the rows that stand for a block, and whether they are all of it.

        A sample's weights are multiplied by the block's rows over its own.
        """
        rows = max(PROBE_ROWS // self.samples.loss.outputs, PROBE_PER_FEATURE * self.design.count)
        rows = max(rows, self.setup.probe_rows)
        is_whole = share.rows <= 2 * rows
        if share not in self.probes:
            if sum(len(kept.y) for kept in self.probes.values()) > KEPT_PROBE_ROWS:
                self.probes.clear()
            sample = share if is_whole else share.sample(rows)
            batch = self.samples.batch(sample)
            weights = batch.weights * (share.rows / sample.rows)
            self.probes[share] = WeightedChunk(batch.chunk, batch.y, weights, None, batch.offsets)
        return self.probes[share], is_whole

    def _line_search(
        self,
        probe: WeightedChunk,
        u: Vector,
        q: Vector,
        at: tuple[Vector, Vector],
        a: float,
        b: float,
    ) -> float:
        """Return `t ≈ argmin losses(u + t·q) + a·t + b·t²/2`, by Newton's method in a bracket.

        `at` holds the slopes and curvatures at u. q has the shape of u.
        """
        theta, h = at
        t = 0.0
        start = 0.0  # the size of the first slope
        low, high = -math.inf, math.inf
        for _ in range(LINE_STEPS):
            slope = inner(theta, q) + a + b * t
            start = start or abs(slope)
            if abs(slope) <= LINE_ENOUGH * start:
                break
            if slope < 0:
                low = t
            else:
                high = t
            curvature = inner(self.samples.loss.times(h, q), q) + b
            t -= slope / max(curvature, TINY)
            if not low < t < high:
                t = (low + high) / 2
            if not math.isfinite(t):
                return 0.0
            if self.samples.loss.quadratic:
                break
            theta, h = self.losses.derivatives(u + t * q, probe)
        return t
