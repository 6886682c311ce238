"""`fixed_point`, `solve` and their async twins.

Bad options fail before any process starts. However a call ends, its workers have ended too.
"""

import asyncio
import contextvars
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.master import Watch
from degas_zmq.engine.operator import (
    DEFAULT_BLOCKS,
    Blocks,
    Certified,
    FunctionOperator,
    Operator,
    Vector,
)
from degas_zmq.engine.program import Progress, Run
from degas_zmq.engine.rules import Rule, make_rule
from degas_zmq.engine.sampling import check_sampling
from degas_zmq.engine.settings import Settings, validate
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.base import Launcher
from degas_zmq.launch.calls import MasterView, conclude, status_of
from degas_zmq.launch.dask import wants_dask
from degas_zmq.launch.local import launcher_for
from degas_zmq.launch.operators import checked_operator, python_name, rule_of
from degas_zmq.launch.work import operator_work
from degas_zmq.resources import usable_cores
from degas_zmq.transports.local.threads import same_rounding
from degas_zmq.transports.serving import side_thread

Callback = Callable[[Progress], object]
PARTING_SECONDS = 5.0  # after an error on rank 0, a rank that is still in a task is aborted
FOLDER_OPTIONS = ("out", "resume", "overwrite", "checkpoint_seconds")


@dataclass(frozen=True)
class Result:
    """The end of a run. `status` is "converged" only if `residual` is at most `tol`.

    Otherwise it is "limit", or "interrupted" if the callback stopped the run. `x` is the iterate
    after `measured_at` updates, and `solution` the operator's `solution(x)`. `updates` also counts
    those that were applied while `x` was measured. `delays` is a histogram: `delays[τ]` updates
    were applied with delay τ. `worker_updates` has each worker's number of updates.

    For a `Certified` operator, `residual` is its gap, and `figures` has all that `judge` gave.
    """

    x: Vector  # the iterate
    solution: Vector  # the operator's `solution(x)`
    status: str
    residual: float  # ‖x − T(x)‖, relative to that of x0
    updates: int
    seconds: float
    max_delay: int
    mean_delay: float
    delays: list[int]  # delays[τ] updates were applied with delay τ
    worker_updates: list[int]
    measured_at: int | None = None  # None only in a pickle of an earlier release
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def criterion(self) -> str:
        return "gap" if self.figures else "residual"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no figures."""
        vars(self).update({"figures": {}, **state})


def solve(operator: Operator, *, callback: Callback | None = None, **options: Any) -> Result:
    """Find a fixed point of `operator`.

    `options` are the run settings: `workers` (default: one per core; 0 runs in this process),
    `tol`, `max_updates`, `max_seconds`, `algorithm`, `relaxation`, `max_delay`, `sampling`,
    `window`, `seed`, `replicas`, `measure`, `transport`, `min_workers`, `straggler`,
    `task_seconds`, `worker_timeout` and `wait_seconds`. They mean what the flags of those names
    do. `algorithm` may also be a `Rule`, and `sampling` a weight for each block.

    With `out`, the run has that folder, as a command's has, and takes `resume`, `overwrite`,
    `checkpoint_seconds` and `trust_operator`. Ctrl-C then saves it before it ends the call.

    `callback(progress)` is called after each measurement of the residual, on another thread, and
    stops the run by returning True. `progress` has `updates`, `seconds`, `workers`, `residual`,
    `figures` and `x`.

    With `transport="mpi"` every rank makes the same call and gets the same result. With
    `workers="dask"` the run is on the current `distributed.Client`, and the callback runs here.
    """
    call = _Call(operator, callback, options)
    if call.settings.transport == "mpi":
        return _solve_mpi(call)
    with call.started() as (launcher, master, watch):
        launcher.attend(master, watch)
    return _result(operator, master)


async def solve_async(
    operator: Operator, *, callback: Callback | None = None, **options: Any
) -> Result:
    """`solve`, with the master on the running event loop. Cancelling it ends the workers."""
    call = _Call(operator, callback, options)
    if call.settings.transport == "mpi":
        return await asyncio.to_thread(_solve_mpi, call)
    stack = ExitStack()
    context = contextvars.copy_context()  # which may have a current Dask client
    async with side_thread("degas-pool", last=stack.close) as thread:
        starting = thread.submit(context.run, stack.enter_context, call.started(is_async=True))
        launcher, master, watch = await asyncio.wrap_future(starting)
        try:
            await launcher.serve(master, watch)
        finally:
            master.finish("interrupted", time.monotonic())  # unless it has ended by itself
    return _result(operator, master)


def fixed_point(
    function: Callable[[Vector, slice], ArrayLike],
    x0: ArrayLike,
    blocks: Blocks = DEFAULT_BLOCKS,
    **options: Any,
) -> Result:
    """Find x with `function(x, block) == x[block]` for every block, a slice.

    `blocks` is their number, their lengths or the slices. `options` are those of `solve`.
    """
    return solve(FunctionOperator(function, x0, blocks), **options)


async def fixed_point_async(
    function: Callable[[Vector, slice], ArrayLike],
    x0: ArrayLike,
    blocks: Blocks = DEFAULT_BLOCKS,
    **options: Any,
) -> Result:
    """`fixed_point`, with the master on the running event loop."""
    return await solve_async(FunctionOperator(function, x0, blocks), **options)


class _Call:
    """A call's arguments, checked."""

    def __init__(
        self, operator: Operator, callback: Callback | None, options: dict[str, Any]
    ) -> None:
        self.launched_at = time.monotonic()
        self.operator = checked_operator(operator)
        given = dict(options)
        self.folder_options = _folder_options(given)
        on_dask = wants_dask(given.get("workers"))
        rule = _given_rule(given.get("algorithm"))
        if rule is not None:
            given["algorithm"] = python_name(rule)
        self.settings = settings = validate(
            Settings, given | {"workers": None} if on_dask else given
        )
        for conflict in settings.conflicts():
            raise InputError(conflict)
        if on_dask and settings.transport == "mpi":
            raise InputError("workers='dask' and transport='mpi' both say where to run; give one")
        self.workers: int | str = usable_cores() if settings.workers is None else settings.workers
        if on_dask:
            self.workers = given["workers"]
        self.run = Run(settings, callback=callback, rule=rule or rule_of(settings))
        blocks = len(operator.blocks)
        check_sampling(settings, blocks)
        algorithm = self.run.rule or settings.algorithm
        make_rule(algorithm, blocks, settings.relaxation, settings.max_delay)  # fails early

    @contextmanager
    def started(
        self, launcher: Launcher | None = None, *, is_async: bool = False
    ) -> Iterator[tuple[Launcher, MasterView, Watch]]:
        """Give the launcher, the master that it is to drive, and the watch to drive that with."""
        settings, operator = self.settings, self.operator
        launcher = launcher or launcher_for(settings, self.workers, operator, is_async=is_async)
        with launcher, same_rounding(settings.window):
            if not self.folder_options:
                work = operator_work(operator, settings, checks_workers=launcher.transport == "mpi")
                yield launcher, launcher.new_master(work, self.run), lambda now: None
                return
            # A call with no folder has no use for these, which are slow to load.
            from degas_zmq.runs.config import Config
            from degas_zmq.runs.driver import FolderRun
            from degas_zmq.runs.keywords import reworded
            from degas_zmq.runs.kinds import OperatorRun
            from degas_zmq.runs.monitor import NoDisplay

            values = msgspec.structs.asdict(settings) | self.folder_options
            config = Config.from_values(values | {"operator": python_name(operator)})
            folder_run = FolderRun(config, launcher, NoDisplay(self.run), self.launched_at)
            make_kind = partial(OperatorRun, config, operator)
            with reworded(), folder_run.opened(self.run, make_kind) as monitor:
                assert monitor is not None
                yield launcher, monitor.master, monitor


