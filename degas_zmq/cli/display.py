"""Progress on standard error, and the summary of a run.

Showing progress never ends a run: a closed terminal or a full log is passed over.
"""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

import click

from degas_zmq.data.names import counted
from degas_zmq.runs.result import RunResult

if TYPE_CHECKING:
    from rich.live import Live

    from degas_zmq.runs.status import RunStatus

QUIET_SECONDS = 0.4  # a shorter run shows only its summary
LOG_SECONDS = 10.0  # between lines, when standard error is not a terminal
LISTED_LOST = 10  # workers; a long run piles up more than a screen holds
BAR_WIDTH = 20  # characters, which keeps the line within 80

Rows = list[tuple[str, str]]  # titles and texts. A row without text is left out


class Terminal:
    """A run's `Display`: one line that is rewritten, or in a log a new line now and then."""

    def __init__(self) -> None:
        self.interactive = sys.stderr.isatty()
        self.live: Live | None = None
        self.last: tuple[float, int] | None = None  # when last shown, and the updates then

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.live is not None:
            with suppress(OSError):
                self.live.stop()

    def note(self, text: str) -> None:
        self._print(f"note: {text}")

    def warn(self, text: str) -> None:
        self._print(f"warning: {text}")

    def progress(self, status: RunResult) -> None:
        now = time.monotonic()
        if self.last is None:
            self.last = (now, status.updates)
        since, before = self.last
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
        with suppress(OSError):  # the terminal has closed
            self.live.update(line, refresh=True)

    def _print(self, text: str) -> None:
        with suppress(OSError):  # a log on a full disk, or a closed pipe, must not end a run
            if self.live is None:
                click.echo(text, err=True)
            else:
                self.live.console.print(text)


def progress_line(status: RunResult, rate: float) -> str:
    workers = sum(worker.health != "lost" for worker in status.workers)
    if status.shards_loaded < status.shards and status.gap is None and workers:
        filled = BAR_WIDTH * status.shards_loaded // status.shards
        return (
            f"{status.startup_seconds:7.1f} s   reading [{'#' * filled:<{BAR_WIDTH}}] "
            f"{_shards(status)}   {counted(workers, 'worker')}"
        )
    if status.gap is None and status.shards_loaded == status.shards > 1:
        return f"preparing: {_shards(status)} read   {counted(workers, 'worker')}"
    if status.gap is None:
        return f"starting: {counted(workers, 'worker')} joined"
    error = f"{status.gap:.2e}" if status.estimate is None else f"~{status.estimate:.1e}"
    return (
        f"{status.seconds:7.1f} s   {status.criterion} {error}   "
        f"{counted(status.updates, 'update')} ({rate:,.0f}/s)   {counted(workers, 'worker')}"
    )


def summary(result: RunResult, folder: Path, *, kept_earlier: bool = False) -> str:
    """What `solve` and `master` print at the end."""
    headline = {
        "converged": "Converged",
        "limit": "Stopped before converging",
        "interrupted": "Interrupted",
        "failed": "Failed",
    }[result.status]
    aside = " (still holds the earlier run)" if kept_earlier else " (--resume goes on)"
    rows = [
        ("problem", _problem(result)),
        ("objective", "" if result.objective is None else f"{result.objective:.10g}"),
        (result.criterion, "" if result.gap is None else f"{result.gap:.2e}"),
        *_own_figures(result),
        ("path", _path(result)),
        ("non-zeros", "" if result.nonzeros is None else f"{result.nonzeros:,}"),
        ("data", _shards(result) if result.shards > 1 else ""),
        *_effort(result),
        ("folder", str(folder) + ("" if result.status == "converged" else aside)),
    ]
    times = f"{result.seconds:.2f} s, after {result.startup_seconds:.2f} s of start-up"
    return "\n".join([f"{headline} in {times}", *_lines(rows)])


def _lines(rows: Rows) -> list[str]:
    return [f"  {title:<10} {text}" for title, text in rows if text]


def _own_figures(result: RunResult) -> Rows:
    """Return those of an operator's own test that have no row yet."""
    return [
        (name, "not finite" if value is None else f"{value:.6g}")
        for name, value in result.figures.items()
        if name not in ("gap", "objective")
    ]


def _effort(result: RunResult) -> Rows:
    workers = counted(len(result.workers), "worker")
    if _is_newton_alone(result):
        return [
            ("tasks", f"{sum(worker.tasks for worker in result.workers):,} by {workers}"),
            ("method", f"newton (exact steps in place of block updates), {result.transport}"),
        ]
    return [
        ("updates", f"{result.updates:,} by {workers}"),
        ("method", ", ".join(filter(None, [result.method, result.algorithm, result.transport]))),
        ("delays", f"mean {result.mean_delay:.1f}, largest {result.max_delay}"),
    ]


