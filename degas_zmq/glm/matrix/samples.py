"""The third context: the smooth part of one problem, `Σ_i weight_i · loss(a_i·w + o_i, y_i)`.

Whatever has a value per row is made here, on the worker, a batch at a time. Over all the data the
weights sum to 1.
"""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.classes import ClassDesign, ClassGram
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.gram import DenseGram, SparseGram, new_gram
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.plan import Target
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import Host, Setup
from degas_zmq.glm.vectors import Indices

KEPT_ROWS = 1 << 18  # with no more in all the data, the batches of recent shares are kept
KEPT_SHARES = 16
LEAST_CURVATURE = 1e-12  # of a sample, as a share of its slope
TINY = 1e-100  # of a sample's weight: keeps curvatures from underflow


class Coefficients(Struct, frozen=True):
    """A sparse vector of coefficients, in the coordinates of the design."""

    columns: Indices
    values: Vector

    @classmethod
    def of(cls, w: Vector) -> "Coefficients":
        support = np.flatnonzero(w != 0)
        return cls(support, w[support])


class WeightedChunk(Struct, frozen=True):
    """A chunk of rows, with a value for each."""

    chunk: Chunk
    y: Vector
    weights: Vector
    test: Vector | None  # the weights in a fold's score
    offsets: Vector | None = None

    def shifted(self, u: Vector) -> Vector:
        """The predictions, from the part that the coefficients give."""
        return u if self.offsets is None else u + self.offsets


class Predictor:
    """A model as a function from a batch to its predictions u."""

    def __init__(self, design: Design, values: Vector) -> None:
        self.design = design
        self.values = values

    def __call__(self, batch: WeightedChunk) -> Vector:
        return self.design.matvec(batch.chunk, self.values, batch.offsets)

    def change(self, batch: WeightedChunk) -> Vector:
        """Without the offsets, as for a step between two models."""
        return self.design.matvec(batch.chunk, self.values)


class SamplesSetup(Setup):
    kind: ClassVar[str] = "samples"
    loss: str
    loss_options: dict[str, float]
    anchor: Coefficients | None  # of features: a fixed part of the model, which joins the offsets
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
        self.loss = make_loss(setup.loss, setup.loss_options)
        self.width = self.shards.width * self.loss.outputs
        self.intercept = setup.intercept
        self._spans: dict[tuple[int, int], Design] = {}
        self._kept: dict[Share, list[WeightedChunk]] = {}
        self._dropped = self.shards.holdings.dropped
        self.hessians: dict[tuple[int, Share], Vector] = {}  # kept by staged/hessian.py

    def stored(self, columns: Indices) -> Indices:
        """The numbers that these coordinates have among all of the data's."""
        return columns

    def design(self, columns: Indices, scaling: Scaling | None = None) -> Design:
        scaling = scaling or self.setup.scaling[columns]
        columns = self.stored(columns)
        if not self.loss.joint:
            return Design(self.shards.width, columns, scaling)

        return ClassDesign(self.shards.width, columns, scaling, self.loss.outputs)

    def gram(
        self, design: Design, rows: float, *, sparse: bool, norms: Vector | None = None
    ) -> DenseGram | SparseGram | ClassGram:
        if not self.loss.joint:
            return new_gram(design, rows, sparse=sparse, norms=norms)

        return ClassGram(design, self.loss)

    def span(self, first: int, last: int) -> Design:
        """The design of a range of columns."""
        if (first, last) not in self._spans:
            self._spans = dict(list(self._spans.items())[-1:])
            scaling = self.setup.scaling[first:last]
            self._spans[first, last] = self.design(np.arange(first, last), scaling)
        return self._spans[first, last]

    def predictor(self, model: Coefficients) -> Predictor:
        return Predictor(self.design(model.columns), model.values)

    def batches(self, share: Share) -> Iterable[WeightedChunk]:
        """A share in pieces of bounded size."""
        if self._dropped != self.shards.holdings.dropped:  # the batches would keep their memory
            self._dropped = self.shards.holdings.dropped
            self._kept = {}
        if share in self._kept:
            return self._kept[share]
        batches = map(self.batch_of, self.shards.chunks(share, self.loss.outputs))
        if self.shards.rows > KEPT_ROWS:
            return batches
        if len(self._kept) == KEPT_SHARES:
            del self._kept[next(iter(self._kept))]
        self._kept[share] = list(batches)
        return self._kept[share]

    def batch(self, share: Share) -> WeightedChunk:
        """A share in one piece."""
        return self.batch_of(self.shards.chunk(share))

    def derivatives(self, u: Vector, batch: WeightedChunk) -> tuple[Vector, Vector]:
        """Slope and curvature of each weighted loss."""
        theta, h = self.loss.derivatives(u, batch.y)
        return theta * batch.weights, h * batch.weights

    def curvatures(self, predict: Predictor, batch: WeightedChunk, caution: float) -> Vector:
        if self.loss.quadratic:
            return self.loss.max_curvature * batch.weights
        return self.loss.metric(predict(batch), batch.y, caution) * batch.weights

    def quadratic_model(
        self, u: Vector, batch: WeightedChunk, caution: float
    ) -> tuple[Vector, Vector]:
        """Return the weighted slopes, and the positive curvatures that a descent assumes."""
        theta, h = self.derivatives(u, batch)
        if self.loss.erratic:
            h = self.loss.metric(u, batch.y, caution) * batch.weights
        return theta, np.maximum(h, LEAST_CURVATURE * np.abs(theta) + TINY * batch.weights)

    def gradient(
        self,
        design: Design,
        predict: Predictor,
        share: Share,
        derivatives: Callable[[Vector, WeightedChunk], tuple[Vector, Vector]] | None = None,
    ) -> Vector:
        """Of a share's losses, along the columns of `design`."""
        gradient = np.zeros(design.count)
        for batch in self.batches(share):
            theta, _ = (derivatives or self.derivatives)(predict(batch), batch)
            gradient += design.rmatvec(batch.chunk, theta)
        return gradient

    def batch_of(self, chunk: Chunk) -> WeightedChunk:
        """Return any rows with their targets, weights and offsets."""
        setup = self.setup
        train, test = self.weighting.weights(chunk, setup.train_weight, setup.test_weight)
        y = setup.target.of(chunk.targets(setup.target.column))
        if (accepted := self.loss.accepts(y)) is not None:
            y[~accepted] = 1.0  # these have no weight
        return WeightedChunk(chunk, y, train, test, self._offsets(chunk))

    def _offsets(self, chunk: Chunk) -> Vector | None:
        offsets, anchor = chunk.offsets(), self.setup.anchor
        if anchor is None:
            return offsets
        scaling = self.setup.scaling[anchor.columns * self.loss.outputs]
        fixed = Design(self.shards.width, anchor.columns, scaling).matvec(chunk, anchor.values)
        return fixed if offsets is None else fixed + offsets
