"""Tasks in flight: handing them out, taking results back, and redoing what was lost.

Invariants:
- A result counts only while its task is in `pending`, and leaves it then: at most once.
- An update that is redone reads the iterate afresh, unless a window fixes what it reads. Its first
  copy is cancelled at that moment, not before. So a worker that was only slow loses nothing unless
  another stepped in.
- A non-finite result is never applied.
- A refused task goes to another worker if there is one. Until then the first gets no new update,
  so a broken worker cannot make `redo` grow, however fast it is.
- A failed task ends the run only if its result is needed and no other worker may yet give it.
- A task goes only to a node that is known to hold its shards.
"""

import math
from itertools import count

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from degas_zmq.engine.algorithm import Answer, Schedule
from degas_zmq.engine.board import Board
from degas_zmq.engine.deadlines import UNKNOWN_SECONDS, late_at
from degas_zmq.engine.messages import UPDATE, Arrays, Define, Failure, Message, Placed, Task
from degas_zmq.engine.nodes import Group, Node, Peer
from degas_zmq.engine.operator import FLOAT64, Vector, squared_norm
from degas_zmq.engine.packing import TaskPacker
from degas_zmq.engine.program import UNLIMITED, Context
from degas_zmq.engine.record import NO_DELAY
from degas_zmq.engine.roster import Roster
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.sweep import Pieces
from degas_zmq.errors import InputError, RunError

Outbox = list[tuple[bytes, Message, Arrays]]
MAX_MISSES = 8  # a race with a drop explains a few; a task whose needs are understated never ends


class PendingTask(Struct):
    """What the master remembers of a task until its result comes."""

    owner: Schedule | Pieces
    index: int  # the block or the piece
    sent_at: float
    draw: int = 0  # of an update: what its schedule knows it by
    read_at: int = 0  # how many updates there had been when it read the iterate
    stale: Vector | None = None  # its block at that time, if the rule needs it
    refused_from: bytes | None = None  # the worker whose result for it was refused
    spoiled: bool = False  # whether a result for it was not finite
    failed_on: set[bytes] = field(default_factory=set)  # workers; all copies share the one set
    misses: int = 0  # of a shard, on a node that held all that it needs

    @property
    def group(self) -> Group:
        return self.owner.groups[self.index]

    @property
    def is_answered(self) -> bool:
        """Whether another copy of this task has brought the result."""
        if isinstance(self.owner, Schedule):
            return self.owner.is_answered(self.draw)
        return self.index in self.owner.results

    def went_wrong_on(self, worker: bytes) -> bool:
        return worker == self.refused_from or worker in self.failed_on

    def __str__(self) -> str:
        if isinstance(self.owner, Schedule):
            return f"block {self.index}"
        return f"piece {self.index} of the {self.owner.sweep.operation} sweep"


