"""Sweeps over the labels and weights, for what a plan must know before any model is fitted."""

from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.shares import Share
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.plan import HashedFold
from degas_zmq.glm.tasks import Task


class Labels(Task):
    """The position, label and weight of each sample that has a weight. They grow with the rows."""

    operation: ClassVar[str] = "labels"

    def run(self, host: Weighting, share: Share) -> Arrays:
        chunk = host.shards.chunk(share)
        weights, _ = host.weights(chunk)
        counts = weights > 0
        return chunk.positions()[counts], chunk.targets(0)[counts], weights[counts]


class LabelTotals(Task):
    """The rows and the weight of each of `labels`, and last of all other labels: shape (2, ·)."""

    operation: ClassVar[str] = "label-totals"
    labels: Vector  # ascending

    def run(self, host: Weighting, share: Share) -> Arrays:
        count = len(self.labels)
        totals = np.zeros((2, count + 1))
        for chunk in host.shards.chunks(share):
            stored = chunk.targets(0)
            weights, _ = host.weights(chunk)
            places = np.searchsorted(self.labels, stored)
            places[np.append(self.labels, np.nan)[places] != stored] = count
            totals += [np.bincount(places, v, count + 1) for v in (weights > 0, weights)]
        return (totals,)


class FoldTotals(Task):
    """The weight that each of the hashed folds holds out."""

    operation: ClassVar[str] = "fold-totals"
    fold: HashedFold

    def run(self, host: Weighting, share: Share) -> Arrays:
        totals = np.zeros(self.fold.count)
        for chunk in host.shards.chunks(share):
            numbers = self.fold.numbers(chunk.positions())
            totals += np.bincount(numbers, host.weights(chunk)[0], self.fold.count)
        return (totals,)
