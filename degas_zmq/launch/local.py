"""Choosing the pool for workers that this process starts."""

from importlib import import_module

from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.launch.base import Pool
from degas_zmq.launch.inline import InlinePool
from degas_zmq.launch.operators import OperatorSource


def local_pool(
    settings: Settings, workers: int, operator: OperatorSource | None = None, threads: int = 1
) -> Pool:
    """The pool of a call from Python: `workers` processes, or with 0 `threads` of this one."""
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