class Dispatch:
    def __init__(
        self, session: int, settings: Settings, roster: Roster, board: Board | None, outbox: Outbox
    ) -> None:
        self.board = board
        self.session = session
        self.settings = settings
        self.roster = roster
        self.record = roster.record
        self.outbox = outbox
        self.schedule: Schedule | None = None
        self.packer: TaskPacker | None = None  # if the schedule's tasks need one
        self.pieces: Pieces | None = None
        self.pending: dict[int, PendingTask] = {}  # by id, oldest first
        self.redo: dict[int, PendingTask] = {}  # by their last id: those to hand out again
        self.held_back: dict[Node, None] = {}  # kept idle by the stage's width
        self.ids = count(1)  # of tasks, chores and contexts; 0 stands for none
        self.expects_stragglers = True  # if not, no task is late and no worker slow
        self.max_updates = UNLIMITED if settings.max_updates is None else settings.max_updates

    def open(self, schedule: Schedule) -> None:
        self.schedule = schedule
        if schedule.stage.mirrored or self.board is not None:
            self.packer = TaskPacker(schedule, self.board)

    def close(self, owner: Schedule | Pieces | None) -> None:
        """End a stage or a sweep. Results of it that are still out will be dropped."""
        self.pending = {task: t for task, t in self.pending.items() if t.owner is not owner}
        self.redo = {task: t for task, t in self.redo.items() if t.owner is not owner}
        if owner is self.schedule:
            self.schedule = None
            self.packer = None
            self.held_back = {}
        if owner is self.pieces:
            self.pieces = None

    def release(self, peer: Peer) -> None:
        """Offer a worker's task again, because that worker is gone or does not hold it."""
        if self.packer is not None:
            self.packer.forget(peer.name)
        if peer.task in self.pending:
            self._offer_again(peer.task, self.pending[peer.task])

    def miss(self, peer: Peer) -> None:
        """Offer a task again that met an absent shard. The node's inventory has been taken."""
        sent = self.pending.get(peer.task)
        if sent is not None:
            if sent.group in peer.node.groups:
                sent.misses += 1
            if sent.misses > MAX_MISSES:
                raise RunError(f"{sent} reads a shard that is not among its needs")
            self._offer_again(peer.task, sent)

    def next_late(self) -> float:
        """When a piece or a block will next be due for another worker."""
        if not self.expects_stragglers:
            return math.inf
        of_pieces = math.inf if self.pieces is None else self.pieces.next_late()
        return of_pieces if self.schedule is None else min(of_pieces, self.schedule.next_late())

    def hand_out(self, now: float, *, scattered: bool) -> None:
        """Give every idle worker a task, as far as there are any.

        If nodes differ in what they hold (`scattered`), it looks only at `roster.to_visit`.
        """
        to_visit, schedule = self.roster.to_visit, self.schedule
        if self.pieces is not None and self.expects_stragglers:
            self.pieces.find_late(now)
        if schedule is not None and self.expects_stragglers:
            schedule.find_late(now)
        if not scattered:
            to_visit.clear()
            self._assign(self.roster.idle, now)
            return
        while to_visit:
            node, _ = to_visit.popitem()
            self._assign(node.idle, now)
        while self.held_back and schedule is not None and len(self.pending) < schedule.stage.width:
            node, _ = self.held_back.popitem()
            self._assign(node.idle, now)

    def _assign(self, idle: dict[bytes, Peer], now: float) -> None:
        """Give each a task to redo, or else a piece, or else a block.

        The last to finish goes first, since it has the contexts already.
        """
        pieces = self.pieces
        assigned = []
        for peer in reversed(idle.values()):
            if self.redo and self._redo(peer, now):
                assigned.append(peer)
            elif pieces is not None and (piece := pieces.draw(peer, now)) is not None:
                self._send(peer, PendingTask(pieces, piece, now, failed_on=pieces.failed_on[piece]))
                assigned.append(peer)
            elif self.redo and self._could_redo(peer):  # it is this worker's, and waits for another
                continue
            elif self.schedule is not None and (draw := self._draw_block(peer, now)) is not None:
                block = self.schedule.block_of(draw)
                self._send(peer, PendingTask(self.schedule, block, now, draw))
                assigned.append(peer)
            elif not peer.slow and self._rules_out_the_rest(peer, idle):
                break
        for peer in assigned:
            self.roster.mark_busy(peer)

    def _rules_out_the_rest(self, peer: Peer, idle: dict[bytes, Peer]) -> bool:
        """Whether no other of `idle` can have a task, if `peer` has none."""
        if idle is peer.node.idle:
            return True
        is_loaded = peer.node.holds_a_group or not self.record.shards
        return is_loaded and (self.pieces is None or not self.pieces.late)

    def accept(
        self, worker: bytes, task: int, arrays: Arrays, now: float, move: float | None = None
    ) -> int:
        """Use a result if it is awaited and sound. Returns its delay, if it is an update."""
        slot = None if self.board is None else self.board.answered(worker, task)
        sent = self._take_back(task)
        if sent is None or sent.is_answered:
            self.record.dropped += 1
            return NO_DELAY
        if isinstance(sent.owner, Schedule):
            computed = self._checked_block(sent, sent.owner, arrays, slot, move)
            if computed is None:
                self._refuse(worker, task, sent)
            elif self.record.updates < self.max_updates:
                answer = Answer(sent.read_at, sent.stale, computed, move)
                return sent.owner.deliver(sent.draw, answer)
            return NO_DELAY
        self._accept_piece(worker, task, sent, sent.owner, arrays, now)
        return NO_DELAY

    def _take_back(self, task: int) -> PendingTask | None:
        """Return a task that is out. A refused one is not, so a second reply leaves it to redo."""
        sent = self.pending.pop(task, None)
        if sent is not None:
            self.redo.pop(task, None)
        return sent

    def _checked_block(
        self,
        sent: PendingTask,
        schedule: Schedule,
        arrays: Arrays,
        slot: Vector | None,
        move: float | None,
    ) -> Vector | None:
        """Return an update's result, from the message or from its `slot`, if that is sound."""
        if slot is not None and not arrays:
            if move is not None and math.isfinite(move):  # then so is every value
                return slot
            arrays = (slot,)
        block = schedule.blocks[sent.index]
        fits = len(arrays) == 1 and arrays[0].shape == (block.stop - block.start,)
        return arrays[0] if fits and self._is_sound(sent, arrays, any_type=False) else None

    def _accept_piece(
        self,
        worker: bytes,
        task: int,
        sent: PendingTask,
        pieces: Pieces,
        arrays: Arrays,
        now: float,
    ) -> None:
        piece = sent.index
        any_type = pieces.sweep.sizes[piece] is None
        if pieces.fits(piece, arrays) and self._is_sound(sent, arrays, any_type=any_type):
            pieces.deliver(piece, arrays, now - sent.sent_at)
        else:
            self._refuse(worker, task, sent)

    def survive(self, peer: Peer, failure: Failure) -> None:
        """Go on without a failed task's result, or raise if the run cannot.

        A lack of memory is the worker's own, so every worker gets a try. Any other error is taken
        for the task's, and only a copy that is out already is waited for.
        """
        sent = self._take_back(failure.task)
        if sent is None or sent.is_answered:
            self.record.dropped += 1
            return
        sent.failed_on.add(peer.name)
        if self._has_copy_out(sent):
            return
        if failure.out_of_memory and self._has_untried_worker(sent):
            self._offer_again(failure.task, sent)
            return
        if failure.bad_input:
            raise InputError(failure.cause)
        raise RunError(
            f"{sent} failed on {peer.record.node}: {failure.cause}\n\n"
            f"The worker's traceback:\n{failure.traceback}"
        )

    def _has_copy_out(self, sent: PendingTask) -> bool:
        """Whether a live worker is busy with the same piece, and has not failed at it before."""
        for peer in self.roster.peers.values():
            other = self.pending.get(peer.task)
            is_copy = other is not None and other.failed_on is sent.failed_on
            if is_copy and peer.name not in sent.failed_on:
                return True
        return False

    def _has_untried_worker(self, sent: PendingTask) -> bool:
        return not all(sent.went_wrong_on(p.name) for p in self.roster.holding(sent.group))

    def _is_sound(self, sent: PendingTask, arrays: Arrays, *, any_type: bool) -> bool:
        """Whether a result is finite, and float64 unless `any_type`. Raises at the second NaN."""
        for array in arrays:
            if any_type and array.dtype.kind != "f":
                continue
            if not any_type and array.dtype != FLOAT64:
                return False
            # One dot product is the quickest test; it may overflow on large finite values.
            if not math.isfinite(squared_norm(array)) and not np.isfinite(array).all():
                if sent.spoiled:
                    raise _not_finite(sent, arrays)
                sent.spoiled = True
                return False
        return True

    def _refuse(self, worker: bytes, task: int, sent: PendingTask) -> None:
        self.record.refused += 1
        sent.refused_from = worker
        self._offer_again(task, sent)

    def _offer_again(self, task: int, sent: PendingTask) -> None:
        self.redo[task] = sent
        self.roster.revisit(sent.group)

    def _draw_block(self, peer: Peer, now: float) -> int | None:
        assert self.schedule is not None
        room = self.max_updates - self.record.updates
        width = self.schedule.stage.width
        if room <= 0:
            return None
        if len(self.pending) >= width and not self._overdue(width, now):
            self.held_back[peer.node] = None
            return None
        return self.schedule.draw(peer.node, min(len(self.roster.peers), width), room, now)

    def _overdue(self, width: int, now: float) -> bool:
        """Whether even the latest task is late. A narrow stage then widens: no worker holds it."""
        if not self.expects_stragglers:
            return False
        usual = max(self.roster.usual.get(UPDATE, 0.0), UNKNOWN_SECONDS)
        latest = next(reversed(self.pending.values()))
        return now >= late_at(latest.sent_at, usual, len(self.pending) - width + 1)

    def _could_redo(self, peer: Peer) -> bool:
        return any(sent.group in peer.node.groups for sent in self.redo.values())

    def _redo(self, peer: Peer, now: float) -> bool:
        """Give `peer` the oldest task to redo that suits it. False if there is none."""
        for task, old in list(self.redo.items()):
            if old.group not in peer.node.groups:
                continue
            if old.went_wrong_on(peer.name) and self._has_untried_worker(old):
                continue
            del self.redo[task]
            if isinstance(old.owner, Schedule):
                self.pending.pop(task, None)
            if old.is_answered:
                continue
            self._send(peer, replace(old, sent_at=now))
            return True
        return False

    def _send(self, peer: Peer, sent: PendingTask) -> None:
        owner, index = sent.owner, sent.index
        context = owner.stage.context if isinstance(owner, Schedule) else owner.sweep.context
        slots: list[Vector] = []
        context_id = 0 if context is None else self._define(peer, context, slots)
        task = next(self.ids)
        packing = None
        if isinstance(owner, Schedule):
            operation = UPDATE
            arrays, sent.stale, sent.read_at = reading = owner.read(sent.draw)
            if self.packer is not None:
                packing, arrays = self.packer.pack(peer, index, task, reading, slots)
        else:
            operation = owner.sweep.operation
            arrays = owner.sweep.pieces[index]
            owner.handed_out(index, peer.node, sent.sent_at)
            if self.board is not None and slots:
                self.board.lease(peer.name, task, slots, None)
        peer.take(task, operation, index, sent.sent_at)
        self.pending[task] = sent
        padding = self.settings.task_seconds
        slowdown = self.settings.straggler if peer.record.straggler else 0.0
        message = Task(self.session, task, context_id, operation, index, padding, slowdown, packing)
        self.outbox.append((peer.name, message, arrays))

    def _define(self, peer: Peer, context: Context, slots: list[Vector]) -> int:
        """Send `peer` what it lacks of `context` and its ancestors. Returns the context's id.

        The slots in which they have arrays are added to `slots`.
        """
        parent = 0 if context.parent is None else self._define(peer, context.parent, slots)
        context.id = context.id or next(self.ids)
        placed: Placed = []
        arrays = context.arrays
        if context.is_posted and self.board is not None and peer.record.has_board:
            context.posting = context.posting or self.board.place(arrays)
            placed, own_slots, arrays = context.posting
            slots += own_slots
        if peer.contexts.get(parent) != context.id:
            replaced = peer.contexts.get(parent)
            while replaced is not None:  # the worker forgets its descendants too
                replaced = peer.contexts.pop(replaced, None)
            peer.contexts[parent] = context.id
            message = Define(self.session, context.id, parent, context.kind, context.params, placed)
            self.outbox.append((peer.name, message, arrays))
        return context.id


def _not_finite(sent: PendingTask, arrays: Arrays) -> RunError:
    blame = sent.owner.sweep.blame if isinstance(sent.owner, Pieces) else None
    return RunError(
        f"the operator gave NaN or infinity for {blame(arrays) if blame else sent}, twice; "
        "check its arithmetic, or lower its step if it diverges"
    )
