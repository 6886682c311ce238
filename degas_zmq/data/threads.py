"""Spreads a conversion over the cores. NumPy, Arrow and the compiled loops free the lock.

No thread outlives its call, so the process may fork afterwards.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

from degas_zmq.resources import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

THREAD_VALUES = 1 << 20  # fewer are converted sooner than a thread starts and is joined
THREAD_ROWS = 1 << 14
MOST_THREADS = 8  # more only contend for the memory bus


def threads_for(values: int) -> int:
    """For a process that has the machine to itself, as a master has before its run starts."""
    if values < 2 * THREAD_VALUES:
        return 1
    return min(values // THREAD_VALUES, usable_cores(), MOST_THREADS)


def threads_for_columns(rows: int, columns: int) -> int:
    """For work that goes a column at a time. A short one is mostly Python, which holds the lock."""
    return threads_for(rows * columns) if rows >= THREAD_ROWS else 1


def in_parallel(job: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """`job` of each item, in order. Of several errors, that of the first item is raised."""
    if min(threads, len(items)) <= 1:
        return [job(item) for item in items]
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(threads, "degas-convert") as pool:
        return list(pool.map(job, items))


def shares(length: int, count: int) -> list[slice]:
    """Up to `count` even and non-empty parts of `range(length)`."""
    cuts = sorted({length * k // count for k in range(count + 1)})
    return [slice(start, stop) for start, stop in pairwise(cuts)]
