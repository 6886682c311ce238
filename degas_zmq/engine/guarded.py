"""A vector that is lent to a user's operator without a copy, and that the operator cannot spoil.

An operator may write to its arguments, and keep them. NumPy's read-only flag would not stop it:
`np.add.at` and SciPy's `overwrite_b` write through that. So the operator gets a copy-on-write
mapping, and after each call the kernel is asked whether a page of it was written. A mapping that
was written or kept is left to the operator, and the vector moves to new memory. An operator that
makes a habit of either gets plain copies.
"""

import mmap
import resource
from contextlib import suppress
from functools import cache, partial

import numpy as np

from degas_zmq.engine.operator import FLOAT64, Vector
from degas_zmq.pages import Bytes, has_own_pages, watched
from degas_zmq.shared_memory import SharedMemory

LEAST_MAPPED_BYTES = 1 << 18  # a shorter vector is copied sooner than it is checked
MOST_MOVES = 2  # a first call may keep its arguments by accident, as one that compiles does


class Guarded:
    """Its owner may change `values` at any time but between `lend` and `take_back`."""

    values: Vector

    def __init__(self, values: Vector) -> None:
        self._moves = 0
        self._private: Bytes | None = None  # None: it lends copies
        self._returned = [True]  # empty while a view of the latest loan is alive
        self._faults = 0  # of this process, when it was lent
        self._settle(values)

    def lend(self) -> Vector:
        """Return the values, for the borrower to do with as it likes."""
        if self._private is None:
            return self.values.copy()
        self._returned = []
        self._faults = _page_faults()
        lent: Vector = watched(self._private, partial(self._returned.append, True)).view(FLOAT64)
        return lent

    def take_back(self) -> None:
        """End a loan. The caller has dropped its own references to what `lend` returned."""
        if self._private is None:
            return
        # The first write to a page is a fault, and counting those is far cheaper than looking.
        if not self._returned or (
            _page_faults() != self._faults and _may_be_written(self._private)
        ):
            self._moves += 1
            self._settle(self.values)

    def _settle(self, values: Vector) -> None:
        """Copy `values` into memory that no borrower has seen."""
        may_map = values.nbytes >= LEAST_MAPPED_BYTES and self._moves <= MOST_MOVES
        mappings = _twin_mappings(values.nbytes) if may_map and _detects_writes() else None
        if mappings is None:
            self._private = None
            self.values = np.array(values, FLOAT64)
            return
        shared, self._private = mappings
        self.values = shared.view(FLOAT64)
        self.values[:] = values


def _twin_mappings(size: int) -> tuple[Bytes, Bytes] | None:
    """Return a shared and a private mapping of the same new memory, if there is any."""
    memory = SharedMemory.create(size)
    if memory is not None and (shared := memory.reserved()) is not None:
        with suppress(OSError):
            return shared, memory.private()
    return None


def _page_faults() -> int:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_minflt + usage.ru_majflt


def _may_be_written(private: Bytes) -> bool:
    try:
        return has_own_pages(private)
    except OSError:
        return True


@cache
def _detects_writes() -> bool:
    """Try all that a loan relies on, since sandboxes that stand in for Linux lack parts of it."""
    mappings = _twin_mappings(mmap.PAGESIZE)
    if mappings is None:
        return False
    shared, private = mappings
    before = private[0]
    shared[0] = before + 1
    follows = private[0] == shared[0] and not _may_be_written(private)
    faults = _page_faults()
    private[0] = before
    return bool(follows and _page_faults() != faults and _may_be_written(private))
