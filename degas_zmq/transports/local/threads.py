"""How processes share the cores: thread counts for BLAS, and who gives way."""

import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OURS = "DEGAS_DEFAULT_THREADS"  # tells the values that we set from the user's
_limits: list[Any] = []  # the same one, for each call of `one_blas_thread` that is under way
_sharing = threading.Lock()


def thread_variables(threads: int, environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    """The variables to set: none if the user has set any."""
    ours = environment.get(_OURS)
    if any(environment.get(name) not in (None, "", ours) for name in VARIABLES):
        return {}
    return dict.fromkeys((*VARIABLES, _OURS), str(threads))


def set_threads(threads: int, *, insist: bool = False) -> None:
    """Give this process `threads` threads, unless the user has chosen and it need not `insist`."""
    variables = thread_variables(threads, {} if insist else os.environ)
    changed = variables and (insist or os.environ.get(_OURS) != str(threads))
    os.environ.update(variables)
    if changed and "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """While workers are threads, which have the cores. Calls may overlap: the last one restores."""
    with _sharing:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _sharing:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def same_rounding(window: int | None) -> AbstractContextManager[object]:
    """Keep to one thread during a run with a window, since a sum's rounding follows the threads."""
    if window is None:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[object] = threadpool_limits(1)
    return limits


@cache
def _libraries() -> Any:
    """Finding them takes longer than a small fit."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def give_way() -> None:
    """Keep this thread, when it wakes, from taking the core of the one that woke it.

    Otherwise a worker's first task can hold up the master before it has sent the others theirs.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
