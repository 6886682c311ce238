"""`fixed_point`, `solve` and their async twins.

Bad options fail before any process starts. However a call ends, its workers have ended too.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.master import Master
from degas_zmq.engine.operator import DEFAULT_BLOCKS, Blocks, FunctionOperator, Operator, Vector
from degas_zmq.engine.program import Progress, Run
from degas_zmq.engine.rules import make_rule
from degas_zmq.engine.settings import Settings, validate
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.base import Pool
from degas_zmq.launch.calls import Ending, conclude, run_blocking
from degas_zmq.launch.dask import current_async_client, current_client, wants_dask
from degas_zmq.launch.local import local_pool
from degas_zmq.launch.operators import checked_operator, pickled_operator
from degas_zmq.launch.work import operator_work
from degas_zmq.resources import usable_cores
from degas_zmq.transports.serving import side_thread

Callback = Callable[[Progress], object]
PARTING_SECONDS = 5.0  # after an error on rank 0, a rank that is still in a task is aborted


@dataclass(frozen=True)
class Result:
    """The end of a run. `status` is "converged" only if `residual` is at most `tol`.

    Otherwise it is "limit", or "interrupted" if the callback stopped the run. `x` is the
    iterate, and `solution` the operator's `solution(x)`. `delays` is a histogram: `delays[τ]`
    updates were applied with delay τ. `worker_updates` has each worker's number of updates.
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

    @property
    def criterion(self) -> str:
        return "residual"


def solve(operator: Operator, *, callback: Callback | None = None, **options: Any) -> Result:
    """Find a fixed point of `operator`.

    `options` are the run settings: `workers` (default: one per core; 0 runs in this process),
    `tol`, `max_updates`, `max_seconds`, `algorithm`, `relaxation`, `max_delay`, `seed`,
    `transport`, `min_workers`, `straggler`, `task_seconds`, `worker_timeout` and `wait_seconds`.
    They mean what the flags of those names do. A run from Python has no folder and no
    checkpoints; `degas-zmq solve --operator` has both.

    `callback(progress)` is called after each measurement of the residual, on another thread, and
    stops the run by returning True. `progress` has `updates`, `seconds`, `workers`, `residual`
    and `x`.

    With `transport="mpi"` every rank makes the same call and gets the same result. With
    `workers="dask"` the run is on the current `distributed.Client`, and the callback runs here.
    """
    if wants_dask(options.get("workers")):
        carry_out, _ = _on_dask(current_client(), operator, callback, options)
        return _result(operator, carry_out())
    settings = _settings(operator, options)
    if settings.transport == "mpi":
        return _solve_mpi(operator, settings, callback)
    with _started(operator, settings, callback) as (pool, master):
        run_blocking(pool, master)
    return _result(operator, master)


async def solve_async(
    operator: Operator, *, callback: Callback | None = None, **options: Any
) -> Result:
    """`solve`, with the master on the running event loop. Cancelling it ends the workers."""
    if wants_dask(options.get("workers")):
        carry_out, cancel = _on_dask(current_async_client(), operator, callback, options)
        async with side_thread("degas-pool") as thread:
            try:
                ending = await asyncio.wrap_future(thread.submit(carry_out))
            finally:
                cancel()
        return _result(operator, ending)
    settings = _settings(operator, options)
    if settings.transport == "mpi":
        return await asyncio.to_thread(_solve_mpi, operator, settings, callback)
    stack = ExitStack()
    async with side_thread("degas-pool", last=stack.close) as thread:
        starting = thread.submit(stack.enter_context, _started(operator, settings, callback))
        pool, master = await asyncio.wrap_future(starting)
        await pool.serve(master, lambda now: None)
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


def _settings(operator: Operator, options: dict[str, Any]) -> Settings:
    settings = validate(Settings, options)
    blocks = len(checked_operator(operator).blocks)
    make_rule(settings.algorithm, blocks, settings.relaxation, settings.max_delay)  # fails early
    return settings


@contextmanager
def _started(
    operator: Operator, settings: Settings, callback: Callback | None
) -> Iterator[tuple[Pool, Master]]:
    workers = usable_cores() if settings.workers is None else settings.workers
    source = pickled_operator(operator) if workers else lambda: operator
    with local_pool(settings, workers, source) as pool:
        yield pool, pool.new_master(operator_work(operator), Run(settings, callback=callback))


def _on_dask(
    client: Any, operator: Operator, callback: Callback | None, options: dict[str, Any]
) -> tuple[Callable[[], Ending], Callable[[], None]]:
    """A call that carries out the run, and one by which another thread cancels it."""
    from degas_zmq.launch.dask.client import ClusterRun
    from degas_zmq.launch.dask.messages import RunSpec

    settings = _settings(operator, options | {"workers": None})
    if settings.transport == "mpi":
        raise InputError("workers='dask' and transport='mpi' both say where to run; give one")
    source = pickled_operator(operator)
    order = RunSpec(
        work=lambda: operator_work(source()),
        settings=settings,
        operator=source,
        has_callback=callback is not None,
    )
    run = ClusterRun(client, callback=callback)
    return partial(run.carry_out, order), run.cancelled.set


def _result(operator: Operator, master: Master | Ending) -> Result:
    conclude(master)
    run, record = master.run, master.record
    x = operator.x0.copy() if run.latest is None else run.latest.state["x"]
    stopped = run.cancelled and master.status != "converged"
    return Result(
        x=x,
        solution=np.asarray(operator.solution(x)),
        status="interrupted" if stopped else str(master.status),
        residual=1.0 if run.latest is None else run.latest.gap,
        updates=record.updates,
        seconds=record.seconds,
        max_delay=record.max_delay,
        mean_delay=record.mean_delay,
        delays=[record.delays[delay] for delay in range(record.max_delay + 1)],
        worker_updates=[worker.updates for worker in record.workers.values()],
    )


def _solve_mpi(operator: Operator, settings: Settings, callback: Callback | None) -> Result:
    """Every rank comes here. Rank 0's last word to the others is its result, or its error."""
    from degas_zmq.launch.mpi import MpiPool, serve_rank
    from degas_zmq.transports.mpi import World

    world = World(settings.wait_seconds)
    if world.rank:
        word = msgspec.msgpack.decode(serve_rank(world, lambda: operator))
        if isinstance(word, str):
            raise RunError(word)
        x = np.frombuffer(word.pop("x")).copy()
        return Result(x=x, solution=np.asarray(operator.solution(x)), **word)
    try:
        pool = MpiPool(world)
        master = pool.new_master(operator_work(operator), Run(settings, callback=callback))
        run_blocking(pool, master)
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
