"""A run on a Dask cluster, which needs no connection to the caller but Dask's own.

launcher.py   what the rest of the package sees of it
client.py     in the caller: starts the others, and follows the cluster as it changes
scheduler.py  the master, on a thread of the scheduler's process
worker.py     one long task on each Dask worker, which hosts our workers
holdings.py   a Dask worker's shards, fetched from wherever Dask has them
shards.py     a regression's shards as Dask's futures
partitioned.py, cutting.py  a collection as such shards, cut at the same rows as its targets
messages.py   what these send each other, pickled, over Dask's connections

The run's own tasks go over ZeroMQ, encrypted, and never through Dask's scheduling.
"""

import sys
from typing import Any

from degas_zmq.errors import InputError

WORD = "dask"  # as the value of `workers`


def is_collection(X: Any) -> bool:
    return "dask" in sys.modules and hasattr(X, "to_delayed") and hasattr(X, "npartitions")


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
        return distributed.get_client()
    except ValueError:
        raise InputError(
            "workers='dask' needs a Dask client; make one first, as in distributed.Client()"
        ) from None
