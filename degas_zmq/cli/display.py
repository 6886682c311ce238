"""Progress on standard error, and the summary of a run."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Self

import click

from degas_zmq.runs.result import RunResult

if TYPE_CHECKING:
    from rich.live import Live

QUIET_SECONDS = 0.4  # a shorter run shows only its summary
LOG_SECONDS = 10.0  # between lines, when standard error is not a terminal


class Terminal:
    def __init__(self) -> None:
        self.interactive = sys.stderr.isatty()
        self.live: Live | None = None
        self.last: tuple[float, int] | None = None  # when last shown, and the updates then

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.live is not None:
            self.live.stop()

    def note(self, text: str) -> None:
        self._print(f"note: {text}")

    def warn(self, text: str) -> None:
        self._print(f"warning: {text}")

    def progress(self, status: RunResult) -> None:
        now = time.monotonic()
        since, before = self.last = self.last or (now, status.updates)
        if now - since < (QUIET_SECONDS if self.interactive else LOG_SECONDS):
            return
        self.last = (now, status.updates)
        line = progress_line(status, (status.updates - before) / (now - since))
        if not self.interactive:
            self._print(line)
            return
        from rich.console import Console
        from rich.live import Live

        if self.live is None:
            console = Console(stderr=True, markup=False, highlight=False)
            self.live = Live(console=console, auto_refresh=False, transient=True)
            self.live.start()
        self.live.update(line, refresh=True)

    def _print(self, text: str) -> None:
        if self.live is None:
            click.echo(text, err=True)
        else:
            self.live.console.print(text)


def progress_line(status: RunResult, rate: float) -> str:
    workers = sum(worker.health != "lost" for worker in status.workers)
    if status.gap is None:
        return f"starting: {counted(workers, 'worker')} joined"
    return (
        f"{status.seconds:7.1f} s   {status.criterion} {status.gap:.2e}   "
        f"{counted(status.updates, 'update')} ({rate:,.0f}/s)   {counted(workers, 'worker')}"
    )


def summary(result: RunResult, folder: Path) -> str:
    headline = {
        "converged": "Converged",
        "limit": "Stopped before converging",
        "interrupted": "Interrupted",
        "failed": "Failed",
    }[result.status]
    rows = [
        ("problem", _problem(result)),
        ("objective", "" if result.objective is None else f"{result.objective:.10g}"),
        (result.criterion, "" if result.gap is None else f"{result.gap:.2e}"),
        ("non-zeros", "" if result.nonzeros is None else f"{result.nonzeros:,}"),
        ("updates", f"{result.updates:,} by {counted(len(result.workers), 'worker')}"),
        ("method", ", ".join(filter(None, [result.method, result.algorithm, result.transport]))),
        ("delays", f"mean {result.mean_delay:.1f}, largest {result.max_delay}"),
        ("folder", str(folder) + ("" if result.status == "converged" else " (--resume goes on)")),
    ]
    times = f"{result.seconds:.2f} s, after {result.startup_seconds:.2f} s of start-up"
    return "\n".join([f"{headline} in {times}", *(f"  {k:<10} {v}" for k, v in rows if v)])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _problem(result: RunResult) -> str:
    if result.l1 is None:
        return result.problem
    return f"{result.problem}, l1 = {result.l1:.4g}, l2 = {result.l2:.4g}"
