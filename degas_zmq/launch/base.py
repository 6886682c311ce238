"""What starts a run's workers and carries its messages. One launcher serves one run.

asyncio and the sockets are imported only where they are used: a fit in the calling process can take
less time than they do.
"""

import threading
import time
from abc import ABC, abstractmethod
from random import SystemRandom
from typing import TYPE_CHECKING, Any, Self

from msgspec.structs import replace

from degas_zmq.engine.master import Master, Watch, Work
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.launch.calls import FitStatus, MasterView, Observer, RunStanding
from degas_zmq.transports.zeromq.addresses import Connection

if TYPE_CHECKING:
    from degas_zmq.glm.plan import Plan
    from degas_zmq.launch.regression import Source

SESSIONS = 2**62  # so many that no two masters draw the same


class Launcher(ABC):
    """`run`, `attend` and `serve` take the master that `new_master` gave."""

    transport: str  # its name in a run's result
    size = 1  # the workers known from the start
    connection: Connection | None = None  # for workers that join by themselves
    node_processes = 1  # on the master's node, which share its memory
    run_name = ""  # the same for a resumed run, whose workers may then keep their shards
    checkpoint_seconds: float | None = None  # how often the caller saves the master's state
    is_open = False  # whether workers are expected that this process did not start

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
    def fit(
        self, source: "Source", plan: "Plan", settings: Settings, observer: Observer | None
    ) -> RunStanding:
        """Carry out a regression's `plan` for a Python caller."""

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

    def fit(
        self, source: "Source", plan: "Plan", settings: Settings, observer: Observer | None
    ) -> Master:
        # An operator's run has no use for these, which are slow to load.
        from degas_zmq.launch.regression import plan_program
        from degas_zmq.store.supply import supplied, work_bytes

        catalog = source.catalog(settings.seed, observer is not None and observer.needs_digests)
        plan = replace(plan, direct=plan.direct or self.transport == "inline")
        program = plan_program(catalog, plan, work_bytes(self, None), observer)
        with supplied(catalog, self, program) as work:
            master = self.new_master(work, Run(settings))
            self.observe(master, observer)
        return master

    def observe(self, master: Master, observer: Observer | None = None) -> None:
        """Attend to `master`. The `observer` sees its end, whatever that is."""
        if observer is None:
            self.attend(master, lambda now: None)
            return
        try:
            self.attend(master, lambda _: observer.see(FitStatus.of(master, observer.wants_state)))
        finally:
            master.finish("interrupted", time.monotonic())  # if Ctrl-C came before any other end
            observer.see(FitStatus.of(master, with_state=True))
