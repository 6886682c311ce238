"""A regression plan carried out on a Dask cluster, whose futures hold the shards.

The caller has surveyed the shards, so the master knows only their sizes and fingerprints. No shard
passes through it.
"""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from msgspec import Struct

from degas_zmq.data.catalog import Catalog, Summary
from degas_zmq.data.memory.partitions import Converted
from degas_zmq.engine.holdings import Bytes
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.program import Reports, Run, Steps
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.calls import Observer, Snapshot
from degas_zmq.launch.dask.client import ANSWER_SECONDS, ClusterRun
from degas_zmq.launch.dask.holdings import work_bytes
from degas_zmq.launch.dask.messages import RunSpec, on_loop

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
    """Surveyed shards on a cluster. `recover` replaces the future of a lost one, or raises."""

    client: Any
    futures: list[Any]
    known: KnownShards
    summary: Summary
    recover: Callable[[int], None]
    for_one_fit: bool = False  # whether `fit` releases the futures; if not, their owner does

    def fit(self, plan: Plan, settings: Settings, observer: Observer | None) -> Snapshot:
        def check() -> None:
            for shard, future in enumerate(self.futures):
                if future.status in FAILED:
                    self.recover(shard)

        try:
            spec = RunSpec(
                work=partial(_work, self.known, self.summary, plan, self._room()),
                settings=settings,
                restored=None if observer is None else observer.restore(self.summary, plan),
                shard_keys=[future.key for future in self.futures],
            )
            return ClusterRun(self.client, observer=observer, check=check).carry_out(spec)
        finally:
            for future in self.futures if self.for_one_fit else []:
                future.release()

    def _room(self) -> int:
        """What a task may spend, whichever of the present workers gets it."""
        identity = on_loop(self.client.loop, self.client.scheduler.identity, ANSWER_SECONDS)
        workers = identity["workers"].values()
        rooms = (work_bytes(worker["memory_limit"], worker["nthreads"]) for worker in workers)
        return min(rooms, default=work_bytes(1, 1))


def scatter(client: Any, catalog: Catalog) -> ClusterShards:
    """Rows in the caller's memory, converted here and sent a shard at a time; again if lost."""
    name = f"degas-zmq-shard-{os.urandom(16).hex()}"
    survey = catalog.survey()
    known = KnownShards([], {})

    def send(shard: int, converted: Converted) -> Any:
        key = f"{name}-{shard}"
        return client.scatter({key: converted}, timeout=Settings().wait_seconds)[key]

    def recover(shard: int) -> None:
        futures[shard].release()
        futures[shard] = send(shard, Converted.of(partial(catalog.convert, shard)))

    futures: list[Any] = []
    with _released_on_error(futures):
        for shard in range(len(catalog.sizes)):
            converted = Converted.of(partial(catalog.convert, shard))
            survey.add(shard, converted.report)
            known.sizes.append(converted.size)
            known.reports[shard] = converted.fingerprint
            futures.append(send(shard, converted))
        return ClusterShards(client, futures, known, survey.finish(), recover, for_one_fit=True)


def gathered(client: Any, futures: list[Any]) -> list[Any]:
    """The futures' results. A task's own error is raised as it is."""
    with _released_on_error(futures), losses_explained():
        results: list[Any] = client.gather(futures)
    return results


@contextmanager
def _released_on_error(futures: list[Any]) -> Iterator[None]:
    """Or the error's traceback would keep their data on the cluster."""
    try:
        yield
    except BaseException:
        for future in futures:
            future.release()
        raise


@contextmanager
def losses_explained() -> Iterator[None]:
    """Turns Dask's errors for a lost partition into ones that say what to do."""
    killed = getattr(sys.modules.get("distributed"), "KilledWorker", ())
    try:
        yield
    except killed as error:
        raise RunError(
            f"Dask gave up on a partition, after several workers died with it ({error}); "
            "make the partitions smaller, or give the workers more memory"
        ) from error
    except CancelledError as error:
        raise RunError(
            "Dask has lost a partition of the data and cannot recompute it, as with scattered "
            "data whose worker died; make the data again, best from files, and fit again "
            f"({' '.join(str(error).split())})"
        ) from None


def _work(known: KnownShards, summary: Summary, plan: Plan, room: int) -> Work:
    """Made on the scheduler. `room` is the bytes that a task may spend on arithmetic."""

    def program(run: Run) -> Steps[bool]:
        while (yield Reports()):  # until the shards are loaded
            pass
        data = Data.of(summary, run, room, direct=plan.direct)
        return (yield from Fitting(data, plan, run).fit_all())

    return Work(Job("regression", {}), program, (), known)
