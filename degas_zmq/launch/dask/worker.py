"""The task that serves a run on one Dask worker, with a worker of ours for each of its threads.

It gives its thread back to Dask, which needs it to recompute lost partitions and for other fits.
A regression runs on threads, beside its shards: the compiled loops free the interpreter's lock. An
operator is its user's code, which may hold that lock, crash or never return, so it gets processes.
"""

import asyncio
import math
import os
import pickle
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from msgspec.structs import replace

from degas_zmq.engine.worker import Worker
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.dask.holdings import DaskHoldings, is_leaving
from degas_zmq.launch.dask.messages import WorkerSpec, on_loop
from degas_zmq.launch.work import Builder
from degas_zmq.transports import wire
from degas_zmq.transports.local.allocator import keep_freed_memory
from degas_zmq.transports.local.supervisor import GAVE_UP, RESTARTS, Supervisor
from degas_zmq.transports.local.threads import set_threads
from degas_zmq.transports.working import run_worker
from degas_zmq.transports.zeromq.addresses import Connection
from degas_zmq.transports.zeromq.dealer import Dealer

LOOK_SECONDS = 0.02  # between looks at whether the run is still wanted
LEAVE_SECONDS = 0.002  # between looks at whether the tasks have left; each fit waits for that
REACH_SECONDS = 3.0  # for each of the master's addresses; a lost first packet is sent again in 1

_serving: dict[str, threading.Event] = {}  # by task, until it returns; set to dismiss it


def host(name: str) -> str | None:
    """Serve the run `name` until it ends. Returns why this Dask worker cannot, if so."""
    import distributed

    dask_worker: Any = distributed.get_worker()
    key = dask_worker.get_current_task()
    dismissed = threading.Event()
    _serving[key] = dismissed

    def is_wanted() -> bool:
        """It also paces the loop that calls it."""
        task = dask_worker.state.tasks.get(key)
        is_cancelled = task is None or task.state == "cancelled"
        return not (dismissed.wait(LOOK_SECONDS) or is_cancelled or is_leaving(dask_worker))

    try:
        distributed.secede()
        spec = _ask_spec(dask_worker, name)
        if spec is None:
            return None
        spec = replace(spec, connection=_reachable(spec.connection, dask_worker))
        if spec.operator is not None:
            return _in_processes(spec, dask_worker, is_wanted)
        return _on_threads(spec, dask_worker, is_wanted, dismissed)
    except RunError as error:
        return str(error)
    finally:
        del _serving[key]


async def dismiss(name: str, seconds: float) -> None:
    """End this process's tasks for the run `name`, and wait up to `seconds` for that."""
    end = time.monotonic() + seconds
    while left := [event for key, event in list(_serving.items()) if name in key]:
        for event in left:
            event.set()
        if time.monotonic() >= end:
            return
        await asyncio.sleep(LEAVE_SECONDS)


def _ask_spec(dask_worker: Any, name: str) -> WorkerSpec | None:
    """None if the run has ended."""
    try:
        ask = partial(dask_worker.scheduler.degas_zmq, name=name, ask="worker_spec")
        pickled = on_loop(dask_worker.loop, ask)
    except Exception:  # the scheduler has dropped its handler with the last run, or is gone
        return None
    spec: WorkerSpec | None = pickle.loads(pickled) if pickled else None
    return spec


def _reachable(connection: Connection, dask_worker: Any) -> Connection:
    """By the first address that answers, of the master's own and this worker's scheduler."""
    from distributed.comm import get_address_host

    endpoints = [connection.endpoint, *connection.alternatives]
    port = int(connection.endpoint.rpartition(":")[2])
    hosts = [endpoint.removeprefix("tcp://").rpartition(":")[0] for endpoint in endpoints]
    known = get_address_host(dask_worker.scheduler.address)
    # Another name may be that of a Kubernetes service, which drops what comes to other ports.
    hosts.insert(0 if known in hosts else 1, f"[{known}]" if ":" in known else known)
    for name in dict.fromkeys(hosts):
        with suppress(OSError), socket.create_connection((name.strip("[]"), port), REACH_SECONDS):
            return Connection(endpoint=f"tcp://{name}:{port}", keys=connection.keys)
    raise RunError(
        f"it cannot reach the master on port {port} of the scheduler's host "
        f"({', '.join(dict.fromkeys(hosts))}); open a port there, and set degas-zmq.port to it in "
        "Dask's configuration"
    )


class _DismissibleDealer(Dealer):
    """A thread cannot be killed, so it looks up from its socket now and then."""

    def __init__(self, spec: WorkerSpec, dismissed: threading.Event) -> None:
        self.dismissed = dismissed
        super().__init__(spec.connection, spec.wait_seconds)

    def receive(self, seconds: float) -> wire.Bytes | None:
        for _ in range(math.ceil(seconds / LOOK_SECONDS)):
            if self.dismissed.is_set():
                break
            if (data := super().receive(LOOK_SECONDS)) is not None:
                return data
        return None

    def silent(self, seconds: float) -> bool:
        return self.dismissed.is_set() or super().silent(seconds)

    def close(self) -> None:
        if self.socket is not None:
            self.socket.close(linger=0)  # nobody waits for what is unsent
        super().close()


def _on_threads(
    spec: WorkerSpec, dask_worker: Any, is_wanted: Callable[[], bool], dismissed: threading.Event
) -> str | None:
    holdings = DaskHoldings(dask_worker, spec.shard_keys, dismissed)
    errors: list[str] = []

    def serve() -> None:
        try:
            with closing(_DismissibleDealer(spec, dismissed)) as line:
                run_worker(Worker(Builder(), holdings, dask_worker.address, os.getpid()), line)
        except Exception as error:
            errors.append(str(error))

    count = dask_worker.state.nthreads
    threads = [threading.Thread(None, serve, "degas-worker", daemon=True) for _ in range(count)]
    with closing(holdings):
        for thread in threads:
            thread.start()
        while any(thread.is_alive() for thread in threads) and is_wanted():
            holdings.trim()
        dismissed.set()
        for thread in threads:
            thread.join()
    return errors[0] if errors else None


def _in_processes(spec: WorkerSpec, dask_worker: Any, is_wanted: Callable[[], bool]) -> str | None:
    count = dask_worker.state.nthreads
    statuses: list[int] = []
    with closing(Supervisor(count, fork=False, preload=__name__)) as supervisor:
        supervisor.start(
            partial(_serve_operator, spec, dask_worker.address, supervisor.folder / "cause")
        )
        while len(statuses) < count and is_wanted():
            statuses += [exit.status for exit in supervisor.exits() if not exit.restarted]
            if supervisor.gone and not supervisor.revive():
                return "the supervisor of the operator's processes died"
        if len(statuses) < count or 0 in statuses:
            return None
        if statuses[0] == GAVE_UP:
            return (supervisor.folder / "cause").read_text()
    return f"the operator's process died with status {statuses[0]}, after {RESTARTS} restarts"


def _serve_operator(spec: WorkerSpec, address: str, cause: Any) -> int:
    """In a process of our own. Why it gave up is written to the file `cause`."""
    set_threads(1)
    keep_freed_memory()
    try:
        with closing(Dealer(spec.connection, spec.wait_seconds)) as dealer:
            build = Builder(spec.operator, owns_process=True)
            run_worker(Worker(build, None, address, os.getpid()), dealer)
    except (InputError, RunError) as error:
        cause.write_text(str(error))
        return GAVE_UP
    return 0
