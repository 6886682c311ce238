"""Sweeps the labels and weights for what a plan must know before any model is fitted.

None of these tasks reads a feature, and only `Labels` returns something for each row.
"""

from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.plan import HashedFold
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask


class Labels(SweepTask):
    """Returns the position, label and weight of each sample that has a weight, as three vectors."""

    operation: ClassVar[str] = "labels"

    def run(self, host: Weighting, share: Share) -> Arrays:
        chunk = host.shards.chunk(share)
        weights, _ = host.weights(chunk)
        counts = weights > 0
        return chunk.positions()[counts], chunk.targets(0)[counts], weights[counts]


class LabelTotals(SweepTask):
    """Returns each label's count of weighted rows and total weight, in shape (2, labels + 1).

    The last column is for all labels that are not in `labels`.
    """

    operation: ClassVar[str] = "label-totals"
    labels: Vector  # ascending

    def run(self, host: Weighting, share: Share) -> Arrays:
        count = len(self.labels)
        totals = np.zeros((2, count + 1))
        for chunk in host.shards.chunks(share):
            stored = chunk.targets(0)
            weights, _ = host.weights(chunk)
            places = np.searchsorted(self.labels, stored)
            found = np.append(self.labels, np.nan)[places]
            places[found != stored] = count
            totals[0] += np.bincount(places, weights > 0, count + 1)
            totals[1] += np.bincount(places, weights, count + 1)
        return (totals,)


class FoldTotals(SweepTask):
    """Returns the weight that each hashed fold holds out, in shape (folds,)."""

    operation: ClassVar[str] = "fold-totals"
    fold: HashedFold

    def run(self, host: Weighting, share: Share) -> Arrays:
        totals = np.zeros(self.fold.count)
        for chunk in host.shards.chunks(share):
            numbers = self.fold.numbers(chunk.positions())
            totals += np.bincount(numbers, host.weights(chunk)[0], self.fold.count)
        return (totals,)
