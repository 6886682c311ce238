"""The sweeps of balancing.py: sums over slopes θ that a Newton step moves to `θ + h·(A step)`."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.samples import Batch, Coefficients, Samples
from degas_zmq.glm.matrix.shares import Share
from degas_zmq.glm.objective.losses.base import Loss
from degas_zmq.glm.tasks import Task
from degas_zmq.glm.vectors import Indices, Mask, inner

SETTLED = 1e-130  # a sample's curvature that not even an entry of 1e30 can make count
HUGE = 1e200  # stands in for an infinite slack, which cannot be sent


class Move(Struct, frozen=True):
    """A step in some columns, which have a scaling of their own."""

    columns: Indices
    scaling: Scaling
    step: Vector

    def design(self, host: Samples) -> Design:
        return host.design(self.columns, self.scaling)


class Slopes(Struct, frozen=True):
    """Of a batch's losses, unweighted, with zeros for samples that do not count."""

    loss: Loss
    batch: Batch
    u: Vector
    theta: Vector
    h: Vector

    def moved(self, design: Design, step: Vector) -> Vector:
        return self.theta + self.loss.times(self.h, design.matvec(self.batch.chunk, step))

    def spent(self, moved: Vector) -> Mask:
        """The samples from which a step takes too much of their slope."""
        return self.loss.spent(self.u, self.batch.y, self.theta, moved)

    def without(self, samples: Mask) -> "Slopes":
        return Slopes(self.loss, self.batch, self.u, self.theta * ~samples, self.h * ~samples)


class OnSlopes(Task):
    model: Coefficients
    earlier: list[Move]  # the samples that these spent, in turn, do not count
    move: Move

    def slopes(self, host: Samples, share: Share) -> Iterator[Slopes]:
        predict = host.predictor(self.model)
        earlier = [(move.design(host), move.step) for move in self.earlier]
        for batch in host.batches(share):
            u = predict(batch)
            theta, h = host.loss.derivatives(u, batch.y)
            idle = (batch.weights == 0) | (
                np.atleast_2d(np.maximum(h, np.abs(theta))) <= SETTLED
            ).all(0)
            at = Slopes(host.loss, batch, u, theta, h).without(idle)
            for design, step in earlier:
                at = at.without(at.spent(at.moved(design, step)))
            yield at


class CurvedMoments(OnSlopes):
    """In the weights h: the sums of the move's columns and of their squares, and the total."""

    operation: ClassVar[str] = "curved-moments"

    def run(self, host: Samples, share: Share) -> Arrays:
        design = self.move.design(host)
        moments = np.zeros((2, design.count))
        mass = np.zeros(1)
        for at in self.slopes(host, share):
            h = at.batch.weights * host.loss.diagonal(at.h)
            moments += design.rmatvec(at.batch.chunk, h), design.squares(at.batch.chunk, h)
            mass += h.sum()
        return moments, mass


class FreeHessian(OnSlopes):
    """The exact Hessian and the gradient on the move's columns."""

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


class Product(OnSlopes):
    """The whole design's product with the moved slopes, and what is needed to trust it.

    That is, for each of the move's columns, its own product and the sum of `(h·a)²`. Then come the
    sums of θ² and of h², the number of samples that are spent, and the sum of their `|θ|`.
    """

    operation: ClassVar[str] = "product"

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
            own += design.rmatvec(chunk, weights * moved), design.squares(chunk, curved)
            sums[:2] += inner(weights * at.theta, at.theta), curved.sum()
            if host.loss.levels_off:
                spent = at.spent(moved)
                sums[2] += np.count_nonzero(spent)
                sums[3] += (np.abs(at.theta) * (weights * spent)).sum()
        return tuple(
            np.nan_to_num(array, nan=HUGE).clip(-HUGE, HUGE) for array in (product, own, sums)
        )


class MovedSlack(OnSlopes):
    """The loss's part of the gap at the moved slopes, times each of `scales`."""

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
