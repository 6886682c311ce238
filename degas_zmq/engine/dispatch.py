"""Tasks in flight: handing them out, taking results back, and redoing what was lost.

Invariants:
- A result counts only while its task is in `pending`, and leaves it then: at most once.
- An update that is redone reads the iterate afresh, and its first copy is cancelled at that
  moment, not before. So a worker that was only slow loses nothing unless another stepped in.
- A non-finite result is never applied.
- A refused task goes to another worker if there is one. Until then the first gets no new update,
  so a broken worker cannot make `redo` grow, however fast it is.
- A failed task ends the run only if its result is needed and no other worker may yet give it.
"""

import math
from itertools import count

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from degas_zmq.engine.messages import UPDATE, Arrays, Define, Failure, Message, Task
from degas_zmq.engine.operator import FLOAT64, Vector
from degas_zmq.engine.program import Context
from degas_zmq.engine.record import Record
from degas_zmq.engine.roster import Peer, Roster
from degas_zmq.engine.schedule import Schedule
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.sweep import UNKNOWN_SECONDS, Pieces, late_at
from degas_zmq.errors import RunError

Outbox = list[tuple[bytes, Message, Arrays]]


class Flight(Struct):
    owner: Schedule | Pieces
    index: int
    sent_at: float
    read_at: int = 0
    stale: Vector | None = None
    refused_from: bytes | None = None  # the worker whose result for it was refused
    spoiled: bool = False  # whether a result for it was not finite
    failed_on: set[bytes] = field(default_factory=set)  # workers; all copies share the one set

    def went_wrong_on(self, worker: bytes) -> bool:
        return worker == self.refused_from or worker in self.failed_on

    def __str__(self) -> str:
        if isinstance(self.owner, Schedule):
            return f"block {self.index}"
        return f"piece {self.index} of the {self.owner.sweep.operation} sweep"


