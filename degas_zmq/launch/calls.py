"""What a caller sees of a master, which may be in another process."""

import warnings
from typing import Protocol

from msgspec import Struct

from degas_zmq.engine.master import Master
from degas_zmq.engine.program import Run, State
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings


class RunStanding(Protocol):
    """How a run stands. `Master` describes each of these."""

    @property
    def run(self) -> Run: ...

    @property
    def record(self) -> Record: ...

    @property
    def status(self) -> str | None: ...

    @property
    def error(self) -> BaseException | None: ...


class MasterView(RunStanding, Protocol):
    """What it takes to follow a run, to save it and to stop it."""

    started_at: float | None

    def state(self) -> State | None: ...

    def finish(self, status: str, now: float, error: BaseException | None = None) -> None: ...


class Snapshot(Struct, frozen=True):
    """A copy of a master in another process. It has a `status` if that has ended."""

    run: Run
    record: Record
    status: str | None
    error: BaseException | None
    state: State | None = None  # if the caller saves checkpoints

    @classmethod
    def failed(cls, error: BaseException | None) -> "Snapshot":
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
    def wants_state(self) -> bool:
        """Whether the next status should have one. The last always has."""

    def see(self, status: FitStatus) -> None: ...


def conclude(master: RunStanding) -> None:
    """Pass the run's warnings and its error on to the caller."""
    for text in master.run.warnings:
        warnings.warn(text, RuntimeWarning, stacklevel=4)
    if master.error is not None:
        raise master.error


def status_of(master: RunStanding) -> str | None:
    """Return the master's status, but "interrupted" if the callback stopped it."""
    return "interrupted" if master.run.cancelled and master.status == "limit" else master.status
