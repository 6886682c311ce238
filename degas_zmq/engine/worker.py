"""The worker: a packet goes in, the packets to send come out.

It has nothing that the master cannot give again, so it may join, leave or die at any time. It
answers a task once or not at all, and an error in a task becomes a message.
"""

import traceback
from typing import Any

from degas_zmq.engine import messages as m
from degas_zmq.engine.board import attach_board
from degas_zmq.engine.holdings import Absent, Holdings, NoRoom, Place
from degas_zmq.engine.mirror import Mirror
from degas_zmq.engine.program import Builder, Handler
from degas_zmq.engine.shards.loader import Loader
from degas_zmq.errors import InputError, RunError

HELLO_SECONDS = 0.25  # between greetings, until a master says how often to beat
LEAST_BEAT_SECONDS = 0.001  # whatever it says, so that an idle worker does not spin
# Both must fit a `Text` of the protocol.
CAUSE_CHARACTERS = 2_000
TRACEBACK_CHARACTERS = 10_000


class Unfit(InputError):
    """A handler has found that this worker must not serve the run. The others go on."""


class Worker:
    """Without `holdings` it serves no regression. An operator's handler has its own."""

    def __init__(self, build: Builder, holdings: Holdings | None, node: str, pid: int) -> None:
        self.build = build
        self.holdings = holdings
        self.node = node
        self.pid = pid
        self.session = 0
        self.beat_seconds = HELLO_SECONDS
        self.stopped: str | None = None  # the master's reason
        self.error: str | None = None  # why this worker cannot serve
        self._job: m.Job | None = None
        self._place = Place("", 0, sees_source=False)
        self._loader: Loader | None = None  # if the job has shards
        self._mirror = Mirror(None)
        self._latest = 0  # the id of a task
        self._latest_of: dict[int, int] = {}  # by session, which a late Welcome can interrupt
        self._handlers: dict[int, Handler] = {}  # by context; 0 is the job
        self._definitions: dict[int, tuple[m.Define, m.Arrays]] = {}

    def idle(self) -> list[m.Packet]:
        """What to send at the start, and after every `beat_seconds` without a message."""
        if not self._handlers:
            return [(m.Hello(0), ())]
        return [(m.Beat(self.session, idle=True), ())]

    def busy(self) -> m.Packet:
        """What to send every `beat_seconds` during a task, or while loading the job."""
        return m.Beat(self.session, idle=False), ()

    def receive(self, message: m.Message, arrays: m.Arrays) -> list[m.Packet]:
        if type(message) is m.Task:
            return self._compute(message, arrays) if message.session == self.session else []
        if isinstance(message, m.Welcome):
            return self._welcome(message, arrays)
        if isinstance(message, m.Stop) and self.session in (0, message.session):
            self.stopped = message.reason
        if message.session != self.session:
            return []
        if isinstance(message, m.Define):
            self._define(message, arrays)
        elif isinstance(message, m.Alive) and message.task:
            return [(m.Lacking(self.session, message.task), ())]
        return []

    def _welcome(self, welcome: m.Welcome, arrays: m.Arrays) -> list[m.Packet]:
        try:
            if welcome.session != self.session:
                self._take_up(welcome, arrays)
            inventory = () if self._loader is None else self._loader.inventory()
        except Exception as error:
            return [self._give_up(f"cannot start: {_cause(error)}")]
        place = self._place
        ready = m.Ready(
            session=self.session,
            node=self.node,
            pid=self.pid,
            place=place.id,
            capacity=place.capacity,
            sees_source=place.sees_source,
            holds=place.holds,
            has_board=self._mirror.board is not None,
        )
        return [(ready, inventory)] if self._handlers else []

    def _give_up(self, why: str) -> m.Packet:
        self.error = f"the worker on {self.node} {why}"
        return m.Failure(self.session, 0, *_texts(self.error)), ()

    def _take_up(self, welcome: m.Welcome, arrays: m.Arrays) -> None:
        """Serve a new master. An operator is kept with its blocks, but no regression's handler."""
        job = welcome.job
        is_operator = job.kind == m.OPERATOR
        has_data = bool(arrays) or (welcome.sharded and not is_operator)
        keep = job == self._job and self._handlers and not has_data
        self._handlers = {0: self._handlers[0]} if keep else {}
        self._definitions = {}
        self._loader = None
        self._latest_of[self.session] = self._latest
        self._latest = self._latest_of.pop(welcome.session, 0)
        self.session = welcome.session
        self._job = job
        self.beat_seconds = max(welcome.beat_seconds, LEAST_BEAT_SECONDS)
        self._mirror = Mirror(attach_board(welcome.board))
        holdings = None
        if welcome.sharded and not is_operator:
            holdings = self._join(self.holdings, job, arrays)
        if not keep:
            self._handlers[0] = self.build(job.kind, holdings, job.params, arrays)
        if welcome.sharded and is_operator:
            self._join(getattr(self._handlers[0], "holdings", None), job, arrays)

    def _join(self, holdings: Holdings | None, job: m.Job, arrays: m.Arrays) -> Holdings:
        if holdings is None:
            raise InputError("the job has data, and this worker has no place for it")
        self._place = holdings.join(job, arrays)
        self._loader = Loader(holdings)
        return holdings

    def _define(self, definition: m.Define, arrays: m.Arrays) -> None:
        """Keep a context in place of its sibling. A repeat or an orphan is passed over."""
        parent = definition.parent
        if definition.context in self._definitions or parent >= definition.context:
            return
        if parent == 0 or parent in self._definitions:
            self._forget_children(parent)
            self._definitions[definition.context] = (
                definition,
                self._mirror.joined(definition.placed, arrays),
            )

    def _forget_children(self, parent: int) -> None:
        for context in [c for c, (d, _) in self._definitions.items() if d.parent == parent]:
            self._forget_children(context)
            del self._definitions[context]
            self._handlers.pop(context, None)

    def _handler(self, context: int) -> Any:
        """Built at its first task, which an error in building then fails."""
        if context not in self._handlers:
            definition, arrays = self._definitions[context]
            parent = self._handler(definition.parent)
            self._handlers[context] = self.build(definition.kind, parent, definition.params, arrays)
        return self._handlers[context]

    def _compute(self, task: m.Task, arrays: m.Arrays) -> list[m.Packet]:
        packing, mirror = task.packing, self._mirror
        if packing is not None or mirror.board is not None:
            if task.id <= self._latest:  # it is repeated or overtaken, and its slots may be gone
                return []
            self._latest = task.id
        lacks_context = task.context and task.context not in self._definitions
        lacks_iterate = packing is not None and not mirror.follows(packing)
        if not self._handlers or lacks_context or lacks_iterate:
            return [(m.Lacking(self.session, task.id), ())]
        move = None
        try:
            if self._loader is not None and task.operation in m.CHORES:
                return self._loader.carry_out(task, arrays)
            if packing is not None:
                arrays = mirror.inputs(task.id, packing, arrays)
            results = self._handler(task.context).run(task.operation, task.index, arrays)
            if packing is not None:
                move, results = mirror.results(packing, results)
        except Unfit as error:
            return [self._give_up(f"cannot serve: {error}")]
        except (Exception, SystemExit) as error:
            return [self._failure(task.id, error)]
        return [(m.Reply(self.session, task.id, move), results)]

    def _failure(self, task: int, error: BaseException) -> m.Packet:
        if self._loader is not None and _stems_from(error, Absent):
            return m.Missing(self.session, task), self._loader.inventory()
        is_of_data = self._loader is not None and self._loader.holdings is self.holdings
        failure = m.Failure(
            self.session,
            task,
            *_texts(_cause(error)),
            out_of_memory=_stems_from(error, MemoryError),
            no_room=isinstance(error, NoRoom),
            # An operator is its user's code, whose traceback they need whatever it raises.
            bad_input=is_of_data and isinstance(error, InputError),
        )
        return failure, ()


def pause_after(task: m.Task, seconds: float) -> float:
    """How long to sleep after a task that took `seconds`, for padding and for the straggler."""
    return max(seconds, task.pad_seconds) * (1.0 + task.slowdown) - seconds


def _cause(error: BaseException) -> str:
    ours = isinstance(error, InputError | RunError)
    return str(error) if ours else f"{type(error).__name__}: {error}"


def _stems_from(error: BaseException, kind: type[Exception]) -> bool:
    """A handler may have wrapped the error, to name the block."""
    return isinstance(error, kind) or isinstance(error.__cause__, kind)


def _texts(cause: str) -> tuple[str, str]:
    """The cause and the traceback of the error in hand, fit for a `Failure`."""
    last_frames = traceback.format_exc()[-TRACEBACK_CHARACTERS:]
    return _printable(cause[:CAUSE_CHARACTERS]), _printable(last_frames)


def _printable(text: str) -> str:
    """Without the surrogates of an undecodable file name, which MessagePack refuses."""
    return text.encode(errors="replace").decode()
