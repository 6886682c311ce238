"""A table's columns while a shard is converted: held narrow, with what the survey needs of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Values
from degas_zmq.data.shards.blocks import CodesPacker, NumbersPacker, Packer
from degas_zmq.data.shards.report import Counted
from degas_zmq.data.shards.sums import Means
from degas_zmq.data.slabs import DENSE_TYPES
from degas_zmq.data.threads import in_parallel
from degas_zmq.data.values.codes import count_codes, recoded
from degas_zmq.data.values.narrowing import narrowest
from degas_zmq.data.values.words import Levels, Vocabulary


class HeldColumns:
    def __init__(self, count: int, threads: int) -> None:
        self._threads = threads
        # Of the whole shard:
        self.vocabularies: dict[int, Vocabulary] = {}
        self.means = Means(count)
        self.counting: dict[int, float] = {}  # as in `Report`
        self._rows = 0
        # Of the slab to come:
        self._pieces: list[list[NDArray[Any]]] = [[] for _ in range(count)]
        self._gaps: dict[int, int] = {}

    def add(self, columns: list[Values], weights: NDArray[np.float64] | None) -> int:
        """Takes a batch, and returns the bytes that it is held in."""
        rows = len(columns[0])
        numbers = {k: values for k, values in enumerate(columns) if not isinstance(values, Levels)}
        self.means.add_rows(numbers, rows, weights)
        self._follow_counters(numbers)
        weighed = None if weights is None or weights.all() else weights > 0
        for k in range(len(columns)):
            if k not in numbers:
                self.vocabularies.setdefault(k, Vocabulary())

        def hold(k: int) -> None:
            values = columns[k]
            if isinstance(values, Levels):
                self._pieces[k].append(self._coded(k, values, weighed))
            else:
                self._pieces[k].append(self._narrowed(k, values))

        in_parallel(hold, range(len(columns)), self._threads)
        self._rows += rows
        return sum(pieces[-1].nbytes for pieces in self._pieces)

    def packers(self, rows: int) -> list[Packer]:
        """A dense block for each type that occurs, and one of codes for each column of text."""
        by_type: dict[str, dict[int, list[NDArray[Any]]]] = {name: {} for name in DENSE_TYPES}
        codes: list[Packer] = []
        for k, pieces in enumerate(self._pieces):
            if k in self.vocabularies:
                codes.append(CodesPacker(k, pieces, self.vocabularies[k].index.hashes))
            else:
                widest = max(pieces, key=lambda piece: piece.itemsize)
                by_type[widest.dtype.name][k] = pieces
        dense = [NumbersPacker(c, name, rows, self._gaps) for name, c in by_type.items() if c]
        return [*dense, *codes]

    def clear(self) -> None:
        self._pieces = [[] for _ in self._pieces]
        self._gaps = {}

    def levels(self) -> dict[int, Counted]:
        """Only those that a row of some weight has become features."""
        return {k: Counted.of(v, np.flatnonzero(v.rows)) for k, v in self.vocabularies.items()}

    def _narrowed(self, column: int, values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.kind == "f" and (gaps := int(np.count_nonzero(np.isnan(values)))):
            self._gaps[column] = self._gaps.get(column, 0) + gaps
            return values.astype(np.float64, copy=False)  # their mean will need it
        return values.astype(narrowest(values), copy=False)

    def _coded(
        self, column: int, values: Levels, weighed: NDArray[np.bool_] | None
    ) -> NDArray[Any]:
        """Each row's place in the column's vocabulary, which learns of the rows `weighed`."""
        levels = values.filled()
        vocabulary = self.vocabularies[column]
        counted = levels.codes if weighed is None else levels.codes[weighed]
        places = vocabulary.add(levels.names, count_codes(counted, len(levels.names)))
        return recoded(levels.codes, places, len(vocabulary))

    def _follow_counters(self, numbers: dict[int, NDArray[Any]]) -> None:
        if self._rows == 0:
            self.counting = {k: float(values[0]) for k, values in numbers.items()}
        self.counting = {
            k: first
            for k, first in self.counting.items()
            if _counts(numbers[k], first + self._rows)
        }


def _counts(values: NDArray[Any], first: float) -> bool:
    """Whether `values` are `first`, `first` + 1 and so on."""
    if float(values[-1]) != first + len(values) - 1:
        return False
    return bool((values == first + np.arange(len(values))).all())
