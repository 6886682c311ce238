"""The third context: the smooth part of one problem, `Σ_i weight_i · loss(a_i·w, y_i)`.

Whatever has a value per row is made here, on the worker, a batch at a time. Over all the data the
weights sum to 1.
"""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.shares import Share
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.objective.losses import LOSSES
from degas_zmq.glm.plan import Target
from degas_zmq.glm.tasks import Host, Setup
from degas_zmq.glm.vectors import Indices

KEPT_ROWS = 1 << 18  # with no more in all the data, the batches of recent shares are kept
KEPT_SHARES = 16


class Coefficients(Struct, frozen=True):
    """A sparse vector of coefficients, in the coordinates of the design."""

    columns: Indices
    values: Vector

    @classmethod
    def of(cls, w: Vector) -> "Coefficients":
        support = np.flatnonzero(w != 0)
        return cls(support, w[support])


class Batch(Struct, frozen=True):
    """A chunk of rows, with a value for each."""

    chunk: Chunk
    y: Vector
    weights: Vector
    test: Vector | None  # the weights in a fold's score


class Predictor:
    def __init__(self, design: Design, values: Vector) -> None:
        self.design = design
        self.values = values

    def __call__(self, batch: Batch) -> Vector:
        return self.design.matvec(batch.chunk, self.values)


class SamplesSetup(Setup):
    kind: ClassVar[str] = "samples"
    loss: str
    intercept: bool
    target: Target
    scaling: Scaling
    train_weight: float  # the totals over all the data
    test_weight: float

    def build(self, parent: Any) -> "Samples":
        return Samples(self, parent)


class Samples(Host):
    def __init__(self, setup: SamplesSetup, weighting: Weighting) -> None:
        self.setup = setup
        self.weighting = weighting
        self.shards = weighting.shards
        self.loss = LOSSES[setup.loss]
        self.intercept = setup.intercept
        self._spans: dict[tuple[int, int], Design] = {}
        self._kept: dict[Share, list[Batch]] = {}
        self._dropped = self.shards.holdings.dropped
        self.hessians: dict[tuple[int, Share], Vector] = {}  # kept by staged/hessian.py

    def design(self, columns: Indices) -> Design:
        return Design(self.shards.width, columns, self.setup.scaling[columns])

    def span(self, first: int, last: int) -> Design:
        """The design of a range of columns."""
        if (first, last) not in self._spans:
            self._spans = dict(list(self._spans.items())[-1:])
            scaling = self.setup.scaling[first:last]
            self._spans[first, last] = Design(self.shards.width, np.arange(first, last), scaling)
        return self._spans[first, last]

    def predictor(self, model: Coefficients) -> Predictor:
        return Predictor(self.design(model.columns), model.values)

    def batches(self, share: Share) -> Iterable[Batch]:
        """A share in pieces of bounded size."""
        if self._dropped != self.shards.holdings.dropped:  # the batches would keep their memory
            self._dropped = self.shards.holdings.dropped
            self._kept = {}
        if share in self._kept:
            return self._kept[share]
        batches = map(self._batch, self.shards.chunks(share))
        if self.shards.rows > KEPT_ROWS:
            return batches
        if len(self._kept) == KEPT_SHARES:
            del self._kept[next(iter(self._kept))]
        self._kept[share] = list(batches)
        return self._kept[share]

    def batch(self, share: Share) -> Batch:
        """A share in one piece."""
        return self._batch(self.shards.chunk(share))

    def derivatives(self, u: Vector, batch: Batch) -> tuple[Vector, Vector]:
        """Slope and curvature of each weighted loss."""
        theta, h = self.loss.derivatives(u, batch.y)
        return theta * batch.weights, h * batch.weights

    def curvatures(self, predict: Predictor, batch: Batch) -> Vector:
        if self.loss.quadratic:
            return self.loss.max_curvature * batch.weights
        return self.derivatives(predict(batch), batch)[1]

    def gradient(self, design: Design, predict: Predictor, share: Share) -> Vector:
        """Of a share's losses, along the columns of `design`."""
        gradient = np.zeros(design.count)
        for batch in self.batches(share):
            theta, _ = self.derivatives(predict(batch), batch)
            gradient += design.rmatvec(batch.chunk, theta)
        return gradient

    def _batch(self, chunk: Chunk) -> Batch:
        setup = self.setup
        train, test = self.weighting.weights(chunk)
        y = setup.target.of(chunk.targets(setup.target.column))
        train /= setup.train_weight
        return Batch(chunk, y, train, None if test is None else test / setup.test_weight)
