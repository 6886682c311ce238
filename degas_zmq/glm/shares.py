"""Which rows a task covers, and how the master divides the data among tasks.

The shares of one division cover every row once. None spans two units of placement, so some node
holds all that a task needs.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.holdings import Needs, needs_of, shards_of
from degas_zmq.engine.program import Run
from degas_zmq.glm.vectors import Indices

LEAST_WIDTH = 12  # this many workers always get tasks
VALUES_PER_WORKER = 12_000_000  # a millisecond of a sweep; with less, messages cost more than it
DEAR_VALUES = 10_000_000  # for each worker: beside their pass, a few more messages are little
ROW_VALUES = 20  # a row's loss costs as much as so many values
FEW_VALUES = 100_000  # one worker is done with these before a second has heard of them
LEAST_BLOCKS = 4
WHOLE_SHARDS = 16  # a share of this many whole shards is an even sample, and is read in long runs
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly, and in step with no period


class Share(Struct, frozen=True, array_like=True):
    """The same range of the rows in every slab of some shards.

    A slab's rows are shuffled, so a share is a random sample of its shards, however the source
    was sorted.
    """

    shards: bytes  # a set, as little-endian bits
    rows: float  # about how many it covers
    start: float = 0.0  # the range, as shares of a slab's length
    stop: float = 1.0

    @property
    def needs(self) -> Needs:
        return int.from_bytes(self.shards, "little")

    def split(self, count: int) -> list["Share"]:
        length = self.stop - self.start
        edges = [self.start + length * i / count for i in range(count)] + [self.stop]
        return [Share(self.shards, self.rows / count, *edges[i : i + 2]) for i in range(count)]

    def sample(self, rows: float) -> "Share":
        """About `rows` of the rows, or all."""
        if rows >= self.rows:
            return self
        stop = self.start + (self.stop - self.start) * rows / self.rows
        return replace(self, rows=rows, stop=stop)


class Extent(Struct, frozen=True, kw_only=True):
    """All that the master knows of the data before its first sweep."""

    shard_rows: Indices
    width: int  # the features, and the intercept
    categories: Indices  # of each categorical column: its first feature, and the one after its last
    entries: int  # stored values
    dense: bool  # whether every block of columns is
    work_bytes: int  # what one process may spend on arithmetic

    @property
    def rows(self) -> int:
        return int(self.shard_rows.sum())


class Division:
    """Divides the data into shares, none of which spans two units of placement."""

    def __init__(self, extent: Extent, run: Run, *, direct: bool = False) -> None:
        """`direct`: nobody counts on the workers all getting tasks."""
        self.is_tiny = direct and extent.entries < FEW_VALUES
        self.extent = extent
        self.run = run
        self.rows = extent.rows
        self.whole = self._share(list(range(len(extent.shard_rows))))
        self._units: list[Needs] = []
        self._known: dict[int, list[Share]] = {}

    @property
    def is_spread(self) -> bool:
        """Whether nodes hold different parts of the data."""
        return len(self.run.units) > 1

    @property
    def workers(self) -> int:
        """The number of workers that the data can keep busy."""
        if self.is_tiny:
            return 1
        return min(self.run.workers, max(LEAST_WIDTH, self.extent.entries // VALUES_PER_WORKER))

    def shares(self, wanted: int) -> list[Share]:
        """`wanted` shares, or the next multiple of the number of units. None is of empty shards."""
        if self.run.units != self._units:
            self._units = list(self.run.units)
            self._known = {}
        each = max(math.ceil(wanted / len(self._units)), 1)
        if each not in self._known:
            shares = (share for unit in self._units for share in self._divide(unit, each))
            self._known[each] = [share for share in shares if share.rows]
        return self._known[each]

    def for_sweep(self) -> list[Share]:
        """A share for each worker."""
        return self.shares(min(self.workers, self.rows))

    def for_blocks(self, most: int = 2**62) -> list[Share]:
        """The blocks of a stage over rows: two for each worker."""
        return self.shares(max(min(max(2 * self.workers, LEAST_BLOCKS), most), 1))

    def for_gradient(self) -> list[Share]:
        """The blocks where a pass is dear, since a `rows` stage then reuses their gradients."""
        values = self.extent.entries + ROW_VALUES * self.rows
        dear = self.is_spread or values > DEAR_VALUES * self.workers
        return self.for_blocks() if dear else self.for_sweep()

    def _divide(self, unit: Needs, count: int) -> list[Share]:
        """`count` even samples of a unit: sets of whole shards if it has many, or else ranges."""
        shards = shards_of(unit)
        if count == 1 or len(shards) < WHOLE_SHARDS * count:
            return self._share(shards).split(count)
        scattered = np.array(shards)[np.argsort(np.arange(len(shards)) * GOLDEN % 1)]
        sizes = self.extent.shard_rows[scattered]
        if sizes.max() * WHOLE_SHARDS * count > 2 * sizes.sum():  # too unequal to deal out
            return self._share(shards).split(count)
        middles = np.cumsum(sizes) - sizes / 2
        owners = np.minimum(middles * count // max(sizes.sum(), 1), count - 1)
        return [self._share(scattered[owners == owner].tolist()) for owner in range(count)]

    def _share(self, shards: list[int]) -> Share:
        needs = needs_of(shards)
        packed = needs.to_bytes(-(-needs.bit_length() // 8), "little")
        return Share(packed, float(self.extent.shard_rows[shards].sum()))
