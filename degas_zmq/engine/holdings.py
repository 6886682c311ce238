"""What the engine asks of whoever stores shards: `Holdings` on a worker, `Supply` on the master.

The engine knows a shard by its number and size alone. Its *report* is what reading it found out,
as bytes: the method gets each once, and every further copy of the shard must have the same one.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import xxhash
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.messages import Arrays, Job
from degas_zmq.errors import RunError

Bytes = NDArray[np.uint8]
Needs = int  # a set of shards, as bits; 0 needs none
Spans = list[tuple[int, int]]  # of shards: the first of each, and the one after its last
MAX_FORWARDED = 2  # shards at once: one is converted while the other is sent


class Absent(LookupError):
    """This node does not hold a shard. The master learns so, and hands the task out again."""


class NoRoom(RunError):
    """A shard does not fit on this node. The run ends with this message if no other can take it."""


class Place(Struct, frozen=True):
    """A node, as one of its workers finds it."""

    id: str  # the same for exactly the workers that share their shards; at most 255 characters
    capacity: int  # bytes of shards that it can hold, with those that it holds already
    sees_source: bool  # if not, its shards come through the master
    holds: Spans | None = None  # the only shards that it can load, if it cannot load all


class Holdings(Protocol):
    """A node's shards, as one worker sees them. It is the `parent` of the job's handler.

    Siblings load different shards at once. Two may load the same one, if the first was taken for
    lost; the second must then not wait for the first. A shard is held whole or not at all.
    """

    @property
    def dropped(self) -> int:
        """Grows when a shard that was opened here is gone, so handlers clear what they derived."""

    def join(self, job: Job, arrays: Arrays) -> Place:
        """Get ready for a job. Called once for each master; the same job keeps its shards."""

    def held(self) -> list[int]:
        """The shards that the node holds now, whoever loaded them."""

    def report(self, shard: int) -> bytes | None:
        """The report stored with a shard, or None if the node does not hold it."""

    def open(self, shard: int) -> list[Bytes]:
        """A shard's buffers. Raises `Absent`."""

    def load(self, shard: int) -> None:
        """Read a shard from the source. Raises `NoRoom`, or `InputError` if the source is bad."""

    def receive(self, shard: int, offset: int, chunk: Bytes) -> None:
        """Keep a chunk of a shard's packed form. After the last, the shard is held.

        Chunks come in order, each once. An `offset` of 0 abandons any shard that this worker had
        begun. Raises `NoRoom`.
        """

    def drop(self, shard: int) -> None:
        """Free a shard, if it is held. The master's own node may keep what it has to forward."""


class Supply(Protocol):
    """The master's side of the shards."""

    @property
    def sizes(self) -> list[int]:
        """The bytes of each shard; an upper estimate will do."""

    @property
    def reports(self) -> dict[int, bytes]:
        """Those that the master has from the start. No worker is asked for them."""

    @property
    def awaits_nodes(self) -> bool:
        """Whether more nodes may join. If not, data that fits nowhere ends the run at once."""

    def read(self, shard: int, offset: int) -> Bytes | None:
        """The next bounded chunk of a shard's packed form, which must tell its own end.

        It must not block: None means "ask again". An offset may be asked for more than once. At
        most MAX_FORWARDED shards are between their first `read` and their `release`. An error
        raised here ends the run.
        """

    def release(self, shard: int) -> None:
        """No node is receiving `shard` any more. It may be read again later."""


def needs_of(shards: Sequence[int]) -> Needs:
    """Bit s is set for each shard s."""
    bits = np.zeros(max(shards, default=0) + 1, np.uint8)
    bits[list(shards)] = 1
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def shards_of(needs: Needs) -> list[int]:
    """In ascending order."""
    packed = np.frombuffer(needs.to_bytes(-(-needs.bit_length() // 8), "little"), np.uint8)
    shards: list[int] = np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist()
    return shards


def digest_of(report: bytes) -> int:
    """63 bits, which fit any array of integers."""
    return xxhash.xxh3_64_intdigest(report) >> 1
