"""The second context: how much each sample counts, in the fit and in its score."""

from typing import Any, ClassVar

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

    def weights(self, chunk: Chunk) -> tuple[Vector, Vector | None]:
        """For the fit, and with a fold for its score. They are not scaled to any sum."""
        weights = chunk.weights()
        if self.setup.class_weights is not None:
            weights *= self.setup.class_weights.of(chunk.targets(0))
        if self.setup.fold is None:
            return weights, None
        return self.setup.fold.split(chunk.positions(), weights, chunk.targets(0))
