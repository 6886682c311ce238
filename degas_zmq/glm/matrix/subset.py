"""A context under the samples: the same losses, as a function of some coordinates alone.

Nothing is copied. Coordinate i of a subset is coordinate `coordinates[i]` of the samples.
"""

from collections.abc import Iterable
from typing import Any, ClassVar

from msgspec.structs import replace

from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.samples import Samples, WeightedChunk
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import Setup
from degas_zmq.glm.vectors import Indices


class SubsetSetup(Setup):
    kind: ClassVar[str] = "subset"
    coordinates: Indices  # ascending, with the intercepts, and with all of a feature's outputs

    def build(self, parent: Any) -> "Subset":
        return Subset(self.coordinates, parent)


class Subset(Samples):
    def __init__(self, coordinates: Indices, whole: Samples) -> None:
        scaling = whole.setup.scaling[coordinates]
        super().__init__(replace(whole.setup, scaling=scaling), whole.weighting)
        self.coordinates = coordinates
        self.whole = whole
        self.width = len(coordinates)

    def stored(self, columns: Indices) -> Indices:
        return self.coordinates[columns]

    def batches(self, share: Share) -> Iterable[WeightedChunk]:
        return self.whole.batches(share)

    def batch_of(self, chunk: Chunk) -> WeightedChunk:
        return self.whole.batch_of(chunk)
