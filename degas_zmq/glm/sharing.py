"""How many workers a data set can keep busy, and how a sweep is shared among them."""

import numpy as np

from degas_zmq.data.store import Store
from degas_zmq.engine.operator import even_slices
from degas_zmq.engine.program import Run
from degas_zmq.glm.design import Indices

LEAST_WIDTH = 12  # this many workers always get tasks
VALUES_PER_WORKER = 12_000_000  # a millisecond of a sweep; with less, messages cost more than it


def useful_workers(store: Store, run: Run) -> int:
    return min(run.workers, max(LEAST_WIDTH, store.values.size // VALUES_PER_WORKER))


def spans(size: int, count: int) -> list[Indices]:
    """`[first, last]` of up to `count` even parts of `range(size)`: the pieces of a sweep."""
    return [np.array([s.start, s.stop]) for s in even_slices(size, min(size, count))]
