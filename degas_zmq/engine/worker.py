"""The worker: a packet goes in, the packets to send come out.

It keeps no iterate and owns no block, so it may join, leave or die at any time.
"""

import traceback
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from degas_zmq.engine import messages as m
from degas_zmq.engine.program import Builder, Handler
from degas_zmq.errors import InputError, RunError


class Storage(Protocol):
    """Where a worker finds a job's data, or collects it from the master."""

    def open(self, job: m.Job) -> NDArray[np.uint8] | None:
        """The data, or None while it is incomplete. Raises if its source is not the master's."""

    def wanted(self) -> int | None:
        """The offset of the next chunk to fetch, or None if another process is fetching."""

    def write(self, offset: int, chunk: NDArray[np.uint8]) -> bool:
        """Keep a chunk. False if it is not the one wanted."""


class Worker:
    def __init__(self, build: Builder, storage: Storage, node: str, pid: int) -> None:
        self.build = build
        self.storage = storage
        self.node = node
        self.pid = pid
        self.session = 0
        self.beat_seconds = 0.25
        self.stopped: str | None = None  # the master's reason
        self.error: str | None = None  # why this worker cannot serve
        self._job: m.Job | None = None
        self._handlers: dict[int, Handler] = {}  # by context; 0 is the job
        self._definitions: dict[int, tuple[m.Define, m.Arrays]] = {}

    def idle(self) -> list[m.Packet]:
        """What to send at the start, and after every `beat_seconds` without a message."""
        if self._job is None:
            return [(m.Hello(0), ())]
        if not self._handlers:  # while a sibling fetches the data, Hello shows that a master lives
            return self._load() or [(m.Hello(0), ())]
        return [(m.Beat(self.session, idle=True), ())]

    def busy(self) -> m.Packet:
        """What to send every `beat_seconds` during a task, or while loading the job."""
        return m.Beat(self.session, idle=False), ()

    def receive(self, message: m.Message, arrays: m.Arrays) -> list[m.Packet]:
        if type(message) is m.Task:
            return [self._compute(message, arrays)] if message.session == self.session else []
        if isinstance(message, m.Welcome):
            return self._welcome(message)
        if isinstance(message, m.Stop) and self.session in (0, message.session):
            self.stopped = message.reason
        if message.session != self.session:
            return []
        if isinstance(message, m.Define):
            self._define(message, arrays)
        elif isinstance(message, m.Alive) and message.task:
            return [(m.Lacking(self.session, message.task), ())]
        elif isinstance(message, m.Chunk) and not self._handlers and len(arrays) == 1:
            return self._load((message.offset, arrays[0]))
        return []

    def _welcome(self, welcome: m.Welcome) -> list[m.Packet]:
        repeated = welcome.session == self.session
        if not repeated:
            # Data is opened again: the last master's file is gone, and on NFS so is its content.
            keep = welcome.job == self._job and welcome.job.data is None and self._handlers
            self._handlers = {0: self._handlers[0]} if keep else {}
            self._definitions = {}
        self.session, self._job = welcome.session, welcome.job
        self.beat_seconds = max(welcome.beat_seconds, 0.001)
        return [] if repeated and not self._handlers else self._load()

    def _load(self, chunk: tuple[int, NDArray[np.uint8]] | None = None) -> list[m.Packet]:
        """Take the next step towards being ready."""
        job = self._job
        assert job is not None
        try:
            if chunk is not None and not self.storage.write(*chunk):
                return []
            if not self._handlers:
                data = None if job.data is None else self.storage.open(job)
                if job.data is not None and data is None:
                    offset = self.storage.wanted()
                    return [] if offset is None else [(m.Fetch(self.session, offset), ())]
                self._handlers[0] = self.build(job.kind, data, job.params, ())
        except Exception as error:
            self.error = f"the worker on {self.node} cannot start: {_cause(error)}"
            return [self._failure(0, self.error)]
        return [(m.Ready(self.session, self.node, self.pid), ())]

    def _define(self, definition: m.Define, arrays: m.Arrays) -> None:
        parent = definition.parent
        if definition.context in self._definitions or parent >= definition.context:
            return
        if parent == 0 or parent in self._definitions:
            self._forget_children(parent)
            self._definitions[definition.context] = (definition, arrays)

    def _forget_children(self, parent: int) -> None:
        for context in [c for c, (d, _) in self._definitions.items() if d.parent == parent]:
            self._forget_children(context)
            del self._definitions[context]
            self._handlers.pop(context, None)

    def _handler(self, context: int) -> Any:
        if context not in self._handlers:
            definition, arrays = self._definitions[context]
            parent = self._handler(definition.parent)
            self._handlers[context] = self.build(definition.kind, parent, definition.params, arrays)
        return self._handlers[context]

    def _compute(self, task: m.Task, arrays: m.Arrays) -> m.Packet:
        if not self._handlers or (task.context and task.context not in self._definitions):
            return m.Lacking(self.session, task.id), ()
        try:
            results = self._handler(task.context).run(task.operation, task.index, arrays)
        except (Exception, SystemExit) as error:
            return self._failure(task.id, _cause(error), out_of_memory=_is_out_of_memory(error))
        return m.Result(self.session, task.id), results

    def _failure(self, task: int, cause: str, *, out_of_memory: bool = False) -> m.Packet:
        trace = _printable(traceback.format_exc()[-10_000:])
        return m.Failure(self.session, task, _printable(cause[:2_000]), trace, out_of_memory), ()


def pause_after(task: m.Task, seconds: float) -> float:
    """How long to sleep after a task that took `seconds`, for padding and for the straggler."""
    return max(seconds, task.pad_seconds) * (1.0 + task.slowdown) - seconds


def _cause(error: BaseException) -> str:
    ours = isinstance(error, InputError | RunError)
    return str(error) if ours else f"{type(error).__name__}: {error}"


def _is_out_of_memory(error: BaseException) -> bool:
    """A handler may have wrapped the error, to name the block."""
    return isinstance(error, MemoryError) or isinstance(error.__cause__, MemoryError)


def _printable(text: str) -> str:
    return text.encode(errors="replace").decode()
