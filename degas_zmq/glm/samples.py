"""The smooth part of a problem, `Σ_i weight_i · loss(a_i·w, y_i)`, and the sweeps over it.

Both sides hold a `Samples`: the master to certify, and each worker to run the sweeps.
Vectors of samples are in the store's shuffled order, and the weights sum to 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.store import Bytes, Store
from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context
from degas_zmq.glm.design import Design, Indices, inner
from degas_zmq.glm.losses import LOSSES
from degas_zmq.native import function

OFFSET = 100.0  # a column's mean is over this many deviations: its square costs float32 four digits


def packed(weights: Vector) -> Vector:
    """Weights as they travel: equal ones as a single value."""
    return weights[:1] if weights.min() == weights.max() else weights


def _unpacked(weights: Vector, count: int) -> Vector:
    return weights if len(weights) == count else np.full(count, weights[0])


class Data:
    """The job's handler: the data alone."""

    def __init__(self, data: Bytes, params: Params, arrays: Arrays) -> None:
        self.store = Store.described_by(data, params)

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        """The "moments" sweep: weighted means and variances of a range of columns."""
        weights, (first, last) = arrays
        design = Design(self.store)
        if self.store.layout.kind == "uint8" and len(weights) == 1:
            mean, variance = np.empty((2, last - first))
            function("glm", "byte_moments", "HiiDD:v")(design.handle, first, last, mean, variance)
            return mean, variance
        weights = _unpacked(weights, design.samples)
        step = max(1, (1 << 19) * design.width // self.store.buffer.size)  # read twice, from cache
        variances = []
        for start in range(first, last, step):
            columns = design.everything[start : min(start + step, last)]
            design.centre[columns] = design.rmatvec(columns, weights)
            variances.append(design.squares(columns, weights))
        moments = mean, variance = design.centre[first:last], np.concatenate(variances)
        offset = np.zeros(design.width, np.bool_)
        offset[first:last] = np.abs(mean) > OFFSET * np.sqrt(variance)
        columns = np.flatnonzero(offset[:-1])  # their means' rounding may exceed their spread
        centred = Design(self.store, design.centre, None, offset)
        design.centre[columns] += centred.rmatvec(columns, weights)
        variance[columns - first] = design.squares(columns, weights)
        return tuple(np.nan_to_num(moment, nan=1e308, posinf=1e308) for moment in moments)


class Samples:
    def __init__(self, parent: Any, params: Params, arrays: Arrays) -> None:
        """`parent` has the store."""
        self.context = Context("samples", params, arrays)
        self.loss = LOSSES[str(params["loss"])]
        self.intercept = bool(params["intercept"])
        self.y, weights, centre, scale, offset = arrays
        self.weights = _unpacked(weights, len(self.y))
        self.design = Design(parent.store, centre, scale, offset.view(np.bool_))

    def derivatives(self, u: Vector, rows: slice) -> tuple[Vector, Vector]:
        """Slope and curvature of each weighted loss."""
        theta, h = self.loss.derivatives(u, self.y[rows])
        return theta * self.weights[rows], h * self.weights[rows]

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        sweeps = {"gradient": self._gradient, "product": self._product, "hessian": self._hessian}
        return sweeps[operation](*arrays)  # type: ignore[operator, no-any-return]

    def _gradient(self, support: Indices, w: Vector, down: Indices, across: Indices) -> Arrays:
        """Predictions on some rows, and their share of the gradient, by groups, and of the loss."""
        rows, columns = slice(*down), self.design.everything[slice(*across)]
        u = self.design.matvec(support, w, rows)
        theta, _ = self.derivatives(u, rows)
        parts = theta * self.loss.groups(self.y[rows]) if self.intercept else theta[None]
        loss = inner(self.weights[rows], self.loss.value(u, self.y[rows]))
        return u, self.design.rmatvec(columns, parts, rows), np.array([loss])

    def _product(self, v: Vector, span: Indices) -> Arrays:
        return (self.design.rmatvec(self.design.everything[slice(*span)], v),)

    def _hessian(self, columns: Indices, u: Vector, edges: Indices, wanted: Indices) -> Arrays:
        """On the blocks between `edges`: the Hessian from about `wanted[0]` samples (in float32
        if `wanted[1]`), its exact diagonal, and each block's gradient.
        """
        design, rows = self.design, slice(edges[0], edges[-1])
        theta, h = self.derivatives(u, rows)
        gradients = [
            design.rmatvec(columns, theta[a - edges[0] : b - edges[0]], slice(a, b))
            for a, b in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
        ]
        if wanted[0] >= len(h) or design.is_sparse(columns):
            gram = design.gram(columns, h, rows)
            return gram, gram.diagonal().copy(), np.array(gradients)
        diagonal = design.squares(columns, h, rows)
        norms = np.sqrt(np.maximum(diagonal, 1e-200)) if wanted[1] else None
        gram = design.gram(columns, _thinned(h, int(wanted[0])), rows, norms)
        return gram, diagonal, np.array(gradients)


def _thinned(h: Vector, wanted: int) -> Vector:
    """`h` on about `wanted` samples, drawn in proportion to it and reweighted to keep its mean.

    The rows are shuffled already, so systematic sampling needs no random numbers.
    """
    level = h.sum() / wanted  # samples above it are all kept
    if level == 0:
        return h
    if h.min() == h.max():
        return np.where(np.arange(len(h)) < wanted, level, 0.0)
    return np.where(systematic_sample(h / level), np.maximum(h, level), 0.0)


def systematic_sample(chances: Vector) -> NDArray[np.bool_]:
    """Evenly spaced draws along the running sum of `chances`. A chance of 1 or more is sure."""
    passed = np.floor(np.cumsum(np.minimum(chances, 1.0)) + 0.5)
    return np.array(np.diff(passed, prepend=0.0), np.bool_)
