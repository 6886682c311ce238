"""A worker's view of its node's shards: where they are kept, and how they get there.

The store is found when the worker joins a master, and kept for a later master of the same run.
"""

import os
from pathlib import Path

import msgspec
import numpy as np

from degas_zmq.data.catalog import convert, visible
from degas_zmq.data.parts.stamps import Changed, Stamp
from degas_zmq.engine.holdings import Absent, Bytes, Place
from degas_zmq.engine.messages import Arrays, Job
from degas_zmq.errors import InputError, RunError
from degas_zmq.store.base import Shard, Store
from degas_zmq.store.budget import Budget
from degas_zmq.store.finding import StoreAddress, disk_of, find_store
from degas_zmq.store.packing import Unpacker
from degas_zmq.transports.shared_files import refresh


class NodeOptions(msgspec.Struct, frozen=True):
    """What a worker was started with."""

    scratch: str | None = None
    max_gigabytes: float | None = None  # by default the master's
    processes: int = 1  # that share the limit
    is_local: bool = False  # started by the master, and so sure to see the same files


class DataSpec(msgspec.Struct, frozen=True):
    """What a master tells its workers of the data. It travels with the job."""

    name: str  # of the shards; a resumed run's are called the same
    recipe: bytes  # for `data.catalog.convert`; empty if only the master can read
    reading_bytes: int  # the memory that converting a shard takes
    max_gigabytes: float | None
    master: StoreAddress
    stamps: list[Stamp]  # for workers on other machines

    def arrays(self) -> Arrays:
        return (np.frombuffer(msgspec.msgpack.encode(self), np.uint8),)


class NodeHoldings:
    """The engine's `Holdings`. A worker in the master's own process is `lent` its store."""

    spec: DataSpec
    budget: Budget

    def __init__(self, options: NodeOptions | None = None, lent: Store | None = None) -> None:
        self.options = options or NodeOptions(is_local=True)
        self.lent = lent
        self.store: Store | None = None
        self.opened: dict[int, Shard] = {}
        self.unpacker: Unpacker | None = None  # of the shard that is being received
        self.drops_seen = 0  # the store's count, when `opened` was last checked
        self._dropped = 0

    @property
    def work_bytes(self) -> int:
        """What this process may spend on arithmetic, by its own node's limit."""
        return self.budget.work_bytes

    @property
    def dropped(self) -> int:
        if self.store is not None and (drops := self.store.drops) != self.drops_seen:
            self.drops_seen = drops
            gone = self.opened.keys() - set(self.store.held())
            self._dropped += len(gone)
            for shard in gone:
                del self.opened[shard]
        return self._dropped

    def join(self, job: Job, arrays: Arrays) -> Place:
        spec = msgspec.msgpack.decode(arrays[0].data, type=DataSpec)
        if not self.options.is_local:
            _check_copies(spec.stamps)
        if self.store is not None and not self._may_keep(self.store, spec):
            self.close()
        self.spec = spec
        options = self.options
        self.budget = Budget.of(options.max_gigabytes or spec.max_gigabytes, options.processes)
        if self.store is None:
            memory_bytes = self.budget.shard_bytes(spec.reading_bytes)
            self.store = self.lent or find_store(
                spec.name, options.scratch, memory_bytes, spec.master
            )
        return Place(self.store.node, self.store.capacity(), self._sees_source())

    def held(self) -> list[int]:
        return self._joined.held()

    def report(self, shard: int) -> bytes | None:
        stored = self._joined.open(shard)
        return None if stored is None else stored.report

    def open(self, shard: int) -> list[Bytes]:
        if shard not in self.opened:
            stored = self._joined.open(shard)
            if stored is None:
                raise Absent(shard)
            self.opened[shard] = stored
        return self.opened[shard].buffers

    def load(self, shard: int) -> None:
        store = self._joined
        recipe = self.spec.recipe
        try:
            store.put(shard, lambda allocate: convert(recipe, shard, allocate, disk_of(store)))
        except Changed as error:
            if self.options.is_local:
                raise
            # This node's copy may be incomplete. The master will read the file, and can tell.
            raise RunError(f"{error.name} is not as the master found it") from None

    def receive(self, shard: int, offset: int, chunk: Bytes) -> None:
        if offset == 0:
            self._discard_draft()
            self.unpacker = Unpacker(self._joined.draft(shard))
        assert self.unpacker is not None
        try:
            if self.unpacker.write(chunk):
                self.unpacker = None
        except BaseException:
            self._discard_draft()
            raise

    def drop(self, shard: int) -> None:
        is_only_source = not self.spec.recipe and self._joined.node == self.spec.master.node
        if not is_only_source:
            self._joined.drop(shard)

    def close(self) -> None:
        """Leave the node. The last of its processes takes the shards along."""
        self._discard_draft()
        self._dropped += len(self.opened)
        self.opened = {}
        store, self.store = self.store, None
        if store is not None and store is not self.lent:
            store.close()

    def abandon(self) -> None:
        """The same from any thread, just before the process exits."""
        if self.store is not None and self.store.lease is not None:
            self.store.lease.leave()

    @property
    def _joined(self) -> Store:
        assert self.store is not None
        return self.store

    def _may_keep(self, store: Store, spec: DataSpec) -> bool:
        """A guest's files went with the master that it was the guest of."""
        is_same_master = spec.master == self.spec.master
        return spec.name == self.spec.name and (is_same_master or not store.is_guest)

    def _sees_source(self) -> bool:
        if not self.spec.recipe or self.options.is_local:
            return bool(self.spec.recipe)
        return visible(self.spec.recipe)

    def _discard_draft(self) -> None:
        unpacker, self.unpacker = self.unpacker, None
        if unpacker is not None:
            unpacker.draft.discard()


def _check_copies(stamps: list[Stamp]) -> None:
    """Refuse files that have the data's names and other content than the master's.

    The master could send the shards. But the user believes that the machines see the same data, and
    should learn otherwise. A file that cannot be read here is no fault.
    """
    for stamp in stamps:
        path = os.fsdecode(stamp.path)
        refresh(Path(path))
        if stamp.has_other_content():
            raise InputError(
                f"{path} holds different data here than on the master; make the two the "
                "same, or remove this one so that the master sends the data"
            )
