"""What the caller, the scheduler and the Dask workers tell each other of a run."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from msgspec import Struct

from degas_zmq.engine.master import Work
from degas_zmq.engine.program import Progress, State
from degas_zmq.engine.record import Record
from degas_zmq.engine.rules import Rule
from degas_zmq.engine.settings import Settings
from degas_zmq.launch.calls import FitStatus, Snapshot
from degas_zmq.launch.operators import OperatorSource
from degas_zmq.transports.zeromq.addresses import Connection

T = TypeVar("T")


class RunSpec(Struct, frozen=True, kw_only=True):
    """A run, as the caller describes it. It has an operator or shards."""

    work: Callable[[], Work]  # called on the scheduler
    settings: Settings
    restored: State | None = None
    record: Record | None = None  # of the run that it resumes
    operator: OperatorSource | None = None
    rule: Callable[[], Rule] | None = None
    snapshot_seconds: float | None = None  # between the snapshots that the caller wants
    shard_keys: list[Any] = []  # Dask's
    has_callback: bool = False


class WorkerSpec(Struct, frozen=True):
    """What a Dask worker needs to serve a run."""

    connection: Connection
    wait_seconds: float
    operator: OperatorSource | None
    shard_keys: list[Any]


class PollReply(Struct, frozen=True, kw_only=True):
    """The scheduler's answer to the caller's poll."""

    workers: list[str]  # the addresses of the Dask workers
    standing: FitStatus | None = None  # once the master exists
    progress: Progress | None = None  # the master waits for the callback's answer to it
    snapshot: bytes = b""  # a new one, which the master's thread has pickled
    ending: Snapshot | None = None


def on_loop(loop: Any, call: Callable[[], Awaitable[T]], seconds: float | None = None) -> T:
    """Await `call()` on the Tornado `loop` of a client or a worker, from another thread."""

    async def bounded() -> T:
        return await asyncio.wait_for(call(), seconds)

    future = asyncio.run_coroutine_threadsafe(bounded(), loop.asyncio_loop)
    try:
        return future.result(None if seconds is None else seconds + 1)  # the loop may have stopped
    finally:
        future.cancel()