class Dispatch:
    def __init__(
        self, session: int, settings: Settings, roster: Roster, record: Record, outbox: Outbox
    ) -> None:
        self.session = session
        self.settings = settings
        self.roster = roster
        self.record = record
        self.outbox = outbox
        self.schedule: Schedule | None = None
        self.pieces: Pieces | None = None
        self.pending: dict[int, Flight] = {}
        self.redo: dict[int, Flight] = {}
        self.ids = count(1)
        self.max_updates = 2**62 if settings.max_updates is None else settings.max_updates

    def close(self, owner: Schedule | Pieces | None) -> None:
        """End a stage or a sweep. Results of it that are still out will be dropped."""
        self.pending = {task: f for task, f in self.pending.items() if f.owner is not owner}
        self.redo = {task: f for task, f in self.redo.items() if f.owner is not owner}
        if owner is self.schedule:
            self.schedule = None
        if owner is self.pieces:
            self.pieces = None

    def release(self, task: int) -> None:
        """Offer a task again, because its worker is gone or does not hold it."""
        if task in self.pending:
            self.redo[task] = self.pending[task]

    def hand_out(self, now: float) -> None:
        """Give every idle worker a task, as far as there are any. The last to finish goes first,
        since it has the contexts already.
        """
        for peer in [*reversed(self.roster.idle.values())]:
            if self.redo and self._redo(peer, now):
                continue
            if self.pieces is not None and (piece := self._draw_piece(peer, now)) is not None:
                failed_on = self.pieces.failed_on[piece]
                self._send(peer, Flight(self.pieces, piece, now, failed_on=failed_on))
            elif self.redo:  # what `_redo` left is this worker's, and waits for another
                continue
            elif self.schedule is not None and (block := self._draw_block(now)) is not None:
                self._send(peer, Flight(self.schedule, block, now))
            elif not peer.slow:
                break

    def accept(self, worker: bytes, task: int, arrays: Arrays, now: float) -> int:
        """Use a result if it is awaited and sound. Returns its delay if an update, else -1."""
        flight = self.pending.pop(task, None)
        if flight is None:
            self.record.dropped += 1
            return -1
        self.redo.pop(task, None)
        owner, index = flight.owner, flight.index
        if isinstance(owner, Schedule):
            block = owner.blocks[index]
            if len(arrays) != 1 or arrays[0].shape != (block.stop - block.start,):
                self._refuse(worker, task, flight)
            elif self._sound(worker, task, flight, arrays) and (
                self.record.updates < self.max_updates
            ):
                return owner.deliver(index, flight.read_at, flight.stale, arrays[0])
        elif index in owner.results:
            self.record.dropped += 1
        elif tuple(a.size for a in arrays) != owner.sweep.sizes[index]:
            self._refuse(worker, task, flight)
        elif self._sound(worker, task, flight, arrays):
            owner.deliver(index, arrays, now - flight.sent_at)
        return -1

    def survive(self, peer: Peer, failure: Failure) -> None:
        """Go on without a failed task's result, or raise if the run cannot.

        A lack of memory is the worker's own, so every worker gets a try. Any other error is taken
        for the task's, and only a copy that is out already is waited for.
        """
        flight = self.pending.pop(failure.task, None)
        self.redo.pop(failure.task, None)
        if flight is None or (
            isinstance(flight.owner, Pieces) and flight.index in flight.owner.results
        ):
            self.record.dropped += 1
            return
        flight.failed_on.add(peer.name)
        if self._has_copy_out(flight):
            return
        if failure.out_of_memory and self._has_untried_worker(flight):
            self.redo[failure.task] = flight
            return
        raise RunError(
            f"{flight} failed on {peer.record.node}: {failure.cause}\n\n"
            f"The worker's traceback:\n{failure.traceback}"
        )

    def _has_copy_out(self, flight: Flight) -> bool:
        """Whether a live worker is busy with the same piece, and has not failed at it before."""
        for peer in self.roster.peers.values():
            other = self.pending.get(peer.task)
            is_copy = other is not None and other.failed_on is flight.failed_on
            if is_copy and peer.name not in flight.failed_on:
                return True
        return False

    def _has_untried_worker(self, flight: Flight) -> bool:
        return not all(map(flight.went_wrong_on, self.roster.peers))

    def _sound(self, worker: bytes, task: int, flight: Flight, arrays: Arrays) -> bool:
        for array in arrays:
            if array.dtype != FLOAT64:
                self._refuse(worker, task, flight)
                return False
            # One dot product is the quickest test; it may overflow on large finite values.
            if not math.isfinite(np.vdot(array, array)) and not np.isfinite(array).all():
                if flight.spoiled:
                    raise _not_finite(flight, arrays)
                flight.spoiled = True
                self._refuse(worker, task, flight)
                return False
        return True

    def _refuse(self, worker: bytes, task: int, flight: Flight) -> None:
        self.record.refused += 1
        flight.refused_from = worker
        self.redo[task] = flight

    def _draw_block(self, now: float) -> int | None:
        assert self.schedule is not None
        room, width = self.max_updates - self.record.updates, self.schedule.stage.width
        if room <= 0 or (len(self.pending) >= width and not self._overdue(width, now)):
            return None
        return self.schedule.draw(min(len(self.roster.peers), width), room)

    def _overdue(self, width: int, now: float) -> bool:
        """Whether even the latest task is late. A narrow stage then widens: no worker holds it."""
        usual = max(self.roster.usual.get(UPDATE, 0.0), UNKNOWN_SECONDS)
        latest = next(reversed(self.pending.values()))
        return now >= late_at(latest.sent_at, usual, len(self.pending) - width + 1)

    def _draw_piece(self, peer: Peer, now: float) -> int | None:
        assert self.pieces is not None
        if peer.slow and self.pieces.waiting and self.roster.has_faster(peer, now):
            return None
        return self.pieces.draw(now)

    def _redo(self, peer: Peer, now: float) -> bool:
        for task, old in list(self.redo.items()):
            if old.went_wrong_on(peer.name) and self._has_untried_worker(old):
                continue
            del self.redo[task]
            if isinstance(old.owner, Schedule):
                self.pending.pop(task, None)
            elif old.index in old.owner.results:
                continue
            self._send(peer, replace(old, sent_at=now))
            return True
        return False

    def _send(self, peer: Peer, flight: Flight) -> None:
        owner, index = flight.owner, flight.index
        if isinstance(owner, Schedule):
            stage, operation = owner.stage, UPDATE
            context = stage.context
            arrays = stage.operator.read(stage.x, stage.summary, index)
            flight.read_at = self.record.updates
            if owner.needs_stale:
                flight.stale = stage.x[owner.blocks[index]].copy()
        else:
            context, operation = owner.sweep.context, owner.sweep.operation
            arrays = owner.sweep.pieces[index]
            owner.handed_out(index, flight.sent_at)
        known = 0 if context is None else self._define(peer, context)
        peer.task = task = next(self.ids)
        peer.operation, peer.index, peer.sent_at = operation, index, flight.sent_at
        del self.roster.idle[peer.name]
        self.pending[task] = flight
        settings = self.settings
        slowdown = settings.straggler if peer.record.straggler else 0.0
        message = Task(self.session, task, known, operation, index, settings.task_seconds, slowdown)
        self.outbox.append((peer.name, message, arrays))

    def _define(self, peer: Peer, context: Context) -> int:
        """Send `peer` what it lacks of `context` and its ancestors. Returns the context's id."""
        parent = 0 if context.parent is None else self._define(peer, context.parent)
        context.id = context.id or next(self.ids)
        if peer.contexts.get(parent) != context.id:
            replaced = peer.contexts.get(parent)
            while replaced is not None:
                replaced = peer.contexts.pop(replaced, None)
            peer.contexts[parent] = context.id
            message = Define(self.session, context.id, parent, context.kind, context.params)
            self.outbox.append((peer.name, message, context.arrays))
        return context.id


def _not_finite(flight: Flight, arrays: Arrays) -> RunError:
    blame = flight.owner.sweep.blame if isinstance(flight.owner, Pieces) else None
    return RunError(
        f"the operator gave NaN or infinity for {blame(arrays) if blame else flight}, twice; "
        "check its arithmetic, or lower its step if it diverges"
    )
