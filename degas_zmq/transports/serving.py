"""The master on asyncio, over any channel.

The event loop serves the workers, and the method's steps run on a thread beside it. Passing from
one thread to the other and back takes longer than a short command. So the loop *lends* the master
to the method's thread, which then serves its own commands. The loan ends when the master's clock
or the `watch` is due, and when a step lasts so long that workers would miss their master.

Invariants:
- One thread at a time touches the master and the channel.
- `watch` and `Master.tick` run on the loop, also during a long step.
- The loop does not lend while a stage runs beside the method, whose updates must not wait.
"""

import asyncio
import math
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from time import monotonic
from typing import Protocol

from degas_zmq.engine.master import WATCH_SECONDS, Master, Outcome, Step, Watch
from degas_zmq.engine.messages import Define, Stop
from degas_zmq.transports import wire

TURN_SECONDS = 0.005  # of serving, before the loop's other callbacks get theirs
LINGER_SECONDS = 0.005  # results due this soon are awaited in place: a turn of the loop costs more
RECLAIM_SECONDS = 0.01  # the loop serves again during a step of the method that lasts this long


class MasterChannel(Protocol):
    """The master's end of a transport."""

    @property
    def can_change_threads(self) -> bool:
        """Whether two threads may use it in turn."""

    def start(self, wake: Callable[[], None], refuse: Callable[[], None]) -> None:
        """Have the running loop call `wake` when messages may wait, and `refuse` for a stranger."""

    def stop(self) -> None:
        """Leave the loop alone, until the next `start`."""

    def receive(self, linger: bool) -> tuple[bytes, wire.Bytes] | None:
        """The next message and its sender's name. With `linger`, waits LINGER_SECONDS for one."""

    def send(self, name: bytes, data: bytes) -> bool:
        """Never blocks. False if that worker is known to be gone."""


