"""What a converter tells the master of its shard. Nothing in it has a value for each row."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.batch import Tally
from degas_zmq.data.values.words import Vocabulary, Words


class Counted(Struct, array_like=True):
    """Words, and the rows of some weight that have each."""

    offsets: bytes  # of int64, as in `Words`
    text: bytes
    rows: bytes  # of int64

    @classmethod
    def of(cls, vocabulary: Vocabulary, chosen: NDArray[np.int64]) -> "Counted":
        words = vocabulary.words().take(chosen)
        return cls(words.offsets.tobytes(), words.text.tobytes(), vocabulary.rows[chosen].tobytes())

    def add_to(self, vocabulary: Vocabulary) -> NDArray[np.int32]:
        words = Words(np.frombuffer(self.offsets, np.int64), np.frombuffer(self.text, np.uint8))
        return vocabulary.add(words, np.frombuffer(self.rows, np.int64))


class LabelReport(Struct, array_like=True):
    counted: Counted | None  # None for too many distinct numbers
    weights: bytes  # of float64: pairs, (2, labels)
    types: list[str]  # of the batches' targets
    whole: bool


class ShardReport(Struct, array_like=True):
    rows: int
    weighed_rows: int  # of positive weight
    weight: float | None  # None without weights
    entries: int
    dense: bool
    span: tuple[int, int]  # of a matrix: its lowest feature, and one past its highest
    digests: list[int]  # of the features, the targets, the weights and the offsets
    labels: LabelReport
    levels: dict[int, Counted]  # by column
    sums: bytes  # as in `Means`
    exponent: int
    counting: dict[int, float]  # columns that rise by 1 in each row, and their first value
    tally: Tally
    has_offsets: bool = False
    spreads: bytes = b""  # as in `Spreads`
