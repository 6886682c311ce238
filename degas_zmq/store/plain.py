"""A store in the memory of one process, for a run without worker processes."""

import os

import numpy as np

from degas_zmq.pages import Bytes
from degas_zmq.store.base import Draft, Shard, Store

ALIGNMENT = 64  # a cache line


class PlainStore(Store):
    def __init__(self, memory_bytes: int) -> None:
        self.node = os.urandom(8).hex()
        self.memory_bytes = memory_bytes
        self.shards: dict[int, Shard] = {}
        self._drops = 0

    @property
    def drops(self) -> int:
        return self._drops

    def capacity(self) -> int:
        return self.memory_bytes

    def held(self) -> list[int]:
        return sorted(self.shards)

    def open(self, shard: int) -> Shard | None:
        return self.shards.get(shard)

    def draft(self, shard: int) -> Draft:
        return _PlainDraft(self, shard)

    def drop(self, shard: int) -> None:
        if self.shards.pop(shard, None) is not None:
            self._drops += 1

    def close(self) -> None:
        self.shards.clear()


class _PlainDraft(Draft):
    def __init__(self, store: PlainStore, shard: int) -> None:
        self.store = store
        self.shard = shard
        self.buffers: list[Bytes] = []

    def allocate(self, size: int) -> Bytes:
        room = np.zeros(size + ALIGNMENT, np.uint8)
        start = -room.ctypes.data % ALIGNMENT
        self.buffers.append(room[start : start + size])
        return self.buffers[-1]

    def commit(self, report: bytes) -> None:
        self.store.shards.setdefault(self.shard, Shard(self.buffers, report))

    def discard(self) -> None:
        self.buffers = []
