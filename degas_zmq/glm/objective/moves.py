"""The workers' sweeps for balancing.py, which moves the slopes θ to `θ + h·(A step)`.

No moved slope is stored. Each task carries the model and its steps, and computes the slopes anew,
so any worker that holds the rows can run it.
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.base import Loss
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.samples import Coefficients, Samples, WeightedChunk
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask
from degas_zmq.glm.vectors import Indices, Mask, inner

SETTLED = 1e-130  # a sample's curvature that not even an entry of 1e30 can make count
HUGE = 1e200  # stands in for an infinite slack, which cannot be sent


class Move(Struct, frozen=True):
    """A step in some columns, which have a scaling of their own."""

    columns: Indices
    scaling: Scaling
    step: Vector

    def design(self, host: Samples) -> Design:
        """Return A, the move's columns in the move's scaling."""
        return host.design(self.columns, self.scaling)


class Slopes(Struct, frozen=True):
    """The predictions u, slopes θ and curvatures h of a batch, each (n,) or (outputs, n).

    θ and h are not weighted, and are zero for samples that do not count.
    """

    loss: Loss
    batch: WeightedChunk
    u: Vector
    theta: Vector
    h: Vector

    def moved(self, design: Design, step: Vector) -> Vector:
        """Return `θ + h·(A step)`, in the shape of θ."""
        return self.theta + self.loss.times(self.h, design.matvec(self.batch.chunk, step))

    def spent(self, moved: Vector) -> Mask:
        """Mark the slopes of which too little is left in `moved`, in the shape of θ."""
        return self.loss.spent(self.u, self.batch.y, self.theta, moved)

    def without(self, marked: Mask) -> "Slopes":
        """Return a copy in which the `marked` slopes are 0, and have no curvature."""
        theta, h = self.loss.without(self.batch.y, self.theta, self.h, marked)
        return Slopes(self.loss, self.batch, self.u, theta, h)


class OnSlopes(SweepTask):
    """The base of the sweeps that sum something over the slopes at `model`."""

    model: Coefficients
    earlier: list[Move]  # the slopes that these spent, in turn, do not count
    move: Move

    def slopes(self, host: Samples, share: Share) -> Iterator[Slopes]:
        """Yield each batch's slopes, without samples that are weightless, settled or spent."""
        predict = host.predictor(self.model)
        earlier = [(move.design(host), move.step) for move in self.earlier]
        for batch in host.batches(share):
            u = predict(batch)
            theta, h = host.loss.derivatives(u, batch.y)
            sizes = np.atleast_2d(np.maximum(h, np.abs(theta)))
            idle = (batch.weights == 0) | (sizes <= SETTLED).all(0)
            at = Slopes(host.loss, batch, u, theta * ~idle, h * ~idle)
            for design, step in earlier:
                at = at.without(at.spent(at.moved(design, step)))
            yield at


class CurvedMoments(OnSlopes):
    """Returns `Σ h·a` and `Σ h·a²` for the move's k columns a, in shape (2, k), and `Σ h`."""

    operation: ClassVar[str] = "curved-moments"

    def run(self, host: Samples, share: Share) -> Arrays:
        design = self.move.design(host)
        moments = np.zeros((2, design.count))
        mass = np.zeros(1)
        for at in self.slopes(host, share):
            h = at.batch.weights * host.loss.diagonal(at.h)
            moments[0] += design.rmatvec(at.batch.chunk, h)
            moments[1] += design.squares(at.batch.chunk, h)
            mass += h.sum()
        return moments, mass


class FreeHessian(OnSlopes):
    """Returns the Hessian `Aᵀ diag(h) A`, (k, k), and the gradient `Aᵀθ` of the move's columns."""

    operation: ClassVar[str] = "free-hessian"
    sparse: bool

    def run(self, host: Samples, share: Share) -> Arrays:
        design = self.move.design(host)
        gram = host.gram(design, share.rows, sparse=self.sparse)
        gradient = np.zeros(design.count)
        for at in self.slopes(host, share):
            gram.add(at.batch.chunk, at.batch.weights * at.h)
            gradient += design.rmatvec(at.batch.chunk, at.batch.weights * at.theta)
        return gram.total(), gradient


class CurvedProducts(OnSlopes):
    """Returns the Hessian of the move's k columns times each of `directions`, in their shape."""

    operation: ClassVar[str] = "curved-products"
    directions: Vector | None = None  # (directions, k)
    caution: float = 0.0  # for `Loss.metric`

    def run(self, host: Samples, share: Share) -> Arrays:
        assert self.directions is not None
        design = self.move.design(host)
        products = np.zeros(self.directions.shape)
        for at in self.slopes(host, share):
            batch = at.batch
            h = host.loss.metric(at.u, batch.y, self.caution) if self.caution else at.h
            for product, direction in zip(products, self.directions, strict=True):
                change = design.matvec(batch.chunk, direction)
                if host.loss.joint:  # what all outputs share has no effect, but would leave noise
                    change -= change.mean(axis=0)
                product += design.rmatvec(batch.chunk, batch.weights * host.loss.times(h, change))
        return (products,)


class MovedProduct(OnSlopes):
    """Returns the design's product with the moved slopes θ', and what is needed to trust it.

    (width,)  Aᵀθ' for all columns
    (2, k)    aᵀθ' and Σ (h·a)² for each of the move's columns a
    (4,)      Σ θ², Σ h², the number of spent slopes, and their Σ |θ|
    """

    operation: ClassVar[str] = "moved-product"

    def run(self, host: Samples, share: Share) -> Arrays:
        everything = host.span(0, host.width)
        design = self.move.design(host)
        product = np.zeros(everything.count)
        own = np.zeros((2, design.count))
        sums = np.zeros(4)
        for at in self.slopes(host, share):
            chunk, weights = at.batch.chunk, at.batch.weights
            moved = at.moved(design, self.move.step)
            product += everything.rmatvec(chunk, weights * moved)
            curved = weights * host.loss.diagonal(at.h) ** 2
            own[0] += design.rmatvec(chunk, weights * moved)
            own[1] += design.squares(chunk, curved)
            sums[0] += inner(weights * at.theta, at.theta)
            sums[1] += curved.sum()
            if host.loss.levels_off:
                spent = at.spent(moved)
                sums[2] += np.count_nonzero(spent)
                sums[3] += (np.abs(at.theta) * (weights * spent)).sum()
        return tuple(
            np.nan_to_num(array, nan=HUGE).clip(-HUGE, HUGE) for array in (product, own, sums)
        )


class MovedSlack(OnSlopes):
    """Returns the loss's part of the gap at c times the moved slopes, for each c in `scales`."""

    operation: ClassVar[str] = "moved-slack"
    scales: list[float]

    def run(self, host: Samples, share: Share) -> Arrays:
        design = self.move.design(host)
        slacks = np.zeros(len(self.scales))
        for at in self.slopes(host, share):
            y, weights = at.batch.y, at.batch.weights
            moved = at.moved(design, self.move.step)
            slacks += [host.loss.slack(at.u, y, weights, s * moved) for s in self.scales]
        return (np.nan_to_num(slacks, nan=HUGE, posinf=HUGE),)
