"""Sweeps the labels and weights for what a plan must know before any model is fitted.

None of these tasks reads a feature, and only `EachLabel` returns something for each row.
"""

from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.shards import Shards
from degas_zmq.glm.plan import Fold
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask
from degas_zmq.glm.vectors import Indices


class LabelTask(SweepTask):
    """A task that needs only the rows. So it can also run on a Dask cluster before the master."""

    def of(self, chunk: Chunk) -> Vector:
        raise NotImplementedError

    def joined(self, results: list[Vector]) -> Vector:
        return np.asarray(np.sum(results, axis=0))

    def run(self, host: Shards, share: Share) -> Arrays:
        chunks = [*host.chunks(share)] or [Chunk([])]
        return (self.joined([self.of(chunk) for chunk in chunks]),)


class EachLabel(LabelTask):
    """Returns the position, label and weight of each sample that has a weight: (3, samples)."""

    operation: ClassVar[str] = "labels"

    def of(self, chunk: Chunk) -> Vector:
        rows = np.array([chunk.positions(), chunk.targets(0), chunk.weights()], np.float64)
        return np.ascontiguousarray(rows[:, rows[2] > 0])

    def joined(self, results: list[Vector]) -> Vector:
        return np.hstack(results)


class LabelTotals(LabelTask):
    """Returns each label's count of weighted rows and total weight, in shape (2, labels + 1).

    The last column is for all labels that are not in `labels`. With a `fold`, only the rows that
    it holds out count.
    """

    operation: ClassVar[str] = "label-totals"
    labels: Vector  # ascending
    fold: Fold | None = None

    def of(self, chunk: Chunk) -> Vector:
        count, stored, weights = len(self.labels), chunk.targets(0), chunk.weights()
        if self.fold is not None:
            _, weights = self.fold.split(chunk.positions(), weights, stored)
        places = np.searchsorted(self.labels, stored)
        places[np.append(self.labels, np.nan)[places] != stored] = count
        return np.array(
            [np.bincount(places, own, count + 1) for own in (weights > 0, weights)], float
        )


class RowsBefore(LabelTask):
    """Returns how many rows of each of `labels` lie before each position in its row of `edges`."""

    operation: ClassVar[str] = "rows-before"
    labels: Indices  # (queries,)
    edges: Indices  # (queries, edges)

    def of(self, chunk: Chunk) -> Vector:
        span = int(self.edges.max()) + 1
        labels = chunk.targets(0).astype(np.int64)
        keys = np.sort(labels * span + np.minimum(chunk.positions(), span - 1))
        firsts = self.labels[:, np.newaxis] * span
        return (np.searchsorted(keys, firsts + self.edges) - np.searchsorted(keys, firsts)) * 1.0
