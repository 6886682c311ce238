"""What every kind of store promises.

- A shard appears whole or not at all, even if its writer is killed. Of two writers of one shard
  the first to finish wins, and neither waits for the other, which may be frozen.
- Buffers stay valid for as long as they are referred to, even if the shard is dropped meanwhile.
- Buffers are writable and shared, so that what is settled after reading is stored once a node.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from msgspec import Struct

from degas_zmq.engine.holdings import NoRoom
from degas_zmq.pages import Bytes
from degas_zmq.store.lease import Lease

Allocate = Callable[[int], Bytes]


class Shard(Struct, frozen=True, eq=False):
    buffers: list[Bytes]  # one to a slab
    report: bytes


def no_room(place: str, cause: OSError) -> NoRoom:
    return NoRoom(
        f"cannot keep the converted data in {place}: {cause.strerror}; "
        "free some space, or give a larger folder with --scratch"
    )


class Draft(ABC):
    """A shard that is being written. It ends with `commit` or `discard`."""

    @abstractmethod
    def allocate(self, size: int) -> Bytes:
        """The next buffer: zeroed, writable and aligned to 64 bytes. Raises NoRoom."""

    @abstractmethod
    def commit(self, report: bytes) -> None: ...

    @abstractmethod
    def discard(self) -> None: ...


class Store(ABC):
    node: str  # the same in all processes that share this store, and in no others
    lease: Lease | None = None  # this process's share in the run's folder, if it has one
    is_guest = False  # whether its shards go when another process leaves

    @property
    @abstractmethod
    def drops(self) -> int:
        """A number that changes when any process drops a shard."""

    @abstractmethod
    def capacity(self) -> int:
        """The bytes that it can hold, those that it does hold included."""

    @abstractmethod
    def held(self) -> list[int]:
        """The shards that are whole, in ascending order."""

    @abstractmethod
    def open(self, shard: int) -> Shard | None:
        """None if it is not held."""

    @abstractmethod
    def draft(self, shard: int) -> Draft: ...

    @abstractmethod
    def drop(self, shard: int) -> None:
        """Remove a shard for every process, if it is held."""

    @abstractmethod
    def close(self) -> None:
        """Leave. The last process to do so takes the shards along."""

    def put(self, shard: int, convert: Callable[[Allocate], bytes]) -> bytes:
        """Store the buffers that `convert` fills, and its report, which is also returned."""
        draft = self.draft(shard)
        try:
            report = convert(draft.allocate)
            draft.commit(report)
        except BaseException:
            draft.discard()
            raise
        return report
