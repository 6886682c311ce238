"""Dask as a launcher. Its master is on the scheduler, and the caller has a stand-in for that."""

import asyncio
import pickle
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from degas_zmq.data.catalog import Catalog
from degas_zmq.engine.master import Watch, Work
from degas_zmq.engine.operator import Operator
from degas_zmq.engine.program import Run, State
from degas_zmq.engine.record import Record
from degas_zmq.launch.base import Launcher, Supplied
from degas_zmq.launch.calls import Observer, Snapshot
from degas_zmq.launch.dask.client import ClusterRun
from degas_zmq.launch.dask.messages import RunSpec
from degas_zmq.launch.dask.partitioned import Partitioned
from degas_zmq.launch.dask.shards import ClusterShards, scattered
from degas_zmq.launch.pickles import pickled
from degas_zmq.transports.serving import side_thread

SNAPSHOT_SECONDS = 5.0  # the longest between two, and so the age of a run folder's status


class RemoteMaster:
    """A `MasterView` of the master on the scheduler, as of the latest snapshot."""

    def __init__(self, work: Work, run: Run, record: Record) -> None:
        self.work = work
        self.run = run
        self.record = record
        self.status: str | None = None
        self.error: BaseException | None = None
        self.started_at: float | None = None
        self.stopped = threading.Event()  # the run is to end
        self._state = run.restored

    def state(self) -> State | None:
        return self._state

    def finish(self, status: str, now: float, error: BaseException | None = None) -> None:
        if self.status is None:
            self.status, self.error = status, error
        self.stopped.set()

    def follow(self, snapshot: Snapshot) -> None:
        """Take all but the status, which the caller may have decided."""
        for text in snapshot.run.warnings:
            self.run.warn(text)
        if snapshot.run.latest is not None:
            self.run.latest = snapshot.run.latest
            self.run.cancelled = snapshot.run.cancelled
            self.record = snapshot.record
            self._state = snapshot.state
            self.started_at = self.started_at or time.monotonic() - snapshot.record.seconds


class DaskLauncher(Launcher):
    transport = "zmq"
    is_open = True
    prefers_direct = True

    def __init__(self, client: Any, operator: Operator | None) -> None:
        self.client = client
        self.operator = operator
        self.shards = ClusterShards(client, [], [], lambda shard: None)

    def new_master(self, work: Work, run: Run, record: Record | None = None) -> RemoteMaster:
        return RemoteMaster(work, run, record or Record())

    def run(self, master: RemoteMaster, watch: Watch, observer: Observer | None = None) -> None:
        def check() -> None:
            self.shards.check()
            watch(time.monotonic())

        run = master.run
        # One pickle serves all three, since the work holds the operator too.
        parts = pickled((master.work, self.operator, run.rule), [self.operator, run.rule])
        seconds = self.checkpoint_seconds
        spec = RunSpec(
            work=partial(_part, parts, 0),
            operator=None if self.operator is None else partial(_part, parts, 1),
            shard_keys=[future.key for future in self.shards.futures],
            rule=None if run.rule is None else partial(_part, parts, 2),
            settings=run.settings,
            restored=run.restored,
            record=master.record,
            has_callback=run.callback is not None,
            snapshot_seconds=None if seconds is None else min(seconds, SNAPSHOT_SECONDS),
        )
        cluster_run = ClusterRun(
            self.client,
            callback=run.callback,
            observer=observer,
            check=check,
            follow=master.follow,
        )
        cluster_run.cancelled = master.stopped
        ending = cluster_run.carry_out(spec)
        master.follow(ending)
        master.finish(str(ending.status), time.monotonic(), ending.error)

    async def serve(self, master: RemoteMaster, watch: Watch) -> None:

        async with side_thread("degas-dask") as thread:
            try:
                await asyncio.wrap_future(thread.submit(self.run, master, watch))
            finally:
                master.finish("interrupted", time.monotonic())

    @contextmanager
    def supplied(
        self, catalog: Catalog, scratch: str | None, max_gigabytes: float | None
    ) -> Iterator[Supplied]:
        """Dask's own limits and folders take the place of `scratch` and `max_gigabytes`."""
        with ExitStack() as stack:
            if isinstance(catalog, Partitioned) and catalog.client is not None:
                self.shards = catalog.on_cluster()
            else:
                self.shards = stack.enter_context(scattered(self.client, catalog))
            yield self.shards.supplied()

    def observe(self, master: RemoteMaster, observer: Observer | None = None) -> None:
        self.run(master, lambda now: None, observer)


def _part(parts: bytes, number: int) -> Any:
    return pickle.loads(parts)[number]
