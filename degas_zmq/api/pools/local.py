"""The workers of a call from Python."""

from degas_zmq.api.pools.base import Pool
from degas_zmq.api.pools.inline import InlinePool
from degas_zmq.api.work import OperatorSource
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError


def local_pool(settings: Settings, workers: int, operator: OperatorSource | None = None) -> Pool:
    """The pool of a call from Python: `workers` processes, or with 0 the calling one."""
    if (settings.min_workers or 0) > max(workers, 1):
        raise InputError(f"min_workers is {settings.min_workers}; give at most workers, {workers}")
    if not workers:
        return InlinePool(operator)
    from degas_zmq.api.pools.zmq import ZmqPool

    return ZmqPool(workers, operator)
