"""A Dask worker's shards. It is one node, whose threads share them.

Dask makes each shard, and makes it again if it is lost. A node fetches those that the master gives
it over Dask's connections, unless they lie here already.
"""

import asyncio
import os
import threading
from functools import partial
from typing import Any

from degas_zmq.data.partitions import Converted
from degas_zmq.engine.holdings import Absent, Bytes, NoRoom, Place
from degas_zmq.engine.messages import Arrays, Job
from degas_zmq.errors import RunError
from degas_zmq.launch.dask.messages import on_loop
from degas_zmq.pages import page_out
from degas_zmq.resources import usable_memory_bytes
from degas_zmq.store.budget import LEAST_WORK_BYTES
from degas_zmq.store.disks import free_bytes

# Shares of a Dask worker's memory limit. Dask pauses it at 0.8, and can spill only its own data.
SHARD_SHARE = 0.3  # for the shards of all runs together; more are mapped from its local directory
WORK_SHARE = 0.15  # for the arithmetic of a run's threads together
RETRY_SECONDS = 0.1  # between asking for a shard that Dask is making again

_lock = threading.Lock()
_nodes: list["DaskHoldings"] = []  # those of all runs in this process


def is_leaving(dask_worker: Any) -> bool:
    return dask_worker.status.name not in ("running", "paused")


def work_bytes(memory_limit: int | None, threads: int) -> int:
    """What each thread of a Dask worker may spend on arithmetic."""
    limit = memory_limit or usable_memory_bytes()
    return max(int(WORK_SHARE * limit / threads), LEAST_WORK_BYTES)


class DaskHoldings:
    """The engine's `Holdings`."""

    def __init__(self, dask_worker: Any, keys: list[Any], dismissed: threading.Event) -> None:
        self.dask_worker = dask_worker
        self.keys = keys
        self.dismissed = dismissed
        self.id = os.urandom(8).hex()
        limit = dask_worker.memory_manager.memory_limit or usable_memory_bytes()
        self.memory_bytes = int(SHARD_SHARE * limit)
        self.work_bytes = work_bytes(limit, dask_worker.state.nthreads)
        self.shards: dict[int, Converted] = {}
        self.resident: dict[int, int] = {}  # the bytes of each shard that is not mapped
        self.dropped = 0
        with _lock:
            _nodes.append(self)

    def join(self, job: Job, arrays: Arrays) -> Place:
        folder = self.dask_worker.local_directory
        return Place(self.id, self.memory_bytes + free_bytes(folder), sees_source=True)

    def held(self) -> list[int]:
        return sorted(self.shards)

    def report(self, shard: int) -> bytes | None:
        found = self.shards.get(shard)
        return None if found is None else found.fingerprint

    def open(self, shard: int) -> list[Bytes]:
        if (found := self.shards.get(shard)) is None:
            raise Absent(shard)
        return found.buffers

    def load(self, shard: int) -> None:
        fetch = partial(self._fetch, self.keys[shard])
        try:
            fetched: Converted | None = on_loop(self.dask_worker.loop, fetch)
        except Exception:
            if not is_leaving(self.dask_worker):  # if it is, it has closed its connections
                raise
            fetched = None
        if fetched is None:
            raise Absent(shard)  # any other error would end the run, which others can carry on
        with _lock:
            siblings = (node for node in _nodes if node.dask_worker is self.dask_worker)
            used = sum(sum(node.resident.values()) for node in siblings)
            fits = used + fetched.size <= self.memory_bytes
            if fits:
                self.resident[shard] = fetched.size
        folder = self.dask_worker.local_directory
        try:
            self.shards.setdefault(shard, fetched.aligned() if fits else fetched.on_disk(folder))
        except OSError as error:
            raise NoRoom(
                f"cannot keep the converted data in {folder}: {error.strerror}; add Dask workers, "
                "or give them a larger local directory"
            ) from None

    def receive(self, shard: int, offset: int, chunk: Bytes) -> None:
        raise RunError(f"shard {shard} could not be fetched from Dask")

    def drop(self, shard: int) -> None:
        with _lock:
            self.resident.pop(shard, None)
            if self.shards.pop(shard, None) is not None:
                self.dropped += 1

    def trim(self) -> None:
        """Leave mapped shards to the page cache: Dask counts their pages against its limit."""
        for shard, found in list(self.shards.items()):
            if shard not in self.resident:
                for buffer in found.buffers:
                    page_out(buffer)

    def close(self) -> None:
        with _lock:
            _nodes.remove(self)
        self.shards.clear()

    async def _fetch(self, key: Any) -> Any:
        """None once dismissed. It waits for a lost shard: if that stays so, the caller gives up."""
        fetching = asyncio.ensure_future(self._fetch_once(key))
        try:
            while not self.dismissed.is_set():
                await asyncio.wait([fetching], timeout=RETRY_SECONDS)
                if fetching.done():
                    if (found := fetching.result()) is not None:
                        return found
                    await asyncio.sleep(RETRY_SECONDS)
                    fetching = asyncio.ensure_future(self._fetch_once(key))
        finally:
            fetching.cancel()
        return None

    async def _fetch_once(self, key: Any) -> Any:
        from distributed.worker import get_data_from_worker

        here = self.dask_worker
        if key in here.data:
            return here.data[key]
        try:
            (holders,) = (await here.scheduler.who_has(keys=[key])).values()
            for holder in holders[:1]:
                reply: Any = await get_data_from_worker(here.rpc, [key], holder, who=here.address)
                return reply.get("data", {}).get(key)  # a busy holder sends none
        except OSError:  # the holder has died, and the scheduler will soon know
            pass
        return None
