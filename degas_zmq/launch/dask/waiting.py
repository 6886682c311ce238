"""Waits for Dask's results in a way that always ends, and explains why they may not come."""

import asyncio
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.launch.dask import free_own_thread
from degas_zmq.launch.dask.messages import on_loop

ANSWER_SECONDS = 60.0  # a scheduler that is silent for longer is taken for dead
WORKER_SECONDS = Settings().wait_seconds  # that a cluster may be without any worker
LOOK_SECONDS = 0.5  # between looks at whether it has one


def gathered(client: Any, futures: list[Any]) -> list[Any]:
    """Return the futures' results. A task's own error is raised as it is."""
    free_own_thread()
    with released_on_error(futures), losses_explained():
        results: list[Any] = on_loop(client.loop, partial(_gathering, client, futures)).result()
    return results


def ask_for_worker(client: Any) -> Any:
    """Submit a task that any worker may run, and return its future.

    An adaptive cluster starts a worker for such a task, and for nothing else that a run does.
    """
    return client.submit(int, pure=False)


def await_worker(client: Any) -> None:
    """Return once the cluster has a worker, having asked for one if it has none."""
    if not on_loop(client.loop, client.scheduler.ncores, ANSWER_SECONDS):
        gathered(client, [ask_for_worker(client)])


@contextmanager
def released_on_error(futures: list[Any]) -> Iterator[None]:
    """Release the futures on an error, whose traceback would keep their data on the cluster."""
    try:
        yield
    except BaseException:
        for future in futures:
            future.release()
        raise


@contextmanager
def losses_explained() -> Iterator[None]:
    """Turn Dask's errors for a lost partition into ones that say what to do."""
    killed = getattr(sys.modules.get("distributed"), "KilledWorker", ())
    try:
        yield
    except killed as error:
        raise RunError(
            f"Dask gave up on a partition, after several workers died with it ({error}); "
            "make the partitions smaller, or give the workers more memory"
        ) from error
    except CancelledError as error:
        raise RunError(
            "Dask has lost a partition of the data and cannot recompute it, as with scattered "
            "data whose worker died; make the data again, best from files, and fit again "
            f"({' '.join(str(error).split())})"
        ) from None


async def _gathering(client: Any, futures: list[Any]) -> asyncio.Future[Any]:
    """Return the gathering once it is done, unless the cluster is too long without a worker."""
    gathering: asyncio.Future[Any] = asyncio.ensure_future(
        client.gather(futures, asynchronous=True)
    )
    # Once given up, it ends when the futures are released. Cancelling it would fill Dask's log.
    gathering.add_done_callback(lambda done: done.cancelled() or done.exception())
    seen_at = time.monotonic()
    while time.monotonic() - seen_at < WORKER_SECONDS:
        await asyncio.wait([gathering], timeout=LOOK_SECONDS)
        if gathering.done():
            return gathering
        with suppress(OSError, AttributeError):  # the scheduler is gone, which ends the gathering
            if await asyncio.wait_for(client.scheduler.ncores(), ANSWER_SECONDS):
                seen_at = time.monotonic()
    raise RunError(
        f"the Dask cluster has had no worker for {WORKER_SECONDS:g} s; start one, and call again"
    )
