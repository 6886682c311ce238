"""The first context of a regression: the shards, with the schema that the master settled."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.data.catalog import end_reading
from degas_zmq.data.dataset import Schema
from degas_zmq.data.shards.settlement import Settlement
from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.holdings import Bytes, Holdings, shards_of
from degas_zmq.engine.program import Context, Run
from degas_zmq.glm.matrix.chunks import Chunk, KernelSlab, Tile, chunks_of, tiles_between
from degas_zmq.glm.matrix.nesting import Parents, find_parents
from degas_zmq.glm.shares import Division, Extent, Share
from degas_zmq.glm.tasks import Host, Setup
from degas_zmq.glm.vectors import Indices

DENSE_CHUNK_ROWS = 1 << 14  # the vectors stay in the cache, and Python's share stays small
SPARSE_CHUNK_ROWS = 1 << 17  # a row is cheap, and threads wait for each other between chunks
MOST_CHUNK_ROWS = 1 << 20
ENTRIES_PER_COLUMN = 24  # in a chunk, for those steps to be a small part of its cost


class ShardsSetup(Setup):
    kind: ClassVar[str] = "shards"
    settlement: Bytes
    width: int
    categories: Indices  # as in `Extent`
    rows: int
    chunk_rows: int

    def build(self, parent: Any) -> "Shards":
        return Shards(self, parent.holdings)


class Shards(Host):
    def __init__(self, setup: ShardsSetup, holdings: Holdings) -> None:
        end_reading()
        self.holdings = holdings
        self.settlement = Settlement(setup.settlement.tobytes())
        self.width = setup.width
        self.categories = setup.categories
        self.rows = setup.rows
        self.chunk_rows = setup.chunk_rows
        self._tables: dict[int, list[KernelSlab]] = {}
        self._dropped = holdings.dropped
        self._parents: dict[Share, list[Parents]] = {}

    def chunks(self, share: Share, outputs: int = 1) -> Iterator[Chunk]:
        """A share in pieces of bounded size, also where each row will have many `outputs`."""
        return chunks_of(self._tiles(share), min(self.chunk_rows, MOST_CHUNK_ROWS // outputs))

    def chunk(self, share: Share) -> Chunk:
        """A share in one piece."""
        return Chunk(self._tiles(share))

    def parents(self, share: Share) -> list[Parents]:
        """Return how the categorical columns nest in a share's slabs."""
        if share not in self._parents:
            slabs = [table.slab for table, _, _ in self._tiles(share)]
            self._parents = {share: find_parents(slabs, self.categories)}
        return self._parents[share]

    def _tiles(self, share: Share) -> list[Tile]:
        if self._dropped != self.holdings.dropped:  # the views would keep their memory
            self._dropped = self.holdings.dropped
            self._tables = {}
        shards = shards_of(share.needs)
        for shard in shards:
            if shard not in self._tables:
                slabs = self.settlement.slabs(shard, self.holdings.open(shard))
                self._tables[shard] = [KernelSlab(slab) for slab in slabs]
        tables = [table for shard in shards for table in self._tables[shard]]
        return tiles_between(tables, share.start, share.stop)


class Data(Struct, frozen=True):
    """The master's handle on data that it does not hold."""

    context: Context
    division: Division
    has_offsets: bool

    @classmethod
    def of(cls, summary: Summary, run: Run, work_bytes: int, *, direct: bool) -> "Data":
        extent = Extent(
            shard_rows=np.array(summary.shard_rows, np.int64),
            width=summary.width + 1,
            categories=_categories(summary.schema),
            entries=summary.entries,
            dense=summary.dense,
            work_bytes=work_bytes,
        )
        setup = ShardsSetup(
            settlement=np.frombuffer(summary.settlement, np.uint8),
            width=extent.width,
            categories=extent.categories,
            rows=summary.rows,
            chunk_rows=_chunk_rows(extent),
        )
        has_offsets = summary.offsets_digest is not None
        return cls(setup.context(None), Division(extent, run, direct=direct), has_offsets)


def _categories(schema: Schema) -> Indices:
    columns = schema.columns or []
    widths = np.array([column.width for column in columns], np.int64)
    stops = np.cumsum(widths)
    has_levels = np.array([column.levels is not None for column in columns], np.bool_)
    return np.column_stack([stops - widths, stops])[has_levels]


def _chunk_rows(extent: Extent) -> int:
    if extent.dense:
        return DENSE_CHUNK_ROWS
    wanted = ENTRIES_PER_COLUMN * extent.width * extent.rows // max(extent.entries, 1)
    return min(max(wanted, SPARSE_CHUNK_ROWS), MOST_CHUNK_ROWS)
