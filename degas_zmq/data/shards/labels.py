"""The distinct labels of a shard, or of all shards, with their rows and weights.

Numbers are kept as words too, which keeps every digit of a 64-bit label.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Values
from degas_zmq.data.shards.report import Counted, LabelReport
from degas_zmq.data.shards.sums import added
from degas_zmq.data.values.codes import count_codes
from degas_zmq.data.values.words import Levels, Vocabulary, Words

MOST_NUMBERS = 1_001  # one more than a model may have classes; more are taken for a continuum
_GLANCE_ROWS = 4_096  # enough to tell a continuum without sorting it all
TEXT = "text"


class LabelCounts:
    def __init__(self) -> None:
        self.vocabulary = Vocabulary()
        self.weights = np.zeros((2, 0))  # pairs, as in sums.py
        self.types: set[str] = set()  # TEXT, or NumPy's names
        self.whole = True
        self.continuous = False

    def add_rows(self, targets: Values, weights: NDArray[np.float64] | None) -> NDArray[Any]:
        """Returns numbers as they are, and text as places in the vocabulary."""
        if isinstance(targets, Levels):
            self.types.add(TEXT)
            places: NDArray[Any] = self.count(targets, weights)[targets.codes]
            return places
        self.types.add(targets.dtype.name)
        numbers = targets
        if weights is not None:
            numbers, weights = targets[weights > 0], weights[weights > 0]
        if numbers.dtype.kind == "f" and self.whole:
            self.whole = bool((numbers == np.rint(numbers)).all())
        if not self.continuous:
            self._count_numbers(numbers, weights)
        return targets

    def add_report(self, report: LabelReport) -> None:
        self.types.update(report.types)
        self.whole &= report.whole
        self.continuous |= report.counted is None
        if report.counted is not None and not self.continuous:
            places = report.counted.add_to(self.vocabulary)
            self._add_weights(places, np.frombuffer(report.weights).reshape(2, -1))

    def report(self) -> LabelReport:
        if self.continuous:
            return LabelReport(None, b"", sorted(self.types), self.whole)
        counted = Counted.of(self.vocabulary, np.arange(len(self.vocabulary)))
        return LabelReport(counted, self.weights.tobytes(), sorted(self.types), self.whole)

    def values(self) -> NDArray[Any]:
        """Labels that are numbers, in the vocabulary's order and a type that suits every batch."""
        words = self.vocabulary.words().tolist()
        if any(name.startswith("float") for name in self.types):
            return np.array([float(word) for word in words])
        numbers = [int(word) for word in words]
        if self.types == {"bool"}:
            return np.array(numbers, np.bool_)
        if "uint64" in self.types:
            return np.array(numbers, np.uint64 if min(numbers) >= 0 else np.float64)
        return np.array(numbers, np.int64)

    def _count_numbers(self, numbers: NDArray[Any], weights: NDArray[np.float64] | None) -> None:
        for some in numbers[:_GLANCE_ROWS], numbers:
            distinct = np.unique(some, return_counts=True)[0]  # else NumPy imports much more
            if len(distinct) > MOST_NUMBERS:
                self.continuous = True
                return
        words = [str(int(x)) if x == int(x) else repr(x) for x in distinct.tolist()]
        self.count(Levels(Words.of(words), np.searchsorted(distinct, numbers)), weights)

    def count(self, labels: Levels, weights: NDArray[np.float64] | None) -> NDArray[np.int32]:
        """Returns the place of each of the labels' names."""
        count = len(labels.names)
        rows = count_codes(labels.codes, count)
        used = np.flatnonzero(rows)
        totals = rows if weights is None else np.bincount(labels.codes, weights, count)
        if weights is not None:
            rows = np.bincount(labels.codes[weights > 0], minlength=count)
        places = np.zeros(count, np.int32)
        places[used] = self.vocabulary.add(labels.names.take(used), rows[used])
        self._add_weights(places[used], np.array([totals[used], np.zeros(len(used))]))
        return places

    def _add_weights(self, places: NDArray[np.int32], pairs: NDArray[np.float64]) -> None:
        count = len(self.vocabulary)
        earlier = np.zeros((2, count))
        earlier[:, : self.weights.shape[1]] = self.weights
        self.weights = added(earlier, np.array([np.bincount(places, p, count) for p in pairs]))
        self.continuous |= TEXT not in self.types and count > MOST_NUMBERS
