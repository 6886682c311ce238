"""The master: messages and the time go in, messages come out in `outbox`.

A driver owes it four things. Pass every packet to `receive`. Call `tick` by `wake_at`. Send the
`outbox` before the next call, since its arrays are views of the live iterate. And when `take_step`
offers a step of the method, run it, on any thread, and pass what it returns to `resume`.

Invariants:
- There is one step or one command at a time. Only a stage that keeps running goes on beside them.
- No call raises for a fault of a worker or the method: the run ends with `status` "failed".
- The cost of a message does not grow with the number of workers. What visits them all is done
  in `tick`, or once for a command.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct

from degas_zmq.engine import messages as m
from degas_zmq.engine.board import Board
from degas_zmq.engine.commands import Commands
from degas_zmq.engine.dispatch import Dispatch, Outbox
from degas_zmq.engine.holdings import Supply
from degas_zmq.engine.nodes import Node, Peer
from degas_zmq.engine.program import ITERATE, Command, Program, Report, Run, State
from degas_zmq.engine.quorum import Quorum
from degas_zmq.engine.record import MAX_SPANS, NO_DELAY, Record, TaskSpan, TracePoint, WorkerRecord
from degas_zmq.engine.roster import UNKNOWN_TASK, Roster
from degas_zmq.engine.shards.manager import ShardManager

GRACE_SECONDS = 5.0  # for the last certificate, after max_seconds
BEATS_PER_TIMEOUT = 5  # so that a few may be lost
LONGEST_BEAT_SECONDS = 1.0  # a lost message is noticed only at a beat
TICKS_PER_BEAT = 4
WATCH_SECONDS = 0.1  # the longest that a signal or a cancellation waits

Outcome = Command | bool | BaseException  # a bool ends the method: whether it converged
Step = Callable[[], Outcome]  # the method's own arithmetic, from one command to the next
Watch = Callable[[float], None]  # a driver calls it with the time, every WATCH_SECONDS


class Work(Struct, frozen=True):
    """Something to solve: the job that workers build, with its `arrays`; the method; the shards.

    `board_bytes` is the shared memory that its tasks can use, if workers are on the master's host.
    """

    job: m.Job
    program: Program
    arrays: m.Arrays = ()
    supply: Supply | None = None
    board_bytes: int = 0


class Master:
    def __init__(self, work: Work, run: Run, record: Record, session: int, now: float) -> None:
        self.work = work
        self.run = run
        self.settings = run.settings
        self.record = record
        self.session = session
        self.outbox: Outbox = []
        self.roster = Roster(record, straggler=self.settings.straggler > 0)
        self.board = Board.create(work.board_bytes)
        self.dispatch = Dispatch(session, self.settings, self.roster, self.board, self.outbox)
        self.status: str | None = None  # converged, limit, interrupted or failed, once ended
        self.error: BaseException | None = None
        self.started_at: float | None = None  # when enough workers had joined and loaded the shards
        self.beat_seconds = min(
            LONGEST_BEAT_SECONDS, run.settings.worker_timeout / BEATS_PER_TIMEOUT
        )
        self.shard_manager = None
        if work.supply is not None and work.supply.sizes:
            self.shard_manager = ShardManager(work.supply, run, self.dispatch, self.beat_seconds)
        self.commands = Commands(run, self.dispatch, self.shard_manager)
        self.quorum = Quorum(run, now)
        self._only_node = Node()  # of all workers, if there are no shards
        self._steps = work.program(run)
        self._step: Step | None = None  # until a driver takes it
        self._in_step = False  # from its offer until `resume`
        self._origin = now  # the time at which `record.seconds` would have been 0
        self._traced: Report | None = None  # the last report that is in the record
        self._tick_at = now

    # What a driver calls

    def receive(self, name: bytes, message: m.Message, arrays: m.Arrays, now: float) -> None:
        if self.status is not None:
            if self.status != "interrupted" and isinstance(message, m.Hello | m.Ready | m.Beat):
                self._send(name, m.Stop(self.session, self.status))
            return
        try:
            peer = self.roster.peers.get(name)
            if peer is not None and message.session == self.session:
                self._from_peer(peer, message, arrays, now)
            else:
                self._from_stranger(name, message, arrays, now)
            self._advance(now)
        except Exception as error:  # a user's operator also runs here, in `read`
            self.finish("failed", now, error)

    def tick(self, now: float) -> None:
        if self.status is not None:
            return
        if now >= self._tick_at:
            self._review_workers(now)
        if not self.roster.peers and now >= self.quorum.give_up_at:
            self.finish("failed", now, self.quorum.error(can_resume=self.state() is not None))
            return
        if self.started_at is not None:
            self.record.seconds = now - self._origin
            overtime = self.record.seconds - (self.settings.max_seconds or math.inf)
            self.run.stopping |= overtime >= 0
            if overtime >= GRACE_SECONDS:
                self.finish("limit", now)
                return
        try:
            self._advance(now)
        except Exception as error:
            self.finish("failed", now, error)

    @property
    def wake_at(self) -> float:
        """When `tick` is next due."""
        due = self._tick_at
        if self.shard_manager is not None and self.quorum.has_begun:
            due = min(due, self.shard_manager.wake_at)
        return min(due, self.dispatch.next_late()) if self.roster.idle else due

    @property
    def update_seconds(self) -> float:
        """An update's usual round trip, while the method waits for nothing else; else infinity."""
        if self.commands.updates is None:
            return math.inf
        return self.roster.usual.get(m.UPDATE, math.inf)

    @property
    def has_open_stage(self) -> bool:
        """Whether there are updates to serve, even while the method takes a step."""
        return self.dispatch.schedule is not None

    @property
    def has_step(self) -> bool:
        return self._step is not None

    def take_step(self) -> Step | None:
        step, self._step = self._step, None
        return step

    def resume(self, outcome: Outcome, now: float) -> None:
        """Take what a step of the method returned."""
        if self.status is not None:
            return
        self._in_step = False
        report = self.run.latest
        if report is not None and report is not self._traced:
            self._traced = report
            self._trace(report)
        if isinstance(outcome, BaseException):
            self.finish("failed", now, outcome)
        elif isinstance(outcome, bool):
            self.finish("converged" if outcome else "limit", now)
        else:
            try:
                self.commands.begin(outcome)
                self._advance(now)
            except Exception as error:
                self.finish("failed", now, error)

    def lose(self, name: bytes, now: float) -> None:
        """Take a worker for dead. It may still come back."""
        peer = self.roster.peers.get(name)
        if peer is not None and self.status is None:
            self.dispatch.release(peer)
            self.roster.remove(peer)
            if self.shard_manager is not None:
                self.shard_manager.left(peer)
            self.quorum.renew(now)
            self._tick_at = now

    def bury(self, name: bytes, now: float) -> None:
        """Lose a worker whose process is known to have ended."""
        self.lose(name, now)
        if self.board is not None:
            self.board.release(name)

    def worker_failed(self, cause: str, now: float) -> None:
        """A worker is gone for good. The others carry on; with none, the run soon fails."""
        self.run.warn(cause)
        self.quorum.failed(cause, len(self.roster.peers), now)

    def stop_gathering(self) -> None:
        """Start with the workers that there are, and let the others join later."""
        self.quorum.wanted = min(self.quorum.wanted, 1)

    def finish(self, status: str, now: float, error: BaseException | None = None) -> None:
        """End the run. After an interruption the workers are left waiting for a resumed master."""
        if self.status is not None:
            return
        self.status = status
        self.error = error
        if self.board is not None:
            self.board.memory.close()
        if self.started_at is not None:
            self.record.seconds = now - self._origin
        bound = self.settings.max_delay
        if self.settings.algorithm == "arock" and bound is not None:
            worst = self.record.max_delay
            if worst > bound:
                self.run.warn(f"a delay of {worst} broke ARock's bound of {bound} (--max-delay)")
        if status != "interrupted":
            for name in self.roster.peers:
                self._send(name, m.Stop(self.session, status))

    def state(self) -> State | None:
        """What a resumed run needs, or None before the first report."""
        if self.run.latest is None:
            return self.run.restored
        schedule = self.dispatch.schedule
        if schedule is not None and schedule.stage.resumable:
            return {**self.run.latest.state, **schedule.state()}
        state = dict(self.run.latest.state)
        if not self.record.stages:  # the checkpoint's stage has not been taken up yet
            restored = self.run.restored or {}
            state |= {name: saved for name, saved in restored.items() if name.startswith(ITERATE)}
        return state

    def _trace(self, report: Report) -> None:
        """Add a report to the trace, unless it is that of a checkpoint's point, measured again."""
        trace = self.record.trace
        if report.updates is not None and trace and report.updates <= trace[-1].updates:
            return
        updates = self.run.updates if report.updates is None else report.updates
        figures = tuple(
            item for item in report.figures.items() if item[0] not in TracePoint._fields
        )
        self.record.add_point(
            TracePoint(self.run.seconds, updates, report.objective, report.gap, figures)
        )

    def _review_workers(self, now: float) -> None:
        self._lose_silent_workers(now)
        self._tick_at = now + self.beat_seconds / TICKS_PER_BEAT
        self.roster.revisit()
        if self.shard_manager is not None and self.quorum.has_begun:
            self.shard_manager.review(now)

    def _lose_silent_workers(self, now: float) -> None:
        """Time in which the master itself stood still is not held against the workers."""
        overdue = now - self._tick_at
        absence = overdue if overdue > self.beat_seconds else 0.0
        self.quorum.give_up_at += absence
        for peer in list(self.roster.peers.values()):
            peer.heard_at = min(peer.heard_at + absence, now)
            if now - peer.heard_at > self.settings.worker_timeout:
                self.lose(peer.name, now)

    # Messages

    def _from_peer(self, peer: Peer, message: m.Message, arrays: m.Arrays, now: float) -> None:
        peer.heard_at = now
        if type(message) is m.Reply:
            self._result(peer, message, arrays, now)
        elif isinstance(message, m.Beat):
            if message.idle:
                self._send(peer.name, m.Alive(self.session, peer.task))
        elif isinstance(message, m.Lacking):
            if message.task == peer.task != 0:
                self._lacking(peer)
        elif isinstance(message, m.Ready):
            if peer.task == UNKNOWN_TASK:
                self.roster.mark_idle(peer)
        elif isinstance(message, m.Failure) and message.task:
            self._task_failed(peer, message)
        elif isinstance(message, m.Stored | m.Missing) and self.shard_manager is not None:
            self.shard_manager.answered(peer, message, arrays, now)
        else:
            self._from_stranger(peer.name, message, arrays, now)

    def _from_stranger(self, name: bytes, message: m.Message, arrays: m.Arrays, now: float) -> None:
        """A message from a worker that is joining, was taken for lost, or served another master."""
        ours = message.session == self.session
        known = self.record.workers.get(name)
        is_unasked = self.shard_manager is None and isinstance(message, m.Stored | m.Missing)
        if is_unasked or isinstance(message, m.FROM_MASTER):
            self.record.refused += 1
        elif ours and isinstance(message, m.Failure) and not message.task:
            self.lose(name, now)
            self.worker_failed(message.cause, now)
        elif ours and isinstance(message, m.Ready):
            self._admit(name, message, arrays, now)
        elif ours and known is not None and not isinstance(message, m.Hello | m.Failure):
            self._from_peer(self._readmit(name, known, now), message, arrays, now)
        elif ours and isinstance(message, m.Beat) and not message.idle:  # it is loading the job
            self.quorum.renew(now)
        else:
            if isinstance(message, m.Reply):
                self.record.refused += 1
            sharded = self.shard_manager is not None
            board = "" if self.board is None else self.board.memory.address
            welcome = m.Welcome(self.session, self.work.job, self.beat_seconds, sharded, board)
            self.outbox.append((name, welcome, self.work.arrays))

    def _admit(self, name: bytes, ready: m.Ready, arrays: m.Arrays, now: float) -> None:
        node: Node | None = self._only_node
        if self.shard_manager is not None:
            node = self.shard_manager.register(name, ready, arrays)
        if node is None:
            self.record.refused += 1
            return
        peer = self._join(name, ready.node, ready.pid, node, now)
        peer.record.has_board = ready.has_board
        self.roster.mark_idle(peer)
        self.quorum.joined(now)

    def _readmit(self, name: bytes, known: WorkerRecord, now: float) -> Peer:
        """A worker that was taken for lost. It may still hold a task."""
        node = self._only_node if self.shard_manager is None else self.shard_manager.node_of[name]
        return self._join(name, known.node, known.pid, node, now)

    def _join(self, name: bytes, host: str, pid: int, node: Node, now: float) -> Peer:
        peer = self.roster.join(name, host, pid, node, now)
        if self.shard_manager is not None:
            self.shard_manager.joined(peer)
        return peer

    def _result(self, peer: Peer, result: m.Reply, arrays: m.Arrays, now: float) -> None:
        task = result.task
        delay = self.dispatch.accept(peer.name, task, arrays, now, result.move)
        if delay != NO_DELAY:
            peer.record.updates += 1
        if task == peer.task and peer.operation not in m.CHORES:
            peer.record.tasks += 1
            self.roster.measure(peer, now - peer.sent_at)
            if len(self.record.spans) < MAX_SPANS:
                start, end = peer.sent_at - self._origin, now - self._origin
                self.record.spans.append(
                    TaskSpan(peer.record.number, peer.operation, peer.index, delay, start, end)
                )
            self.roster.mark_idle(peer)
        elif peer.task == UNKNOWN_TASK:
            peer.record.tasks += 1
            self.roster.mark_idle(peer)

    def _lacking(self, peer: Peer) -> None:
        """A task, its context or its result was lost on the way."""
        if self.shard_manager is not None and peer.has_chore:
            self.shard_manager.chores.repeat(peer)
        self.dispatch.release(peer)
        peer.contexts.clear()
        self.roster.mark_idle(peer)

    def _task_failed(self, peer: Peer, failure: m.Failure) -> None:
        if self.shard_manager is not None and peer.has_chore and failure.task == peer.task:
            self.shard_manager.chore_failed(peer, failure)
        else:
            self.dispatch.survive(peer, failure)
            host = peer.record.node
            self.run.warn(f"a task failed on {host}, and the run went on: {failure.cause}")
        if peer.task in (failure.task, UNKNOWN_TASK):
            self.roster.mark_idle(peer)

    def _send(self, name: bytes, message: m.Message) -> None:
        self.outbox.append((name, message, ()))

    # The method

    def _advance(self, now: float) -> None:
        """Answer the method's command if it is complete, and put idle workers to work."""
        shard_manager = self.shard_manager
        is_first = not self.quorum.has_begun
        if is_first and not self.quorum.begin(len(self.roster.peers), now):
            return
        if shard_manager is not None:
            shard_manager.advance(now)
        if self.started_at is None and (
            shard_manager is None or not shard_manager.locations.unloaded
        ):
            self.started_at = now
            self._origin = now - self.record.seconds
            self.roster.revisit()
        if is_first:
            self._offer_step(None, now)
        elif (reply := self.commands.take_reply()) is not None:
            self._offer_step(reply, now)
        # A lone worker waits for the method, which makes its runs repeat exactly.
        if self.started_at is not None and (not self._in_step or len(self.roster.peers) > 1):
            scattered = shard_manager is not None and len(shard_manager.locations.groups) > 1
            self.dispatch.hand_out(now, scattered=scattered)
        else:
            self.roster.to_visit.clear()

    def _offer_step(self, reply: Any, now: float) -> None:
        """Refresh the method's view of the run, and offer the step that takes `reply`."""
        run = self.run
        run.updates = self.record.updates
        run.seconds = self.record.seconds if self.started_at is None else now - self._origin
        has_reports = isinstance(reply, dict) and reply
        if not has_reports:  # those come as often as there are shards
            self._describe_workers(now)
        run.stopping |= run.updates >= self.dispatch.max_updates
        self._in_step = True
        self._step = partial(self._next_command, reply)

    def _describe_workers(self, now: float) -> None:
        """It visits every worker and every unit."""
        run = self.run
        may_lag = self.dispatch.expects_stragglers
        run.workers = self.roster.rank(now) if may_lag else len(self.roster.peers)
        if self.shard_manager is not None and self.shard_manager.placement.live:
            run.units = self.shard_manager.placement.offered_units()
            run.fits_one_node = self.shard_manager.placement.fits_one_node
            run.awaits_nodes = self.shard_manager.supply.awaits_nodes

    def _next_command(self, reply: Any) -> Outcome:
        try:
            with np.errstate(all="ignore"):  # the methods test for what is not finite
                return self._steps.send(reply)
        except StopIteration as end:
            return bool(end.value)
        except BaseException as error:
            return error
