"""What starts a run's workers and carries its messages. One launcher serves one run.

asyncio and the sockets are imported only where they are used: a fit in the calling process can take
less time than they do.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from random import SystemRandom
from typing import TYPE_CHECKING, Any, Self

from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.master import Master, Watch, Work
from degas_zmq.engine.program import Run, unplanned
from degas_zmq.engine.record import Record
from degas_zmq.launch.calls import FitStatus, MasterView, Observer
from degas_zmq.transports.zeromq.addresses import Connection

if TYPE_CHECKING:
    from degas_zmq.data.catalog import Catalog
    from degas_zmq.data.slabs import Slab

SESSIONS = 2**62  # so many that no two masters draw the same

# Given the settlement, calls a function of each shard's slabs where they lie.
OnSlabs = Callable[[bytes, Callable[[list["Slab"]], Any]], list[Any]]


class Supplied(Struct, frozen=True):
    """A regression's shards, ready for a master."""

    work: Work  # without its program
    reports: dict[int, bytes]  # of the shards that have been read already
    room: int  # the bytes that a task may spend on arithmetic
    on_slabs: OnSlabs | None = None  # only if the master will be in another process


class Launcher(ABC):
    """`run`, `attend` and `serve` take the master that `new_master` gave."""

    transport: str  # its name in a run's result
    size = 1  # the workers known from the start
    connection: Connection | None = None  # for workers that join by themselves
    node_processes = 1  # on the master's node, which share its memory
    run_name = ""  # the same for a resumed run, whose workers may then keep their shards
    checkpoint_seconds: float | None = None  # how often the caller saves the master's state
    is_open = False  # whether workers are expected that this process did not start
    prefers_direct = False  # whether its fits always take Newton steps where those are quicker

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def new_master(self, work: Work, run: Run, record: Record | None = None) -> MasterView:
        """Make a master that waits for these workers, and has a session of its own."""

    @abstractmethod
    def run(self, master: Any, watch: Watch) -> None:
        """Drive `master` until it has a status, from a thread with no running loop."""

    @abstractmethod
    async def serve(self, master: Any, watch: Watch) -> None:
        """Do the same on the running loop."""

    def attend(self, master: Any, watch: Watch) -> None:
        """Do the same for a Python caller, whose threads, handlers and loop stay as they are."""
        self.run(master, watch)

    @abstractmethod
    def observe(self, master: Any, observer: Observer | None = None) -> None:
        """Attend to a regression's master. The `observer` sees its end, whatever that is."""

    @abstractmethod
    def supplied(
        self, catalog: "Catalog", scratch: str | None, max_gigabytes: float | None
    ) -> AbstractContextManager[Supplied]:
        """Make the shards of `catalog` available to the workers, for as long as it is open."""

    def close(self) -> None:  # noqa: B027
        """End the workers and release the transport."""


class Pool(Launcher):
    """A launcher whose master is in this process."""

    def new_master(self, work: Work, run: Run, record: Record | None = None) -> Master:
        run.settings = replace(run.settings, min_workers=run.settings.min_workers or self.size)
        session = SystemRandom().randrange(1, SESSIONS)
        return Master(work, run, record or Record(), session, time.monotonic())

    def run(self, master: Master, watch: Watch) -> None:
        """The thread's current loop is left as it is."""
        import asyncio

        loop = asyncio.new_event_loop()
        try:
            loop.run_until_complete(self.serve(master, watch))
        finally:
            loop.close()

    def attend(self, master: Master, watch: Watch) -> None:
        """The event loop gets a thread of its own: the caller's may be running one already."""
        ended = threading.Event()
        interrupted = threading.Event()
        errors: list[BaseException] = []

        def watch_both(now: float) -> None:
            watch(now)
            if interrupted.is_set():
                master.finish("interrupted", now)

        def serve() -> None:
            try:
                self.run(master, watch_both)
            except BaseException as error:
                errors.append(error)
            finally:
                ended.set()

        thread = threading.Thread(target=serve, name="degas-master")
        thread.start()
        try:
            ended.wait()  # not `join`, which forgets the thread if Ctrl-C interrupts it
        finally:
            interrupted.set()
            thread.join()
        if errors:
            raise errors[0]

    @contextmanager
    def supplied(
        self, catalog: "Catalog", scratch: str | None, max_gigabytes: float | None
    ) -> Iterator[Supplied]:
        from degas_zmq.store.supply import supplied, work_bytes  # an operator needs no readers

        with supplied(
            catalog, self, unplanned, scratch=scratch, max_gigabytes=max_gigabytes
        ) as work:
            assert work.supply is not None
            yield Supplied(work, work.supply.reports, work_bytes(self, max_gigabytes))

    def observe(self, master: Master, observer: Observer | None = None) -> None:
        if observer is None:
            self.attend(master, lambda now: None)
            return
        try:
            self.attend(master, lambda _: observer.see(FitStatus.of(master, observer.wants_state)))
        finally:
            master.finish("interrupted", time.monotonic())  # if Ctrl-C came before any other end
            observer.see(FitStatus.of(master, with_state=True))
