"""The master, on a thread of the Dask scheduler.

That is the one process that the caller and all workers can reach, and the one whose death ends the
cluster anyway. While it has a run, the scheduler has one more handler, `degas_zmq`.
"""

import asyncio
import pickle
import queue
import threading
import time
from contextlib import closing, suppress
from typing import Any

import cloudpickle
from msgspec.structs import replace

from degas_zmq.engine.master import Master, Watch
from degas_zmq.engine.program import Progress, Run
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.base import Pool
from degas_zmq.launch.calls import FitStatus, Snapshot
from degas_zmq.launch.dask.messages import PollReply, RunSpec, WorkerSpec
from degas_zmq.transports.serving import serve
from degas_zmq.transports.zeromq.addresses import parse_bind
from degas_zmq.transports.zeromq.router import Router

HANDLER = "degas_zmq"
POLL_SECONDS = 0.25  # the longest that a poll waits for news, and so the age of a progress line
LOOK_SECONDS = 0.002  # between its looks; each adds to the time of a small fit
GATHER_SECONDS = 2.0  # that the first worker waits for the others, which Dask may be keeping busy

_runs: dict[str, "_SchedulerPool"] = {}


def open_run(name: str, spec: bytes, client: str, port: int, dask_scheduler: Any) -> None:
    """Start a master, which lives no longer than Dask's `client`. Port 0 is a free one."""
    _runs[name] = _SchedulerPool(name, spec, client, port, dask_scheduler)
    dask_scheduler.handlers[HANDLER] = _handle
    _runs[name].thread.start()


async def _handle(name: str, ask: str, answer: bool | None = None, state: bool = False) -> bytes:
    """Empty if the run is no more. `answer` is the callback's; `state` asks for the method's."""
    hosted = _runs.get(name)
    if hosted is None:
        return b""
    if ask == "worker_spec":
        while not hosted.worker_spec and hosted.thread.is_alive():
            await asyncio.sleep(LOOK_SECONDS)
        return hosted.worker_spec if hosted.thread.is_alive() else b""
    if ask == "close":
        hosted.stop()
        while hosted.thread.is_alive():
            await asyncio.sleep(LOOK_SECONDS)
        hosted.forget()
    else:
        await hosted.await_news(answer)
    return hosted.news(state)


class _SchedulerPool(Pool):
    transport = "zmq"
    is_open = True
    router: Router

    def __init__(self, name: str, spec: bytes, client: str, port: int, scheduler: Any) -> None:
        self.name = name
        self.client = client
        self.port = port
        self.scheduler = scheduler
        self.loop = asyncio.get_running_loop()
        self.size = max(sum(worker.nthreads for worker in scheduler.workers.values()), 1)
        self.thread = threading.Thread(None, self._run_master, "degas-master", [spec], daemon=True)
        self.worker_spec = b""
        self.master: Master | None = None
        self.error: BaseException | None = None  # from before there was a master
        self.stopped = False
        self.progress: Progress | None = None
        self.answers: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self.told_workers: list[str] = []
        self.gather_until: float | None = None
        self.may_start_short = False
        self.snapshot_seconds: float | None = None
        self.snapshot_at = 0.0  # when the next is due
        self.snapshot = b""  # until the caller has it

    # On the scheduler's loop

    async def await_news(self, answer: bool | None) -> None:
        if answer is not None:
            self.progress = None
            self.answers.put(answer)
        end = time.monotonic() + POLL_SECONDS
        while self.thread.is_alive() and self.progress is None and time.monotonic() < end:
            if len(self.scheduler.workers) != len(self.told_workers):
                return
            await asyncio.sleep(LOOK_SECONDS)

    def news(self, with_state: bool) -> bytes:
        self.told_workers = list(self.scheduler.workers)
        ending = None if self.thread.is_alive() else self._ending()
        standing = None if self.master is None else FitStatus.of(self.master, with_state)
        snapshot, self.snapshot = self.snapshot, b""
        news = PollReply(
            workers=self.told_workers,
            standing=standing,
            progress=self.progress,
            snapshot=snapshot,
            ending=ending,
        )
        return bytes(cloudpickle.dumps(news))

    def forget(self) -> None:
        _runs.pop(self.name, None)
        if not any(hosted.scheduler is self.scheduler for hosted in _runs.values()):
            self.scheduler.handlers.pop(HANDLER, None)

    def stop(self) -> None:
        self.stopped = True
        self.answers.put(True)

    def _ending(self) -> Snapshot:
        if self.master is None:
            return Snapshot.failed(_portable(self.error))
        return self._snapshot_of(self.master)

    def _snapshot_of(self, master: Master) -> Snapshot:
        run = replace(master.run, callback=None, rule=None, estimate=None, restored=None)
        error = _portable(self.error or master.error)
        state = None if self.snapshot_seconds is None else master.state()
        return Snapshot(run, master.record, master.status, error, state)

    # On the master's thread

    async def serve(self, master: Master, watch: Watch) -> None:
        await serve(master, self.router, watch)

    def _run_master(self, pickled: bytes) -> None:
        try:
            spec: RunSpec = pickle.loads(pickled)
            callback = self._ask_caller if spec.has_callback else None
            self.may_start_short = spec.settings.min_workers is None
            self.snapshot_seconds = spec.snapshot_seconds
            run = Run(
                spec.settings, spec.restored, callback, None if spec.rule is None else spec.rule()
            )
            self.master = self.new_master(spec.work(), run, spec.record)
            self.router = self._listen()
            with closing(self.router):
                seconds = spec.settings.wait_seconds
                worker_spec = WorkerSpec(
                    self.router.connection, seconds, spec.operator, spec.shard_keys
                )
                self.worker_spec = pickle.dumps(worker_spec)
                self.run(self.master, self._watch)
        except BaseException as error:
            self.error = error
        finally:
            if self._is_abandoned():
                with suppress(RuntimeError):  # the loop has closed
                    self.loop.call_soon_threadsafe(self.forget)

    def _listen(self) -> Router:
        """On the interface that the scheduler listens on."""
        from distributed.comm import get_address_host

        address = self.scheduler.listen_address
        host = "127.0.0.1" if address.startswith("inproc") else get_address_host(address)
        host = f"[{host}]" if ":" in host else host or "*"
        try:
            return Router(parse_bind(f"{host}:{self.port}"))
        except InputError as error:
            cause = str(error).partition(";")[0]
            raise RunError(
                f"the master on the Dask scheduler {cause}; change degas-zmq.port in Dask's "
                "configuration"
            ) from None

    def _watch(self, now: float) -> None:
        master = self.master
        assert master is not None
        if self.stopped or self._is_abandoned():
            self.stop()
            master.finish("failed", now)  # unlike an interruption, this dismisses the workers
        for peer in list(master.roster.peers.values()):
            if peer.record.node not in self.scheduler.workers:  # sooner than its silence would tell
                master.lose(peer.name, now)
        has_news = master.run.latest is not None and now >= self.snapshot_at
        if self.snapshot_seconds is not None and has_news:
            self.snapshot_at = now + self.snapshot_seconds
            self.snapshot = cloudpickle.dumps(self._snapshot_of(master))
        if self.may_start_short and master.roster.peers:
            self.gather_until = self.gather_until or now + GATHER_SECONDS
            if now >= self.gather_until:
                master.stop_gathering()

    def _is_abandoned(self) -> bool:
        return self.client not in self.scheduler.clients or self.scheduler.status.name != "running"

    def _ask_caller(self, progress: Progress) -> bool:
        self.progress = progress
        return self.stopped or self.answers.get()


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RunError(f"{type(error).__name__}: {error}")
    return error