async def serve(master: Master, channel: MasterChannel, watch: Watch) -> None:
    """Drive `master` until it has a status."""
    async with side_thread("degas-method") as executor:
        await _Server(master, channel, watch, executor).run()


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
        self, master: Master, channel: MasterChannel, watch: Watch, executor: ThreadPoolExecutor
    ) -> None:
        self.master = master
        self.channel = channel
        self.watch = watch
        self.executor = executor
        self.loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self.loop.create_future()
        self.timer: asyncio.Handle | None = None
        self.timer_at = math.inf  # when that fires
        self.watch_at = 0.0  # when `watch` is next due
        self.lent = False  # whether the method's thread may serve; only the loop changes it
        self.borrowing = threading.Lock()  # held by the method's thread while it serves
        self.step_began_at = math.inf  # infinity between steps

    # On the event loop

    async def run(self) -> None:
        self.channel.start(self._wake, self._refuse)
        try:
            self._wake()
            await self.ended
        finally:
            self.ended.cancel()
            self._end_loan()
            self.channel.stop()
            if self.timer is not None:
                self.timer.cancel()

    def _wake(self, outcome: Outcome | None = None) -> None:
        """Serve for a turn, first passing on the `outcome` of a step if there is one."""
        if self.ended.done():
            return
        try:
            if self.lent:
                self._end_loan()
                self.channel.start(self._wake, self._refuse)
            if outcome is not None:
                self._resume(outcome)
            self._take_turn()
        except Exception as error:
            self._fail(error)
        if not self.lent and self.master.status is not None:
            self.ended.set_result(None)

    def _take_turn(self) -> None:
        """Serve what waits and what is due, then pass a step to the method's thread."""
        master = self.master
        more = self._drain(monotonic() + TURN_SECONDS)
        now = monotonic()
        if now >= self.watch_at or now >= master.wake_at:
            if now >= self.watch_at:
                self.watch_at = now + WATCH_SECONDS
                self.watch(now)
            master.tick(now)
            self._flush()
            more = self._drain(now + TURN_SECONDS)  # a send can swallow an edge-triggered wake-up
        step = master.take_step()
        may_lend = self.channel.can_change_threads and not master.has_open_stage
        if step is not None and master.status is None and may_lend:
            self.channel.stop()
            self.lent = True
            self._set_timer(now + RECLAIM_SECONDS)
        else:
            self._set_timer(now if more else min(master.wake_at, self.watch_at))
        if step is not None:
            self.executor.submit(self._run_steps, step)

    def _set_timer(self, due: float) -> None:
        """Have `_on_timer` called by `due`. An earlier timer stands."""
        if due < self.timer_at:
            if self.timer is not None:
                self.timer.cancel()
            self.timer_at = due
            self.timer = self.loop.call_later(due - monotonic(), self._on_timer)

    def _on_timer(self) -> None:
        self.timer_at = math.inf
        now = monotonic()
        reclaim_at = min(self.step_began_at, now) + RECLAIM_SECONDS
        if self.lent and now < reclaim_at:
            self._set_timer(reclaim_at)
        else:
            self._wake()

    def _end_loan(self) -> None:
        self.lent = False
        with self.borrowing:  # it is free after the next message, or LINGER_SECONDS
            pass

    # On the method's thread

    def _run_steps(self, step: Step | None) -> None:
        """Take steps for as long as the loan lasts. The loop is woken afterwards."""
        outcome = None
        while step is not None:
            self.step_began_at = monotonic()
            outcome = step()
            self.step_began_at = math.inf
            with self.borrowing:
                if not self.lent:
                    break
                step = self._carry_out(outcome)
                outcome = None
        self.loop.call_soon_threadsafe(self._wake, outcome)

    def _carry_out(self, outcome: Outcome) -> Step | None:
        """Serve a command to its end, and return the next step. None leaves it all to the loop."""
        master = self.master
        try:
            self._resume(outcome)
            due = min(master.wake_at, self.watch_at)
            while self.lent and master.status is None and not master.has_step:
                if monotonic() >= due:
                    return None
                if not self._receive(linger=True):
                    # The loop's timer can give a late task to another worker on time.
                    due = min(master.wake_at, self.watch_at) - LINGER_SECONDS
        except Exception as error:
            self._fail(error)
        must_return = master.has_open_stage or monotonic() >= self.watch_at or not self.lent
        return None if must_return or master.status is not None else master.take_step()

    # On whichever of the two is serving

    def _resume(self, outcome: Outcome) -> None:
        self.master.resume(outcome, monotonic())
        self._flush()

    def _drain(self, until: float) -> bool:
        """Serve the messages that wait. True if there may be more."""
        master = self.master
        linger = master.update_seconds < LINGER_SECONDS
        while not master.has_step and monotonic() < until:
            if not self._receive(linger):
                return False
        return True

    def _receive(self, linger: bool) -> bool:
        """Serve one message. False if there is none."""
        received = self.channel.receive(linger)
        if received is None:
            return False
        name, data = received
        self.master.record.bytes_received += len(data)
        try:
            message, arrays = wire.decode(data)
        except wire.Malformed as error:
            self._refuse()
            if isinstance(error, wire.WrongVersion):
                self.channel.send(name, wire.encode(Stop(0, str(error)), ()))
        else:
            self.master.receive(name, message, arrays, monotonic())
            self._flush()
        return True

    def _flush(self) -> None:
        """Send the outbox. A context that goes to several workers is encoded once."""
        master = self.master
        contexts: dict[tuple[int, bool], bytes] = {}  # by id, and whether it uses the board
        for name, message, arrays in master.outbox:
            if type(message) is not Define:
                data = wire.encode(message, arrays)
            elif (key := (message.context, bool(message.placed))) in contexts:
                data = contexts[key]
            else:
                data = contexts[key] = wire.encode(message, arrays)
            master.record.bytes_sent += len(data)
            if not self.channel.send(name, data):
                master.lose(name, monotonic())
        master.outbox.clear()

    def _refuse(self) -> None:
        self.master.record.refused += 1

    def _fail(self, error: Exception) -> None:
        self.master.outbox.clear()
        self.master.finish("failed", monotonic(), error)
        self._flush()