def _folder_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take the folder's options out of `options`. There are none without `out`."""
    taken = {name: options.pop(name) for name in FOLDER_OPTIONS if name in options}
    taken = {name: value for name, value in taken.items() if value is not None}
    out = taken.get("out")
    if out is None:
        for name in (name for name, value in taken.items() if value is not False):
            raise InputError(f"{name} needs the run's folder; give out=")
        return {}
    if not isinstance(out, str | os.PathLike) or not out:
        raise InputError(f"out is {out!r}; give the path of a folder")
    return taken | {"out": os.fspath(out)}


def _given_rule(algorithm: object) -> Rule | None:
    if isinstance(algorithm, type) and issubclass(algorithm, Rule):
        raise InputError(f"algorithm is the class {algorithm.__name__}; give an instance of it")
    return algorithm if isinstance(algorithm, Rule) else None


def _result(operator: Operator, master: MasterView) -> Result:
    conclude(master)
    report, record = master.run.latest, master.record
    x = operator.x0.copy() if report is None else report.state["x"]
    unmeasured = math.inf if isinstance(operator, Certified) else 1.0
    return Result(
        x=x,
        solution=np.asarray(operator.solution(x)),
        status=str(status_of(master)),
        residual=unmeasured if report is None else report.gap,
        updates=record.updates,
        seconds=record.seconds,
        max_delay=record.max_delay,
        mean_delay=record.mean_delay,
        delays=[record.delays[delay] for delay in range(record.max_delay + 1)],
        worker_updates=[worker.updates for worker in record.workers.values()],
        measured_at=0 if report is None else report.updates,
        figures={} if report is None else dict(report.figures),
    )


def _solve_mpi(call: _Call) -> Result:
    """Every rank comes here. Rank 0's last word to the others is its result, or its error."""
    from degas_zmq.launch.mpi import MpiPool, serve_rank
    from degas_zmq.transports.mpi import World

    operator = call.operator
    world = World(call.settings.wait_seconds)
    if world.rank:
        with same_rounding(call.settings.window):
            word = msgspec.msgpack.decode(serve_rank(world, lambda: operator))
        if isinstance(word, str):
            raise RunError(word)
        x = np.frombuffer(word.pop("x")).copy()
        return Result(x=x, solution=np.asarray(operator.solution(x)), **word)
    try:
        with call.started(MpiPool(world)) as (launcher, master, watch):
            launcher.attend(master, watch)
        result = _result(operator, master)
    except BaseException as error:
        with world.aborting():
            last_word = msgspec.msgpack.encode(f"rank 0: {error}")
            if world.part(last_word, seconds=PARTING_SECONDS) is None:
                raise
        raise
    shared = {f.name: getattr(result, f.name) for f in fields(result) if f.name != "solution"}
    world.part(msgspec.msgpack.encode({**shared, "x": result.x.tobytes()}))
    return result
