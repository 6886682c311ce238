"""A regression's shards on a Dask cluster, whose futures hold them.

The caller has surveyed the shards, so the master knows only their sizes and fingerprints. No shard
passes through it.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from msgspec import Struct

from degas_zmq.data.catalog import Catalog
from degas_zmq.data.partitions import Converted, ShardInfo
from degas_zmq.data.shards.settlement import Settlement
from degas_zmq.data.slabs import Slab
from degas_zmq.engine.holdings import Bytes
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.program import unplanned
from degas_zmq.errors import RunError
from degas_zmq.launch.base import Supplied
from degas_zmq.launch.dask.holdings import work_bytes
from degas_zmq.launch.dask.messages import on_loop
from degas_zmq.launch.dask.waiting import ANSWER_SECONDS, WORKER_SECONDS, await_worker, gathered

FAILED = ("error", "cancelled")  # of a future; a "lost" one is being made again


class KnownShards(Struct, frozen=True):
    """The engine's `Supply`: what the master knows of shards that it never reads."""

    sizes: list[int]
    reports: dict[int, bytes]  # their fingerprints, since the caller has surveyed them
    awaits_nodes: bool = True

    def read(self, shard: int, offset: int) -> Bytes | None:
        raise RunError(f"a Dask worker could not fetch shard {shard}; see the workers' logs")

    def release(self, shard: int) -> None:
        """Nothing is forwarded."""


class ClusterShards(Struct, frozen=True):
    """Converted shards on a cluster. `recover` replaces the future of a lost one, or raises."""

    client: Any
    futures: list[Any]
    infos: list[ShardInfo]
    recover: Callable[[int], None]

    def check(self) -> None:
        for shard, future in enumerate(self.futures):
            if future.status in FAILED:
                self.recover(shard)

    def supplied(self) -> Supplied:
        fingerprints = dict(enumerate(info.fingerprint for info in self.infos))
        known = KnownShards([info.size for info in self.infos], fingerprints)
        work = Work(Job("regression", {}), unplanned, (), known)
        reports = dict(enumerate(info.report for info in self.infos))
        return Supplied(work, reports, self._room(), partial(on_slabs, self.client, self.futures))

    def _room(self) -> int:
        """Return what a task may spend, whichever of the present workers gets it."""
        identity = on_loop(self.client.loop, self.client.scheduler.identity, ANSWER_SECONDS)
        workers = identity["workers"].values()
        rooms = (work_bytes(worker["memory_limit"], worker["nthreads"]) for worker in workers)
        return min(rooms, default=work_bytes(1, 1))


@contextmanager
def scattered(client: Any, catalog: Catalog) -> Iterator[ClusterShards]:
    """Convert the shards here, and send them one at a time; again if one is lost."""
    name = f"degas-zmq-shard-{os.urandom(16).hex()}"

    def send(shard: int) -> tuple[Any, ShardInfo]:
        converted = Converted.of(partial(catalog.convert, shard))
        key = f"{name}-{shard}"
        await_worker(client)
        futures = client.scatter({key: converted}, timeout=WORKER_SECONDS)
        return futures[key], converted.info()

    def recover(shard: int) -> None:
        shards.futures[shard].release()
        shards.futures[shard], _ = send(shard)

    shards = ClusterShards(client, [], [], recover)
    try:
        for future, info in map(send, range(len(catalog.sizes))):
            shards.futures.append(future)
            shards.infos.append(info)
        yield shards
    finally:
        for future in shards.futures:
            future.release()


def on_slabs(
    client: Any, shards: list[Any], settlement: bytes, function: Callable[[list[Slab]], Any]
) -> list[Any]:
    """Call `function` with each shard's slabs: on the cluster of `client`, or with None here."""
    settled = partial(_on_slabs, settlement, function)
    if client is None:
        return list(map(settled, range(len(shards)), shards))
    return gathered(client, client.map(settled, range(len(shards)), shards, pure=False))


def _on_slabs(
    settlement: bytes, function: Callable[[list[Slab]], Any], shard: int, converted: Converted
) -> Any:
    return function(Settlement(settlement).slabs(shard, converted.aligned().buffers))
