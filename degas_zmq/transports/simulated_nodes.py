"""Shards for the simulator. They may claim any size, and so take any virtual time to read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import msgspec
import numpy as np

from degas_zmq.engine.holdings import Absent, Bytes, NoRoom, Place
from degas_zmq.engine.messages import Arrays, Job
from degas_zmq.engine.program import UNLIMITED

Shard = tuple[list[Bytes], bytes]  # the buffers and the report
LENGTH_BYTES = 8  # a packed shard opens with its length
ALIGNMENT = 64  # of a real node's buffers


@dataclass(eq=False)
class SimulatedSupply:
    """The engine's `Supply`. It answers `polls` times that a shard is not ready to forward."""

    sizes: list[int]
    convert: Callable[[int], Shard]
    reports: dict[int, bytes] = field(default_factory=dict)
    awaits_nodes: bool = True
    chunk_bytes: int = 4 << 20
    polls: int = 0
    staged: dict[int, Bytes] = field(default_factory=dict)
    _asked: dict[int, int] = field(default_factory=dict)

    def read(self, shard: int, offset: int) -> Bytes | None:
        self._asked[shard] = self._asked.get(shard, 0) + 1
        if shard not in self.staged:
            buffers, report = self.convert(shard)
            body = msgspec.msgpack.encode(([buffer.data for buffer in buffers], report))
            length = len(body).to_bytes(LENGTH_BYTES, "little")
            self.staged[shard] = np.frombuffer(length + body, np.uint8)
        if self._asked[shard] <= self.polls:
            return None
        return self.staged[shard][offset : offset + self.chunk_bytes]

    def release(self, shard: int) -> None:
        del self.staged[shard], self._asked[shard]


@dataclass(eq=False)
class SimulatedNode:
    """What the workers of one machine share. It has `room` bytes, whatever `capacity` it states."""

    name: str
    source: SimulatedSupply
    capacity: int = UNLIMITED
    room: float = math.inf
    sees_source: bool = True
    bytes_per_second: float = math.inf  # of one worker that reads the source
    shards: dict[int, Shard] = field(default_factory=dict)
    loads: int = 0
    drops: int = 0

    @property
    def held_bytes(self) -> int:
        return sum(self.source.sizes[shard] for shard in self.shards)

    def load_seconds(self, shard: int) -> float:
        return 0.0 if shard in self.shards else self.source.sizes[shard] / self.bytes_per_second

    def put(self, shard: int, content: Shard) -> None:
        room = min(self.room, self.capacity)
        if room < UNLIMITED and self.held_bytes + self.source.sizes[shard] > room:
            raise NoRoom(f"no room for shard {shard} on {self.name}")
        self.shards[shard] = content
        self.loads += 1

    def remove(self, shard: int) -> None:
        if self.shards.pop(shard, None) is not None:
            self.drops += 1


class SimulatedHoldings:
    """The engine's `Holdings`, for one worker of `node`."""

    def __init__(self, node: SimulatedNode) -> None:
        self.node = node
        self.packed = bytearray()

    @property
    def dropped(self) -> int:
        return self.node.drops

    def join(self, job: Job, arrays: Arrays) -> Place:
        return Place(self.node.name, self.node.capacity, self.node.sees_source)

    def held(self) -> list[int]:
        return list(self.node.shards)

    def report(self, shard: int) -> bytes | None:
        return self.node.shards[shard][1] if shard in self.node.shards else None

    def open(self, shard: int) -> list[Bytes]:
        if shard not in self.node.shards:
            raise Absent(shard)
        return self.node.shards[shard][0]

    def load(self, shard: int) -> None:
        if not self.node.sees_source:
            raise FileNotFoundError(f"{self.node.name} cannot see the source")
        self.node.put(shard, self.node.source.convert(shard))

    def receive(self, shard: int, offset: int, chunk: Bytes) -> None:
        if offset == 0:
            self.packed = bytearray()
        self.packed += chunk.tobytes()
        length, body = self.packed[:LENGTH_BYTES], self.packed[LENGTH_BYTES:]
        if len(length) == LENGTH_BYTES and len(body) == int.from_bytes(length, "little"):
            buffers, report = msgspec.msgpack.decode(body, type=tuple[list[bytes], bytes])
            self.node.put(shard, ([_aligned(part) for part in buffers], report))

    def drop(self, shard: int) -> None:
        self.node.remove(shard)


def _aligned(content: bytes) -> Bytes:
    room = np.empty(len(content) + ALIGNMENT, np.uint8)
    buffer = room[-room.ctypes.data % ALIGNMENT :][: len(content)]
    buffer[:] = np.frombuffer(content, np.uint8)
    return buffer
