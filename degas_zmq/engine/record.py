"""What happened in a run: delays, each worker's share, progress. Every part is bounded."""

from collections import Counter
from typing import NamedTuple

from msgspec import Struct, field

# Each is more than a plot can show, and keeps a run of weeks within a few megabytes.
MAX_SPANS = 20_000
MAX_POINTS = 20_000
MAX_WORKERS = 4_096
NO_DELAY = -1  # in place of a delay, for a task that was not applied as an update


class WorkerRecord(Struct):
    number: int
    node: str
    pid: int
    updates: int = 0
    tasks: int = 0
    straggler: bool = False
    health: str = "live"  # or "slow" or "lost"
    shards: int = 0  # that its node holds
    has_board: bool = False  # whether it shares memory with the master


class TaskSpan(Struct, gc=False):
    """One task, from hand-out to result. `delay` is NO_DELAY unless it was applied as an update."""

    worker: int
    operation: str
    block: int
    delay: int
    start: float
    end: float


class TracePoint(NamedTuple):
    """One certificate of a run."""

    seconds: float
    updates: int
    objective: float | None
    gap: float
    figures: tuple[tuple[str, float], ...] = ()  # the others that an operator's own test gave


COLUMNS = TracePoint._fields.index("figures")  # of the trace, that every run has


def figure_names(trace: list[TracePoint]) -> list[str]:
    """Return the names of the further columns of a trace, in the order of their appearance."""
    return list({name: None for point in trace for name, _ in point.figures})


class Record(Struct):
    updates: int = 0
    seconds: float = 0.0
    resumed_at: int = 0  # the updates of its checkpoint
    stages: int = 0
    delays: Counter[int] = field(default_factory=Counter)  # the number of updates with each
    trace: list[TracePoint] = field(default_factory=list)
    spans: list[TaskSpan] = field(default_factory=list)  # the first MAX_SPANS tasks
    workers: dict[bytes, WorkerRecord] = field(default_factory=dict)
    joined: int = 0  # workers, with those that are forgotten
    dropped: int = 0  # results that were repeated, or came after their stage or sweep
    refused: int = 0  # messages that were malformed or not for this master, non-finite results
    shards: int = 0
    shards_loaded: int = 0  # at least once
    bytes_sent: int = 0  # by the master; the transport counts these two
    bytes_received: int = 0

    @property
    def max_delay(self) -> int:
        return max(self.delays, default=0)

    @property
    def mean_delay(self) -> float:
        total = sum(delay * updates for delay, updates in self.delays.items())
        return total / max(self.delays.total(), 1)

    def add_point(self, point: TracePoint) -> None:
        """A full trace loses every other point, so that it still spans the whole run."""
        if len(self.trace) >= MAX_POINTS:
            del self.trace[1::2]
        self.trace.append(point)

    def add_worker(self, name: bytes, node: str, pid: int) -> WorkerRecord:
        """A new worker's record. Beyond MAX_WORKERS, the earliest lost one is forgotten."""
        if len(self.workers) >= MAX_WORKERS:
            lost = next((n for n, w in self.workers.items() if w.health == "lost"), None)
            if lost is not None:
                del self.workers[lost]
        self.workers[name] = WorkerRecord(self.joined, node, pid)
        self.joined += 1
        return self.workers[name]