def _is_newton_alone(result: RunResult) -> bool:
    return result.method == "newton" and not result.updates


def status_report(status: "RunStatus", folder: Path) -> str:
    """What `degas-zmq status` prints."""
    state, result = status.state, status.result
    quiet = "" if status.age_seconds is None else f" for {status.age_seconds:,.0f} s"
    meaning = {
        "starting": "the master is loading its data",
        "unresponsive": f"a master holds the folder, but has written nothing{quiet}",
        "dead": f"no master has been heard{quiet}, and the run did not end",
        "limit": "stopped before converging",
    }.get(state)
    lines = [f"{folder}: {state}" + (f" ({meaning})" if meaning else "")]
    rows = [] if result is None else _figures(result)
    if state in ("dead", "interrupted", "limit", "failed"):
        resume = f"degas-zmq solve --resume --out {folder}"
        rows.append(("resume", resume if status.resumable else "no checkpoint; start it again"))
    lines += _lines(rows)
    if result is not None and result.workers:
        lines += ["", *_worker_table(result, state)]
    return "\n".join(lines)


def _figures(result: RunResult) -> Rows:
    rate = result.updates / result.seconds if result.seconds else 0.0
    resumed = f", resumed at {result.resumed_at:,}" if result.resumed_at else ""
    updates = [
        ("updates", f"{result.updates:,} in {result.seconds:.1f} s{resumed}"),
        ("rate", f"{rate:,.1f} updates/s"),
        ("delays", f"mean {result.mean_delay:.1f}, largest {result.max_delay}"),
    ]
    if _is_newton_alone(result):
        updates = [*_effort(result), ("time", f"{result.seconds:.1f} s")]
    return [
        ("problem", _problem(result)),
        ("objective", "" if result.objective is None else f"{result.objective:.10g}"),
        (result.criterion, "not measured yet" if result.gap is None else f"{result.gap:.2e}"),
        *_own_figures(result),
        ("estimate", "" if result.estimate is None else f"{result.estimate:.1e}, by the updates"),
        ("data", _shards(result) if result.shards else ""),
        *updates,
        ("traffic", _traffic(result)),
        ("messages", f"{result.refused:,} refused, {result.dropped:,} late or repeated"),
        *(("warning", text) for text in result.warnings),
        ("error", (result.error or "").partition("\n")[0]),
    ]


def _worker_table(result: RunResult, state: str) -> list[str]:
    """Of the lost workers, only the latest are listed."""
    lost = [worker.number for worker in result.workers if worker.health == "lost"]
    hidden = set(lost[:-LISTED_LOST])
    width = max(len("node"), *(len(worker.node) for worker in result.workers))
    row = f"  {{:>6}}  {{:<{width}}}  {{:>8}}  {{:>10}}  {{:>10}}  {{:>6}}  {{}}".format
    stale = state in ("dead", "unresponsive")
    titles = ("worker", "node", "pid", "updates", "tasks", "shards")
    lines = [row(*titles, "last seen" if stale else "health")]
    for worker in result.workers:
        if worker.number in hidden:
            continue
        has_ended = result.status != "running" and worker.health != "lost"
        health = "ended" if has_ended else worker.health
        counts = (f"{count:,}" for count in (worker.updates, worker.tasks, worker.shards))
        lines.append(row(worker.number, worker.node, worker.pid, *counts, health))
    if hidden:
        lines.append(f"  and {counted(len(hidden), 'worker')} lost earlier")
    return lines


def _shards(result: RunResult) -> str:
    loaded = f"{result.shards_loaded:,} of " if result.shards_loaded < result.shards else ""
    return loaded + counted(result.shards, "shard")


def _traffic(result: RunResult) -> str:
    if not result.bytes_sent:
        return ""
    return f"{result.bytes_sent / 1e6:,.1f} MB sent, {result.bytes_received / 1e6:,.1f} MB received"


def _path(result: RunResult) -> str:
    if result.path is None or result.path_index is None:
        return ""
    chosen = f"index {result.path_index} (of 0 to {result.path - 1})"
    chosen = chosen if result.path > 1 else "one penalty"
    if result.cv_error is None:
        return chosen
    from degas_zmq.glm.losses import loss_class

    measure = loss_class(result.problem).score_name
    return f"{chosen}, cross-validated {measure} {result.cv_error:.4g}"


def _problem(result: RunResult) -> str:
    if result.l1 is None:
        return result.problem
    return f"{result.problem}, l1 = {result.l1:.4g}, l2 = {result.l2:.4g}"
