"""Choosing the launcher for a call from Python, and starting local workers."""

import sys
from importlib import import_module

from degas_zmq.engine.operator import Operator
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.launch.base import Launcher, Pool
from degas_zmq.launch.dask import current_async_client, current_client, wants_dask
from degas_zmq.launch.inline import InlinePool
from degas_zmq.launch.operators import OperatorSource
from degas_zmq.launch.pickles import SharedPickle
from degas_zmq.resources import usable_cores

VALUES_PER_THREAD = 250_000  # stored values; with fewer, waking a thread costs more than it saves
MOST_THREADS = 8  # more would mostly wait for the interpreter's lock
LARGE_VALUES = 200_000_000  # with so many, starting processes costs less than further cores save


def default_workers(values: int) -> tuple[int, int]:
    """Return the worker processes for a fit of so many stored values, and if 0, the threads.

    Inside a pool such as `GridSearchCV`'s, the cores are taken.
    """
    pools = sys.modules.get("multiprocessing")
    pooled = pools is not None and pools.current_process().name != "MainProcess"
    cores = 1 if pooled else usable_cores()
    if cores > MOST_THREADS and values >= LARGE_VALUES:
        return cores, 1
    return 0, max(min(cores, MOST_THREADS, values // VALUES_PER_THREAD), 1)


def launcher_for(
    settings: Settings,
    workers: int | str,
    operator: Operator | None = None,
    *,
    threads: int = 1,
    is_async: bool = False,
) -> Launcher:
    """Return Dask for `workers="dask"`, and else as `local_pool` does."""
    if wants_dask(workers):
        from degas_zmq.launch.dask.launcher import DaskLauncher

        return DaskLauncher(current_async_client() if is_async else current_client(), operator)
    source: OperatorSource | None = None
    if operator is not None:
        source = SharedPickle(operator) if workers else lambda: operator
    return local_pool(settings, int(workers), source, threads)


def local_pool(
    settings: Settings, workers: int, operator: OperatorSource | None = None, threads: int = 1
) -> Pool:
    """Return a pool of `workers` processes, or with 0 one of `threads` of this process."""
    if (settings.min_workers or 0) > max(workers, 1):
        raise InputError(f"min_workers is {settings.min_workers}; give at most workers, {workers}")
    if not workers:
        return InlinePool(operator, threads)
    return start_pool(settings.transport, workers, operator)


def start_pool(
    transport: str,
    workers: int,
    operator: OperatorSource | None,
    *,
    bind: str | None = None,
    advertise: str | None = None,
    fork: bool = False,
) -> Pool:
    """`workers` processes on `transport`. With `fork`, this process must have no other thread."""
    module = import_module(f"{__package__}.{transport}")
    pool: Pool = module.POOL(workers, operator, bind=bind, advertise=advertise, fork=fork)
    return pool
