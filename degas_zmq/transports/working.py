"""The worker's loop, over any channel.

The loop receives, computes and replies on one thread. A second sends beats during a long task, and
only then, so the two never use the channel at once.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from degas_zmq.engine.messages import Packet, Task
from degas_zmq.engine.worker import Worker, pause_after
from degas_zmq.errors import InputError, RunError
from degas_zmq.transports import wire

LEAD_SHARE = 0.15  # of a task's padding, which is slept before it; see `_handle`


class WorkerChannel(Protocol):
    """A worker's end of a transport."""

    def send(self, data: bytes) -> None:
        """Never blocks. It may drop the message."""

    def send_beat(self, data: bytes) -> None:
        """Send from a second thread, while the first is busy with a task."""

    def receive(self, seconds: float) -> wire.Bytes | None:
        """The master's next message, or None after `seconds` without one."""

    def silent(self, seconds: float) -> bool:
        """Told how long the master has not been heard. True if the run is over; may raise."""


def run_worker(worker: Worker, channel: WorkerChannel) -> None:
    """Serve until the run ends. Raises if this worker cannot serve, or has lost its master."""
    heartbeat = _Heartbeat(worker, channel)
    heartbeat.start()
    try:
        _loop(worker, channel, heartbeat)
    finally:
        heartbeat.ended.set()
        heartbeat.join()
    if worker.error is not None:
        raise InputError(worker.error)


def _loop(worker: Worker, channel: WorkerChannel, heartbeat: "_Heartbeat") -> None:
    silence = 0.0  # in waits, not by the clock: time spent stopped is not the master's absence
    replies = worker.idle()
    while True:
        for message, arrays in replies:
            channel.send(wire.encode(message, arrays))
        if worker.stopped is not None or worker.error is not None:
            return
        data = channel.receive(worker.beat_seconds)
        if data is not None:
            silence = 0.0
            replies = _handle(worker, data, heartbeat)
            continue
        silence += worker.beat_seconds
        if channel.silent(silence):
            return
        replies = worker.idle()


def _handle(worker: Worker, data: wire.Bytes, heartbeat: "_Heartbeat") -> list[Packet]:
    """The replies to a message. The heartbeat covers the time that they take."""
    try:
        message, arrays = wire.decode(data)
    except wire.WrongVersion as error:
        raise RunError(str(error)) from None
    except wire.Malformed:
        return []
    if type(message) is not Task:
        with heartbeat.loading():
            return worker.receive(message, arrays)
    with heartbeat.lock:
        heartbeat.task = message.id
    start = time.perf_counter()
    if message.pad_seconds:
        # Workers that share a core must all start their clocks before any computes, or the last
        # of a synchronous round would wait for the others first and be padded afterwards.
        time.sleep(LEAD_SHARE * message.pad_seconds)
    replies = worker.receive(message, arrays)
    if message.pad_seconds or message.slowdown:
        time.sleep(max(pause_after(message, time.perf_counter() - start), 0.0))
    with heartbeat.lock:
        heartbeat.task = 0
    return replies


class _Heartbeat(threading.Thread):
    """Tells the master that a long task or load is alive. Short ones speak for themselves."""

    def __init__(self, worker: Worker, channel: WorkerChannel) -> None:
        super().__init__(name="degas-heartbeat", daemon=True)
        self.worker = worker
        self.channel = channel
        self.task = 0  # the id of the task in hand, or a negative number for each load
        self.loads = 0
        self.lock = threading.Lock()  # keeps the two threads off the channel at the same time
        self.ended = threading.Event()

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Around a step that may load the job: hashing the data or building an operator."""
        self.loads += 1
        with self.lock:
            self.task = -self.loads
        try:
            yield
        finally:
            with self.lock:
                self.task = 0

    def run(self) -> None:
        seen = 0  # what was in hand a beat ago
        while not self.ended.wait(self.worker.beat_seconds):
            with self.lock:
                if self.task and self.task == seen:
                    self.channel.send_beat(wire.encode(*self.worker.busy()))
                seen = self.task
