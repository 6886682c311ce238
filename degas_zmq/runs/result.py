"""`result.json`, and the tables of how the run went.

Users read these files, so a field is never renamed. A new one has a default, for older files.
"""

import math
from typing import Any

import msgspec
from msgspec import Struct

from degas_zmq.engine.record import COLUMNS, Record, TaskSpan, TracePoint, figure_names
from degas_zmq.launch.calls import MasterView, status_of
from degas_zmq.runs.files import Damaged, read_json, write_csv
from degas_zmq.runs.folder import RunFolder

FORMAT = 1  # of result.json, status.json, trace.csv, delays.csv and timeline.csv


class WorkerResult(Struct, kw_only=True):
    number: int  # as in timeline.csv
    node: str
    pid: int
    updates: int
    tasks: int
    straggler: bool
    health: str  # live, slow or lost
    shards: int = 0  # that its node holds


class RunResult(Struct, kw_only=True):
    """Also the form of `status.json`, where `status` is "running"."""

    format: int = FORMAT
    status: str
    objective: float | None = None
    gap: float | None = None  # in the measure that `criterion` names
    criterion: str = "gap"
    figures: dict[str, float | None] = {}  # all that an operator's own test gave; None: not finite
    measured_at: int | None = None  # the updates before an operator's x, to which these belong
    estimate: float | None = None  # of the gap now, while an operator's run goes on unmeasured
    nonzeros: int | None = None
    problem: str = ""
    l1: float | None = None
    l2: float | None = None
    path: int | None = None  # the number of penalties, if there are several
    path_index: int | None = None  # the one whose model is in model.npz
    cv_error: float | None = None
    updates: int
    stages: int
    seconds: float
    startup_seconds: float
    method: str = ""
    algorithm: str
    transport: str
    max_delay: int
    mean_delay: float
    resumed_at: int
    dropped: int
    refused: int
    shards: int = 0
    shards_loaded: int = 0  # by at least one node; solving starts when all are
    bytes_sent: int = 0  # by the master
    bytes_received: int = 0
    workers: list[WorkerResult]
    warnings: list[str]
    error: str | None


def describe_run(master: MasterView, transport: str, launched_at: float, now: float) -> RunResult:
    """All that the engine knows. `RunKind.save` adds the rest."""
    record = master.record
    report = master.run.latest
    estimate = None if master.status or master.run.estimate is None else master.run.estimate()
    fields = WorkerResult.__struct_fields__
    return RunResult(
        status=status_of(master) or "running",
        objective=None if report is None or report.objective is None else float(report.objective),
        gap=None if report is None else float(report.gap),
        criterion="gap" if report is None else report.criterion,
        figures={} if report is None else dict(report.figures),
        measured_at=None if report is None else report.updates,
        estimate=estimate if estimate is not None and math.isfinite(estimate) else None,
        updates=record.updates,
        stages=record.stages,
        seconds=record.seconds,
        startup_seconds=(now if master.started_at is None else master.started_at) - launched_at,
        algorithm=master.run.settings.algorithm,
        transport=transport,
        max_delay=record.max_delay,
        mean_delay=record.mean_delay,
        resumed_at=record.resumed_at,
        dropped=record.dropped,
        refused=record.refused,
        shards=record.shards,
        shards_loaded=record.shards_loaded,
        bytes_sent=record.bytes_sent,
        bytes_received=record.bytes_received,
        workers=[
            WorkerResult(**{name: getattr(worker, name) for name in fields})
            for worker in record.workers.values()
        ],
        warnings=list(master.run.warnings),
        error=None if master.error is None else str(master.error),
    )


def load_result(folder: RunFolder, *, live: bool = False) -> RunResult:
    """With `live`, what the master last wrote while it ran."""
    path = folder.status if live else folder.result
    values: dict[str, Any] = read_json(path, FORMAT)
    try:
        return msgspec.convert(values, RunResult)
    except msgspec.ValidationError as error:
        raise Damaged(f"{path} is not a run's result ({error}); restore it") from None


def save_trace(folder: RunFolder, trace: list[TracePoint]) -> None:
    names = figure_names(trace)
    rows = ([*point[:COLUMNS], *map(dict(point.figures).get, names)] for point in trace)
    write_csv(folder.trace, [*TracePoint._fields[:COLUMNS], *names], rows, FORMAT)


def save_tables(folder: RunFolder, record: Record) -> None:
    save_trace(folder, record.trace)
    write_csv(folder.delays, ("delay", "count"), sorted(record.delays.items()), FORMAT)
    spans = (
        (
            span.worker,
            span.operation,
            span.block,
            span.delay,
            f"{span.start:.6f}",
            f"{span.end:.6f}",
        )
        for span in record.spans
    )
    write_csv(folder.timeline, TaskSpan.__struct_fields__, spans, FORMAT)
