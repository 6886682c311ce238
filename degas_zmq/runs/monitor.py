"""What happens beside a running master: signals, checkpoints, `status.json`, progress.

The event loop only takes copies. The writing is done on a thread, one write at a time.
"""

import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol

from degas_zmq.engine.program import Run
from degas_zmq.engine.record import TracePoint
from degas_zmq.errors import RunError
from degas_zmq.launch.calls import MasterView
from degas_zmq.runs.checkpoint import Checkpoint, save_checkpoint
from degas_zmq.runs.files import write_json
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.result import RunResult, save_trace

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)
INSIST_SECONDS = 2.0  # launchers repeat a signal at once; a user who repeats it later means it
STATUS_SECONDS = 0.5  # between writes: live to the eye, and light on a shared file system


class Display(Protocol):
    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def progress(self, status: RunResult) -> None: ...


class NoDisplay:
    """A Python caller's, who gets the warnings with the result."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def warn(self, text: str) -> None:
        self.run.warn(text)

    def note(self, text: str) -> None:
        pass

    def progress(self, status: RunResult) -> None:
        pass


class Interrupted(BaseException):
    """A signal that came before there was anything to save."""

    def __init__(self, number: int) -> None:
        self.number = number


class Signals:
    """The first signal raises `Interrupted`, or once `deferred` is left for the monitor."""

    def __init__(self) -> None:
        self.number = 0  # the first one caught
        self.caught_at = 0.0
        self.deferred = False  # whether a monitor will act on it

    @contextmanager
    def caught(self) -> Iterator[None]:
        nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        wanted = [number for number in SIGNALS if number != signal.SIGHUP or not nohup]
        earlier = {number: signal.signal(number, self._catch) for number in wanted}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _catch(self, number: int, frame: object) -> None:
        if not self.number:
            self.number = number
            self.caught_at = time.monotonic()
            if not self.deferred:
                raise Interrupted(number)
        elif number == signal.SIGINT and time.monotonic() > self.caught_at + INSIST_SECONDS:
            signal.signal(number, signal.SIG_DFL)  # safe: every file is replaced whole
            signal.raise_signal(number)


class Monitor:
    """Called with the time, again and again, on the thread that runs the master."""

    def __init__(
        self,
        master: MasterView,
        folder: RunFolder,
        display: Display,
        signals: Signals,
        *,
        describe: Callable[[float], RunResult],
        checkpoint: Callable[[], Checkpoint | None],
        checkpoint_seconds: float,
        on_report: Callable[[], None],
    ) -> None:
        self.on_report = on_report  # called at every turn once the run has reported a point
        self.master = master
        self.folder = folder
        self.display = display
        self.signals = signals
        self.describe = describe
        self.checkpoint = checkpoint
        self.checkpoint_seconds = checkpoint_seconds
        self.executor = ThreadPoolExecutor(1, "degas-files")
        self.writing: Future[None] | None = None
        self.status_at = 0.0  # when the next is due
        self.checkpoint_at: float | None = None
        self.warned = 0  # how many of the run's warnings have been shown
        self.traced: TracePoint | None = None  # the last that trace.csv has

    def __call__(self, now: float) -> None:
        if self.signals.number:
            self.master.finish("interrupted", now)
            return
        self._pass_warnings()
        if self.master.run.latest is not None:
            self.on_report()
        if self.writing is not None:
            if not self.writing.done():
                return
            self.writing.result()  # raises what the thread raised
        self.checkpoint_at = self.checkpoint_at or now + self.checkpoint_seconds
        checkpoint = self.checkpoint() if now >= self.checkpoint_at else None
        if checkpoint is not None:
            self.checkpoint_at = now + self.checkpoint_seconds
        if checkpoint is not None or now >= self.status_at:
            self.status_at = now + STATUS_SECONDS
            trace = list(self.master.record.trace)
            self.writing = self.executor.submit(self._write, checkpoint, self.describe(now), trace)

    def close(self) -> None:
        self.executor.shutdown()
        self._pass_warnings()

    def _pass_warnings(self) -> None:
        for text in self.master.run.warnings[self.warned :]:
            self.warned += 1
            self.display.warn(text)

    def _write(
        self, checkpoint: Checkpoint | None, status: RunResult, trace: list[TracePoint]
    ) -> None:
        if checkpoint is not None:
            with self._tolerating():
                save_checkpoint(self.folder, checkpoint)
        with self._tolerating():
            write_json(self.folder.status, status, sync=False)
            if trace and trace[-1] is not self.traced:
                self.traced = trace[-1]
                save_trace(self.folder, trace)
        self.display.progress(status)

    @contextmanager
    def _tolerating(self) -> Iterator[None]:
        """A write that fails does not end the run: there may be room again by its end."""
        try:
            yield
        except RunError as error:
            self.master.run.warn(str(error))
