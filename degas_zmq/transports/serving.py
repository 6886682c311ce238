"""The master on asyncio, over any link."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from time import monotonic
from typing import Protocol

from degas_zmq.engine.master import WATCH_SECONDS, Master, Outcome, Watch
from degas_zmq.engine.messages import Stop
from degas_zmq.transports import wire

TURN_SECONDS = 0.005  # of serving, before the loop's other callbacks get theirs
LINGER_SECONDS = 0.005  # results due this soon are awaited in place: a turn of the loop costs more


class Link(Protocol):
    """The master's end of a transport."""

    def start(self, wake: Callable[[], None], refuse: Callable[[], None]) -> None:
        """Have the running loop call `wake` when messages may wait, and `refuse` for a stranger."""

    def stop(self) -> None:
        """Leave the loop alone again."""

    def receive(self, linger: bool) -> tuple[bytes, wire.Bytes] | None:
        """The next message and its sender's name. With `linger`, waits LINGER_SECONDS for one."""

    def send(self, name: bytes, data: bytes) -> bool:
        """Never blocks. False if that worker is known to be gone."""


async def serve(master: Master, link: Link, watch: Watch) -> None:
    """Drive `master` until it has a status."""
    async with side_thread("degas-method") as executor:
        await _Server(master, link, watch, executor).run()


@asynccontextmanager
async def side_thread(
    name: str, last: Callable[[], object] = lambda: None
) -> AsyncIterator[ThreadPoolExecutor]:
    """A thread for jobs that would block the loop, whose last job is `last`.

    Leaving waits for its jobs, and lets the loop run meanwhile. A cancellation waits for them too.
    """
    executor = ThreadPoolExecutor(1, name)
    can_wait = True
    try:
        yield executor
    except GeneratorExit:  # the loop is gone
        can_wait = False
        raise
    finally:
        finished = executor.submit(last)
        executor.shutdown(wait=False)
        if can_wait:
            await _to_its_end(asyncio.wrap_future(finished))
            executor.shutdown()


async def _to_its_end(job: asyncio.Future[object]) -> None:
    """Await `job`. A cancellation is passed on only afterwards; a second one at once."""
    try:
        await asyncio.shield(job)
    except asyncio.CancelledError:
        await asyncio.shield(job)
        raise


class _Server:
    def __init__(
        self, master: Master, link: Link, watch: Watch, executor: ThreadPoolExecutor
    ) -> None:
        self.master = master
        self.link = link
        self.watch = watch
        self.executor = executor
        self.loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self.loop.create_future()
        self.timer: asyncio.Handle | None = None
        self.timer_at = math.inf
        self.watch_at = 0.0

    async def run(self) -> None:
        self.link.start(self._wake, self._refuse)
        try:
            self._wake()
            await self.ended
        finally:
            self.ended.cancel()
            self.link.stop()
            if self.timer is not None:
                self.timer.cancel()

    def _refuse(self) -> None:
        self.master.record.refused += 1

    def _wake(self, outcome: Outcome | None = None) -> None:
        if self.ended.done():
            return
        try:
            if outcome is not None:
                self.master.resume(outcome, monotonic())
                self._flush()
            self._serve()
        except Exception as error:
            self.master.outbox.clear()
            self.master.finish("failed", monotonic(), error)
            self._flush()
        if self.master.status is not None:
            self.ended.set_result(None)

    def _serve(self) -> None:
        master = self.master
        more = self._drain()
        now = monotonic()
        if now >= self.watch_at or now >= master.wake_at:
            if now >= self.watch_at:
                self.watch_at = now + WATCH_SECONDS
                self.watch(now)
            master.tick(now)
            self._flush()
            more = self._drain()  # a send can swallow ZeroMQ's edge-triggered wake-up
        step = master.take_step()
        if step is not None:
            self.executor.submit(self._think, step)
        due = now if more else min(master.wake_at, self.watch_at)
        if due < self.timer_at:
            if self.timer is not None:
                self.timer.cancel()
            self.timer, self.timer_at = self.loop.call_later(due - now, self._on_timer), due

    def _on_timer(self) -> None:
        self.timer_at = math.inf
        self._wake()

    def _think(self, step: Callable[[], Outcome]) -> None:
        self.loop.call_soon_threadsafe(self._wake, step())

    def _drain(self) -> bool:
        """Serve the messages that wait. True if there may be more."""
        master, receive = self.master, self.link.receive
        end, linger = monotonic() + TURN_SECONDS, master.update_seconds < LINGER_SECONDS
        while True:
            received = receive(linger)
            if received is None:
                return False
            (name, data), now = received, monotonic()
            master.record.bytes_received += len(data)
            try:
                message, arrays = wire.decode(data)
            except wire.Malformed as error:
                self._refuse()
                if isinstance(error, wire.WrongVersion):
                    self.link.send(name, wire.encode(Stop(0, str(error)), ()))
            else:
                master.receive(name, message, arrays, now)
                self._flush()
            if now >= end or master.has_step:
                return True

    def _flush(self) -> None:
        outbox = self.master.outbox
        for name, message, arrays in outbox:
            data = wire.encode(message, arrays)
            self.master.record.bytes_sent += len(data)
            if not self.link.send(name, data):
                self.master.lose(name, monotonic())
        outbox.clear()
