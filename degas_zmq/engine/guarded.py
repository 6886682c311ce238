"""A vector that is lent to a user's operator without a copy, and that the operator cannot spoil.

An operator may write to its arguments, and keep them. NumPy's read-only flag would not stop it:
`np.add.at` and SciPy's `overwrite_b` write through that. So the operator gets a copy-on-write
mapping, and after each call the kernel is asked whether a page of it was written. A mapping that
was written or kept is left to the operator, and another is made. An operator that makes a habit of
either gets plain copies.

A block that is in shared memory already is mapped into the vector, and not copied. A host's workers
then read the same physical pages, and its cache holds one x, however many of them there are. For a
sparse operator, which reads x at random, that can halve the time.
"""

import mmap
import resource
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from degas_zmq.engine.operator import FLOAT64, Vector
from degas_zmq.pages import Bytes, has_own_pages, map_over, round_up, watched
from degas_zmq.shared_memory import SharedMemory

PAGE_LENGTH = mmap.PAGESIZE // FLOAT64.itemsize  # the values in a page
LEAST_MAPPED_BYTES = 1 << 18  # a shorter vector is copied sooner than it is checked
LEAST_OVERLAY_LENGTH = 1 << 13  # a shorter block is copied sooner than it is mapped
MOST_OVERLAYS = 8_192  # each takes two of the 65,530 mappings that Linux gives a process
MOST_LOSSES = 2  # of mappings; a first call may keep its arguments by accident, as a compiler does


class Overlay(NamedTuple):
    """Whole pages of the vector that are those of other memory."""

    start: int  # in the vector
    values: Vector
    memory: SharedMemory
    place: int  # in that memory, in values


class Guarded:
    """Its owner may change it at any time but between `lend` and `take_back`."""

    def __init__(self, values: Vector) -> None:
        self.size = values.size
        self._losses = 0
        self._overlays: dict[int, Overlay] = {}  # by the start of their block
        self._returned = [True]  # empty while a view of the latest loan is alive
        self._faults = 0  # of this process, when it was lent
        may_map = values.nbytes >= LEAST_MAPPED_BYTES and _detects_writes()
        mappings = _new_mappings(values.nbytes) if may_map else None
        self._private: Bytes | None = None  # None: it lends copies
        if mappings is None:
            self._own = np.array(values, FLOAT64)  # current wherever there is no overlay
        else:
            self._memory, shared, self._private = mappings
            self._own = shared.view(FLOAT64)
            self._own[:] = values

    def write(self, start: int, values: Vector) -> None:
        """Copy `values` into the block that begins at `start`."""
        self._own[start : start + values.size] = values
        if (old := self._overlays.pop(start, None)) is not None:
            self._map(Overlay(old.start, old.values, self._memory, old.start))

    def show(self, start: int, values: Vector, memory: SharedMemory, place: int) -> None:
        """Do the same for `values` that are at `place` in `memory`, by a mapping if it can.

        They must stay as they are during every loan, until the block is changed again.
        """
        is_worth_it = values.size >= LEAST_OVERLAY_LENGTH and self._private is not None
        has_room = start in self._overlays or len(self._overlays) < MOST_OVERLAYS
        if not (is_worth_it and has_room) or (place - start) % PAGE_LENGTH:
            self.write(start, values)
            return
        # The pages at its ends are shared with the neighbouring blocks, so they are copied.
        head = round_up(start, PAGE_LENGTH) - start
        tail = values.size - (start + values.size) % PAGE_LENGTH
        self._own[start : start + head] = values[:head]
        self._own[start + tail : start + values.size] = values[tail:]
        self._overlays[start] = Overlay(start + head, values[head:tail], memory, place + head)
        self._map(self._overlays[start])

    def part(self, start: int, length: int) -> Vector:
        """Return a view for the owner to read."""
        values: Vector = self._own if self._private is None else self._private.view(FLOAT64)
        return values[start : start + length]

    def lend(self) -> Vector:
        """Return the values, for the borrower to do with as it likes."""
        if self._private is None:
            return self._own.copy()
        self._returned = []
        self._faults = _page_faults()
        lent: Vector = watched(self._private, partial(self._returned.append, True)).view(FLOAT64)
        return lent

    def take_back(self) -> None:
        """End a loan. The caller has dropped its own references to what `lend` returned."""
        private = self._private
        if private is None:
            return
        if not self._returned:
            private[:: mmap.PAGESIZE] += 0  # every page becomes the keeper's own, and so stays
        # The first write to a page is a fault, and counting those is far cheaper than looking.
        elif _page_faults() == self._faults or not _may_be_written(private):
            return
        self._losses += 1
        self._private = None
        if self._losses <= MOST_LOSSES:
            with suppress(OSError):
                self._private = self._memory.private()
        if self._private is None:
            self._lend_copies()
        for overlay in list(self._overlays.values()):
            self._map(overlay)

    def _map(self, overlay: Overlay) -> None:
        if self._private is None:
            return
        first = FLOAT64.itemsize * overlay.start
        pages = self._private[first : first + overlay.values.nbytes]
        try:
            map_over(pages, overlay.memory.descriptor, FLOAT64.itemsize * overlay.place)
        except OSError:
            self._lend_copies()

    def _lend_copies(self) -> None:
        self._private = None
        for overlay in self._overlays.values():
            self._own[overlay.start : overlay.start + overlay.values.size] = overlay.values
        self._overlays = {}


def _new_mappings(size: int) -> tuple[SharedMemory, Bytes, Bytes] | None:
    """Return new memory, if there is any, with a shared and a private mapping of it."""
    memory = SharedMemory.create(size)
    if memory is not None and (shared := memory.reserved()) is not None:
        with suppress(OSError):
            return memory, shared, memory.private()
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
    mappings = _new_mappings(mmap.PAGESIZE)
    if mappings is None:
        return False
    _, shared, private = mappings
    before = private[0]
    shared[0] = before + 1
    follows = private[0] == shared[0] and not _may_be_written(private)
    faults = _page_faults()
    private[0] = before
    return bool(follows and _page_faults() != faults and _may_be_written(private))
