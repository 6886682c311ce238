"""Rows of several slabs as one run, in the form that the compiled loops read (csrc/kernels.h)."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.slabs import CODE_TYPES, DENSE_TYPES, Block, Dense, Slab, Sparse
from degas_zmq.glm.vectors import Indices

SPARSE = len(DENSE_TYPES)  # kinds of block: DENSE_TYPES, then this, then CODE_TYPES
BELOW_ONE = 0.999  # what is added before rounding down must never reach a whole row


class KernelSlab:
    """A slab, with a `Block` of kernels.h for each of its blocks."""

    def __init__(self, slab: Slab) -> None:
        self.slab = slab
        self.blocks = np.array([_describe(block) for block in slab.blocks], np.uint64)
        self.address = self.blocks.ctypes.data
        self.all_bytes = all(isinstance(b, Dense) and b.values.itemsize == 1 for b in slab.blocks)


Tile = tuple[KernelSlab, int, int]  # a slab, its first row here, and the row after its last


class Chunk:
    """Tiles end to end. A vector "of the chunk" has a value for each of their rows, in turn."""

    def __init__(self, tiles: Sequence[Tile]) -> None:
        self.tiles = tiles
        offsets = list(accumulate((last - first for _, first, last in tiles), initial=0))
        self.rows = offsets[-1]
        fields = [
            (table.address, len(table.blocks), table.slab.rows, first, last, offset)
            for (table, first, last), offset in zip(tiles, offsets, strict=False)
        ]
        self.handle = np.array(fields, np.uint64)  # an array of `Tile` in kernels.h

    @classmethod
    def of_slabs(cls, slabs: Sequence[Slab]) -> "Chunk":
        return cls([(KernelSlab(slab), 0, slab.rows) for slab in slabs])

    @property
    def all_bytes(self) -> bool:
        return all(table.all_bytes for table, _, _ in self.tiles)

    @property
    def is_weighted(self) -> bool:
        return any(table.slab.weights is not None for table, _, _ in self.tiles)

    def targets(self, column: int) -> NDArray[np.float64]:
        return _joined([t.slab.targets[column, first:last] for t, first, last in self.tiles])

    def weights(self) -> NDArray[np.float64]:
        parts = [
            np.ones(last - first) if table.slab.weights is None else table.slab.weights[first:last]
            for table, first, last in self.tiles
        ]
        return _joined(parts)

    def offsets(self) -> NDArray[np.float64] | None:
        spans = [(table.slab.offsets, first, last) for table, first, last in self.tiles]
        parts = [offsets[first:last] for offsets, first, last in spans if offsets is not None]
        return _joined(parts) if parts else None

    def positions(self) -> Indices:
        """Each row's place in the data set."""
        parts = [
            np.add(table.slab.order[first:last], table.slab.first, dtype=np.int64)
            for table, first, last in self.tiles
        ]
        return np.concatenate([np.empty(0, np.int64), *parts])


def tiles_between(tables: Sequence[KernelSlab], start: float, stop: float) -> list[Tile]:
    """The rows of each slab from the share `start` of its length to the share `stop`.

    Ranges that meet cover every row once. Each slab rounds its own way, or short slabs would all
    give their odd rows to the same range.
    """
    tiles = []
    for number, table in enumerate(tables):
        rounding = (0.5 + number * math.sqrt(2)) % 1 * BELOW_ONE
        first, last = (int(table.slab.rows * edge + rounding) for edge in (start, stop))
        if first < last:
            tiles.append((table, first, last))
    return tiles


def chunks_of(tiles: Sequence[Tile], most_rows: int) -> Iterator[Chunk]:
    """`tiles` in chunks of nearly equal length, none longer than `most_rows`."""
    total = sum(last - first for _, first, last in tiles)
    length = math.ceil(total / math.ceil(total / most_rows)) if total else 0
    held: list[Tile] = []
    room = length
    for table, first, last in tiles:
        while first < last:
            taken = min(last - first, room)
            held.append((table, first, first + taken))
            first += taken
            room -= taken
            if not room:
                yield Chunk(held)
                held = []
                room = length
    if held:
        yield Chunk(held)


def _joined(parts: list[NDArray[Any]]) -> NDArray[np.float64]:
    """A new array, which the caller may change."""
    return np.concatenate(parts, dtype=np.float64) if parts else np.empty(0)


def _describe(block: Block) -> tuple[int, ...]:
    count = len(block.features)
    features = _address(block.features, "int64")
    if isinstance(block, Dense):
        kind = block.values.dtype.name
        values = _address(block.values, kind)
        return DENSE_TYPES.index(kind), count, block.values.shape[1], features, values, 0, 0
    if isinstance(block, Sparse):
        values = _address(block.values, "float64")
        rows = _address(block.rows, "int32")
        return SPARSE, count, 0, features, values, rows, _address(block.starts, "int64")
    kind = block.codes.dtype.name
    return (
        SPARSE + 1 + CODE_TYPES.index(kind),
        count,
        0,
        features,
        _address(block.codes, kind),
        0,
        0,
    )


def _address(array: NDArray[Any], kind: str) -> int:
    if array.dtype != np.dtype(kind) or not (array.flags.c_contiguous and array.flags.aligned):
        raise TypeError(f"a slab has an array of {array.dtype} where it needs plain {kind}")
    return int(array.ctypes.data)
