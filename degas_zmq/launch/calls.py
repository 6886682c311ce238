"""Running a master for a Python caller, whose threads, handlers and loop stay as they are."""

import threading
import time
import warnings
from typing import TYPE_CHECKING, Protocol

from msgspec import Struct

from degas_zmq.engine.master import Master, Watch
from degas_zmq.engine.program import Run, State
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.launch.base import Pool
from degas_zmq.launch.inline import InlinePool

if TYPE_CHECKING:
    from degas_zmq.data.catalog import Summary
    from degas_zmq.glm.plan import Plan


class Ending(Struct, frozen=True):
    """What is left of a master that ran in another process."""

    run: Run
    record: Record
    status: str | None
    error: BaseException | None

    @classmethod
    def failed(cls, error: BaseException | None) -> "Ending":
        return cls(Run(Settings()), Record(), "failed", error)


class FitStatus(Struct, frozen=True, kw_only=True):
    """How far a fit has come."""

    workers: int
    shards: int
    shards_loaded: int
    models: int  # that have been started
    gap: float | None  # of the latest
    has_ended: bool
    state: State | None  # to resume from, if it was asked for

    @classmethod
    def of(cls, master: Master, with_state: bool) -> "FitStatus":
        latest = master.run.latest
        return cls(
            workers=len(master.roster.peers),
            shards=master.record.shards,
            shards_loaded=master.record.shards_loaded,
            models=0 if latest is None else len(latest.state.get("ends", ())),
            gap=None if latest is None else latest.gap,
            has_ended=master.status is not None,
            state=dict(latest.state) if latest is not None and with_state else None,
        )


class Observer(Protocol):
    """Follows a fit in the caller's process, wherever the master runs."""

    @property
    def needs_digests(self) -> bool:
        """Whether `restore` must be able to tell the data from other data."""

    @property
    def wants_state(self) -> bool:
        """Whether the next status should have one. The last always has."""

    def restore(self, summary: "Summary", plan: "Plan") -> State | None:
        """The state that the fit resumes from."""

    def see(self, status: FitStatus) -> None: ...


def run_blocking(pool: Pool, master: Master, observer: Observer | None = None) -> None:
    """Serve until the run ends. The `observer` sees its end, whatever that is."""
    if observer is None:
        _serve(pool, master, lambda now: None)
        return
    try:
        _serve(pool, master, lambda now: observer.see(FitStatus.of(master, observer.wants_state)))
    finally:
        master.finish("interrupted", time.monotonic())  # if Ctrl-C came before any other end
        observer.see(FitStatus.of(master, with_state=True))


def _serve(pool: Pool, master: Master, observe: Watch) -> None:
    """An event loop gets a thread of its own: the caller's may be running one already."""
    if isinstance(pool, InlinePool):
        pool.run(master, observe)
        return
    ended = threading.Event()
    interrupted = threading.Event()
    errors: list[BaseException] = []

    def watch(now: float) -> None:
        observe(now)
        if interrupted.is_set():
            master.finish("interrupted", now)

    def serve() -> None:
        try:
            pool.run(master, watch)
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


def conclude(master: Master | Ending) -> None:
    """Pass the run's warnings and its error on to the caller."""
    for text in master.run.warnings:
        warnings.warn(text, RuntimeWarning, stacklevel=4)
    if master.error is not None:
        raise master.error
