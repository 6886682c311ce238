"""The master's side of the shards: it forwards them to nodes that cannot read the source."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from degas_zmq.engine.holdings import Bytes
from degas_zmq.errors import RunError
from degas_zmq.store.base import Allocate, Store
from degas_zmq.store.packing import Packed

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor


class Forwarder:
    """The engine's `Supply`.

    A shard that the master's node holds is sent from there. Any other is converted on a thread,
    into a staging store that only this thread uses, and stays until the engine releases it.
    """

    def __init__(
        self,
        store: Store,
        sizes: list[int],
        reports: dict[int, bytes],
        *,
        convert: Callable[[int, Allocate], bytes],
        new_staging: Callable[[], Store],
        awaits_nodes: bool,
    ) -> None:
        self.store = store
        self.sizes = sizes
        self.reports = reports
        self.awaits_nodes = awaits_nodes
        self.convert = convert
        self.new_staging = new_staging
        self.staging: Store | None = None
        self.executor: ThreadPoolExecutor | None = None
        self.ready: dict[int, Packed] = {}
        self.converting: dict[int, Future[Packed]] = {}
        self.closed = False

    def read(self, shard: int, offset: int) -> Bytes | None:
        if shard not in self.ready and shard not in self.converting:
            self._begin(shard)
        if shard in self.converting and self.converting[shard].done():
            self.ready[shard] = self.converting.pop(shard).result()
        return self.ready[shard].chunk(offset) if shard in self.ready else None

    def release(self, shard: int) -> None:
        self.ready.pop(shard, None)
        if shard in self.converting:
            self.converting.pop(shard).cancel()

    def close(self) -> None:
        self.closed = True
        if self.executor is not None:
            self.executor.shutdown(cancel_futures=True)
        if self.staging is not None:
            self.staging.close()

    def _begin(self, shard: int) -> None:
        stored = self.store.open(shard)
        if stored is not None:
            self.ready[shard] = Packed(stored)
            return
        if self.executor is None:
            from concurrent.futures import ThreadPoolExecutor

            self.executor = ThreadPoolExecutor(1, "degas-forward")
        self.converting[shard] = self.executor.submit(self._stage, shard)

    def _stage(self, shard: int) -> Packed:
        if self.staging is None:
            self.staging = self.new_staging()
        staging = self.staging
        staging.put(shard, lambda allocate: self.convert(shard, partial(self._allocate, allocate)))
        stored = staging.open(shard)
        assert stored is not None
        staging.drop(shard)  # its space is free again once nothing refers to the buffers
        return Packed(stored)

    def _allocate(self, allocate: Allocate, size: int) -> Bytes:
        """A shard can take minutes to read, so the end of the run stops it at its next slab."""
        if self.closed:
            raise RunError("the run has ended")
        return allocate(size)
