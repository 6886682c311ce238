"""The second context: how much each sample counts, in the fit and in its score."""

from typing import Any, ClassVar

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.shards import Shards
from degas_zmq.glm.plan import ClassWeights, Fold
from degas_zmq.glm.tasks import Host, Setup


class WeightingSetup(Setup):
    kind: ClassVar[str] = "weighting"
    class_weights: ClassWeights | None
    fold: Fold | None = None

    def build(self, parent: Any) -> "Weighting":
        return Weighting(self, parent)


class Weighting(Host):
    def __init__(self, setup: WeightingSetup, shards: Shards) -> None:
        self.setup = setup
        self.shards = shards
        self._filled = np.empty(0)

    def weights(
        self, chunk: Chunk, train_total: float = 1.0, test_total: float = 1.0
    ) -> tuple[Vector, Vector | None]:
        """Those in the fit and, with a fold, in its score, over their totals. Read-only."""
        class_weights, fold = self.setup.class_weights, self.setup.fold
        if class_weights is None and fold is None and not chunk.is_weighted:
            return self._even(chunk.rows, 1 / train_total), None
        weights = chunk.weights()
        if class_weights is not None:
            weights *= class_weights.of(chunk.targets(0))
        if fold is None:
            return weights / train_total, None
        train, test = fold.split(chunk.positions(), weights, chunk.targets(0))
        return train / train_total, test / test_total

    def _even(self, rows: int, weight: float) -> Vector:
        """Chunks share one array, since filling it costs as much as a product with a column."""
        if rows > self.shards.chunk_rows:
            return np.full(rows, weight)
        if len(self._filled) < rows or self._filled[:1].tolist() != [weight]:
            self._filled = np.full(rows, weight)
            self._filled.flags.writeable = False
        return self._filled[:rows]
