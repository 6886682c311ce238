"""A master's workers and the transport to them. One crew serves one run."""

import asyncio
import signal
import time
from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from random import SystemRandom
from shutil import rmtree
from typing import TYPE_CHECKING, Self

from msgspec.structs import replace

from degas_zmq.api.work import OperatorSource, make_worker
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.transports.addresses import Connection, parse_bind
from degas_zmq.transports.dealer import Abandon, Dealer
from degas_zmq.transports.inline import run_inline
from degas_zmq.transports.nursery import GAVE_UP, RESTARTS, Nursery, private_folder
from degas_zmq.transports.serving import Watch, serve
from degas_zmq.transports.storage import FileStorage, HeldStorage
from degas_zmq.transports.working import work
from degas_zmq.transports.zeromq import Router, is_listening

if TYPE_CHECKING:
    from degas_zmq.transports.mpi import World


class Crew(ABC):
    transport: str
    size = 1  # the workers known from the start
    connection: Connection | None = None  # for workers that join by themselves
    spans_machines = False
    is_open = False  # whether workers are expected that this process did not start

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def new_master(self, work: Work, run: Run, record: Record | None = None) -> Master:
        run.settings = replace(run.settings, min_workers=run.settings.min_workers or self.size)
        session = SystemRandom().randrange(1, 2**62)
        return Master(work, run, record or Record(), session, time.monotonic())

    @abstractmethod
    async def serve(self, master: Master, watch: Watch) -> None:
        """Drive `master` on the running loop until it has a status."""

    def run(self, master: Master, watch: Watch) -> None:
        """The same from a thread with no running loop, whose current loop is left as it is."""
        loop = asyncio.new_event_loop()
        try:
            loop.run_until_complete(self.serve(master, watch))
        finally:
            loop.close()

    def close(self) -> None:  # noqa: B027
        """End the workers and release the transport."""


class InlineCrew(Crew):
    transport = "inline"

    def __init__(self, operator: OperatorSource | None = None) -> None:
        self.operator = operator

    def run(self, master: Master, watch: Watch) -> None:
        run_inline(master, make_worker(HeldStorage(master.work.data), self.operator), watch)

    async def serve(self, master: Master, watch: Watch) -> None:
        cancelled = False

        def watch_both(now: float) -> None:
            watch(now)
            if cancelled:
                master.finish("interrupted", now)

        try:
            await asyncio.to_thread(self.run, master, watch_both)
        finally:
            cancelled = True


class ZmqCrew(Crew):
    """`workers` local processes, and any that join through `connection`."""

    transport = "zmq"

    def __init__(
        self,
        workers: int,
        operator: OperatorSource | None = None,
        *,
        bind: str | None = None,
        advertise: str | None = None,
        fork: bool = False,
    ) -> None:
        endpoint = None if bind is None else parse_bind(bind)
        self.size = max(workers, 1)
        self.nursery = Nursery(workers, fork=fork, preload=__name__) if workers else None
        self.folder = self.nursery.folder if self.nursery else None
        if self.folder is None and endpoint is None:
            self.folder = private_folder()
        try:
            self.router = Router(endpoint or f"ipc://{self.folder}/master", advertise)
        except BaseException:
            self._close_nursery()
            raise
        self.connection = self.router.connection
        self.is_open = self.spans_machines = self.connection.keys is not None
        if self.nursery is not None:
            self.nursery.start(partial(_local_worker, self.router.local_connection, operator))

    async def serve(self, master: Master, watch: Watch) -> None:
        def watch_both(now: float) -> None:
            self._check_workers(master, now)
            watch(now)

        await serve(master, self.router, watch_both)
        if self.nursery is not None:
            self.nursery.dismiss()

    def close(self) -> None:
        self.router.close()
        self._close_nursery()

    def _close_nursery(self) -> None:
        if self.nursery is not None:
            self.nursery.close()
        if self.folder is not None:
            rmtree(self.folder, ignore_errors=True)

    def _check_workers(self, master: Master, now: float) -> None:
        if self.nursery is None or self.nursery.gone:
            return
        for pid, status, restarted in self.nursery.exits():
            for peer in [p for p in master.roster.peers.values() if p.record.pid == pid]:
                master.lose(peer.name, now)
            how = f"of {_signal_name(-status)}" if status < 0 else f"with status {status}"
            if restarted:
                master.run.warn(f"a local worker died {how}, and was restarted")
            elif status not in (0, GAVE_UP):
                master.worker_failed(f"a local worker died {how}, after {RESTARTS} restarts", now)
        if self.nursery.gone:
            self._replace_supervisor(self.nursery, master, now)

    def _replace_supervisor(self, nursery: Nursery, master: Master, now: float) -> None:
        """Its workers died with it. Any other that is taken for lost here is soon heard again."""
        for name in list(master.roster.peers):
            master.lose(name, now)
        if nursery.revive():
            master.run.warn("the local workers' supervisor died, and was restarted with them")
        else:
            master.worker_failed("the local workers' supervisor died, and took them along", now)


class MpiCrew(Crew):
    """Rank 0's view of the other ranks, which call `serve_rank`. The caller ends the `world`."""

    transport = "mpi"
    is_open = spans_machines = True

    def __init__(self, world: "World") -> None:
        self.world = world
        self.size = world.size - 1

    async def serve(self, master: Master, watch: Watch) -> None:
        from degas_zmq.transports.mpi import MpiLink

        await serve(master, MpiLink(self.world), watch)


def serve_rank(world: "World", operator: OperatorSource | None) -> bytes:
    """Be a worker until rank 0 ends the run. Returns its last word."""
    from degas_zmq.transports.mpi import MpiLine

    with world.aborting():
        worker = make_worker(FileStorage(), operator)
        try:
            work(worker, MpiLine(world))
        except InputError:
            if worker.error is None:  # otherwise the master has been told
                raise
        return world.part() or b""
    raise AssertionError("MPI_Abort returned")


def serve_master(
    source: Connection | Path,
    storage: FileStorage,
    operator: OperatorSource | None,
    wait: float,
    abandon: Abandon | None = None,
) -> str | None:
    """Be a ZeroMQ worker until the run ends. Returns the run's status, if the master told it."""
    dealer, worker = Dealer(source, wait, abandon), make_worker(storage, operator)
    try:
        work(worker, dealer)
    finally:
        dealer.close()
    return worker.stopped


def local_crew(settings: Settings, workers: int, operator: OperatorSource | None = None) -> Crew:
    """The crew of a call from Python: `workers` processes, or with 0 the calling one."""
    if (settings.min_workers or 0) > max(workers, 1):
        raise InputError(f"min_workers is {settings.min_workers}; give at most workers, {workers}")
    return ZmqCrew(workers, operator) if workers else InlineCrew(operator)


def remove_abandoned(connection: Connection) -> None:
    """Remove the private folder of a master that was killed with no supervisor to do it."""
    path = Path(connection.endpoint.removeprefix("ipc://"))
    ours = path.name == "master" and path.parent.name.startswith("degas-zmq-")
    if ours and path.is_socket() and not is_listening(path):
        path.unlink()
        path.parent.rmdir()


def _local_worker(connection: Connection, operator: OperatorSource | None) -> int:
    try:
        serve_master(connection, FileStorage(trusted=True), operator, float("inf"))
    except InputError:  # the master has been told
        return GAVE_UP
    return 0


def _signal_name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")
