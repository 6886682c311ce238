"""Presents a regression as the smooth terms and proximal maps that the paper's operators take.

The variable z is the coefficients of the usable columns. Every term is a view of the node's one
copy of the data. As in the paper, the L2 penalty belongs to the smooth part.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.samples import Samples, WeightedChunk
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import Host, Setup, SweepTask
from degas_zmq.glm.vectors import Indices
from degas_zmq.operators import Prox, Smooth
from degas_zmq.operators.newton import Product, newton_prox
from degas_zmq.operators.spectrum import eigenvalue_bound

PROX_ACCURACY = 0.1  # the error of a worker's proximal step, as a share of its length

Times = Callable[[Vector, Vector], Vector]
LocalModel = Callable[[Vector], tuple[Vector, Product]]  # at z: a gradient, and a Hessian's product


class LossesSetup(Setup):
    kind: ClassVar[str] = "paper"
    columns: Indices
    units: Vector  # a coefficient is its entry of z times its unit

    def build(self, parent: Any) -> "Losses":
        return Losses(self, parent)


class Losses(Host):
    """The weighted losses as a function of z."""

    def __init__(self, setup: LossesSetup, samples: Samples) -> None:
        self.samples = samples
        design = samples.design(setup.columns)
        self.design = design.rescaled(scale=design.scaling.scale * setup.units)
        self._batches: dict[Share, WeightedChunk] = {}

    def batch(self, share: Share) -> WeightedChunk:
        if share not in self._batches:
            self._batches[share] = self.samples.batch(share)
        return self._batches[share]

    def model(self, share: Share, z: Vector) -> tuple[Vector, Product]:
        """Return the gradient `Aᵀθ` of a share's losses at z, and their Hessian as a function."""
        batch = self.batch(share)
        u = self.design.matvec(batch.chunk, z, batch.offsets)
        theta, h = self.samples.derivatives(u, batch)
        gradient = self.design.rmatvec(batch.chunk, theta)
        return gradient, self.product(batch, h, self.samples.loss.times)

    def product(self, batch: WeightedChunk, h: Vector, times: Times = np.multiply) -> Product:
        """Return the function `p ↦ Aᵀ times(h, A p)`, on vectors of z's shape."""
        design, chunk = self.design, batch.chunk
        return lambda p: design.rmatvec(chunk, times(h, design.matvec(chunk, p)))

    def greatest_curvatures(self, batch: WeightedChunk) -> Vector:
        """Return each sample's weight times the bound on the loss's curvature."""
        return self.samples.loss.max_curvature * batch.weights


class Curvature(SweepTask):
    """The product of `vector` with the greatest Hessian that a share's losses can have."""

    operation: ClassVar[str] = "curvature"
    vector: Vector

    def run(self, host: Losses, share: Share) -> Arrays:
        batch = host.batch(share)
        return (host.product(batch, host.greatest_curvatures(batch))(self.vector),)


class Lipschitz(SweepTask):
    """Bounds the largest eigenvalue of `Aᵀ diag(h) A`, for a share's greatest curvatures h.

    A wide share uses the smaller twin `√h A Aᵀ √h`, which has the same non-zero eigenvalues.
    """

    operation: ClassVar[str] = "lipschitz"

    def run(self, host: Losses, share: Share) -> Arrays:
        batch = host.batch(share)
        design = host.design
        h = host.greatest_curvatures(batch)
        root = np.sqrt(h)

        def twin(p: Vector) -> Vector:
            return root * design.matvec(batch.chunk, design.rmatvec(batch.chunk, root * p))

        if design.count <= len(h) or host.samples.loss.joint:
            return (np.array([eigenvalue_bound(host.product(batch, h), design.count)]),)
        return (np.array([eigenvalue_bound(twin, len(h)) if len(h) else 0.0]),)


class BlockSlopes(SweepTask):
    """The gradient of a share's losses."""

    operation: ClassVar[str] = "block-slopes"
    z: Vector

    def run(self, host: Losses, share: Share) -> Arrays:
        return host.model(share, self.z)[:1]


class RowsTerm(Smooth):
    """The losses of some rows, plus Σ l2_j·z_j²/2. `bound` is a Lipschitz constant for both.

    The master has no `losses`; it builds the operators for their blocks and steps alone.
    """

    def __init__(self, losses: LocalModel | None, l2: Vector, bound: float) -> None:
        self.losses = losses
        self.l2 = l2
        self.bound = bound
        self.size = len(l2)

    @property
    def lipschitz(self) -> float:
        return self.bound

    def gradient(self, x: Vector) -> Vector:
        return self._model(x)[0]

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        return newton_prox(self._model, v, step, guess, PROX_ACCURACY)

    def _model(self, z: Vector) -> tuple[Vector, Product]:
        assert self.losses is not None
        gradient, hessian = self.losses(z)
        return gradient + self.l2 * z, lambda p: hessian(p) + self.l2 * p


class L1Term(Prox):
    """The proximal map of `share` times a penalty's L1 part, within its bounds."""

    def __init__(self, penalty: Penalty, share: float = 1.0) -> None:
        self.penalty = replace(penalty, l1=share * penalty.l1, l2=np.zeros_like(penalty.l2))

    def prox(self, v: Vector, step: float) -> Vector:
        return self.penalty.prox(v, step)

    def restrict(self, block: slice) -> Prox:
        return L1Term(self.penalty[block])
