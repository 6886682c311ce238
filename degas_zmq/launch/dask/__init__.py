"""A run on a Dask cluster, which needs no connection to the caller but Dask's own.

launcher.py   what the rest of the package sees of it
client.py     in the caller: starts the others, and follows the cluster as it changes
scheduler.py  the master, on a thread of the scheduler's process
worker.py     one long task on each Dask worker, which hosts our workers
holdings.py   a Dask worker's shards, fetched from wherever Dask has them
shards.py     a regression's shards as Dask's futures
partitioned.py, cutting.py  a collection as such shards, cut at the same rows as its targets
plans.py, graphs.py         how Dask computes collections so that their rows stay paired
stepwise.py   a collection's partitions one after another, for a fit on this machine
predictions.py  lazy predictions that can become a column of their frame
waiting.py    waits for Dask's results that always end
messages.py   what these send each other, pickled, over Dask's connections

The run's own tasks go over ZeroMQ, encrypted, and never through Dask's scheduling.
"""

import sys
from contextlib import suppress
from typing import Any

from degas_zmq.errors import InputError

WORD = "dask"  # as the value of `workers`


def is_collection(X: Any) -> bool:
    """Ask the type, since a sorted frame computes its data to tell its partitions."""
    kind = type(X)
    return "dask" in sys.modules and hasattr(kind, "to_delayed") and hasattr(kind, "npartitions")


def client_for(workers: object) -> Any:
    """Return the client on whose cluster a collection is read, or None for this machine."""
    return current_client() if wants_dask(workers) else None


def wants_dask(workers: object) -> bool:
    if isinstance(workers, str) and workers != WORD:
        raise InputError(f"workers is {workers!r}; give a whole number of 0 or more, or 'dask'")
    return isinstance(workers, str)


def current_client() -> Any:
    """The `distributed.Client` that `workers="dask"` stands for. The caller may block on it."""
    client = current_async_client()
    if client.asynchronous:
        raise InputError(
            "the Dask client is asynchronous, and this call would block its loop; use solve_async "
            "or fixed_point_async, or a client without asynchronous=True"
        )
    return client


def current_async_client() -> Any:
    """The same for a caller that leaves its event loop running."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "workers='dask' needs Dask; install it with: pip install 'degas-zmq[dask]'"
        ) from None
    try:
        client = distributed.get_client()
    except ValueError:
        raise InputError(
            "workers='dask' needs a Dask client; make one first, as in distributed.Client()"
        ) from None
    free_own_thread()
    return client


def free_own_thread() -> None:
    """If the caller is a Dask task, give its thread back to the worker.

    It is about to wait for other tasks, which may have no other thread to run on.
    """
    import distributed

    with suppress(AttributeError, KeyError, ValueError):  # it is no task, or has done so before
        distributed.get_worker()
        distributed.secede()
