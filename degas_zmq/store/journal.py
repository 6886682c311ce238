"""The index of a nameless store: a list of entries that processes only append to.

The kernel appends an entry whole, and every process replays the list in the same order. So all
agree on where each buffer lies and on who won a race, with no lock that a frozen process could
hold.
"""

import mmap
import os
import struct
from enum import IntEnum
from typing import NamedTuple

from msgspec import Struct

from degas_zmq.pages import HUGE, round_up

MEMORY, DISK = 0, 1  # the tiers
_ENTRY = struct.Struct("=IIQQQ")  # its size divides a page, so that no kill can tear one
_READ_BYTES = 1 << 16


class Event(IntEnum):
    ALLOCATE = 1  # a buffer for a copy: in memory if that stays within the writer's budget
    COMMIT = 2  # the copy is whole, and is the shard unless another came first
    DROP = 3  # the shard is no longer held
    FREE = 4  # the copy's space has been given back


class FileRange(NamedTuple):
    tier: int
    offset: int
    size: int

    @property
    def length(self) -> int:
        """In whole pages."""
        return round_up(self.size, mmap.PAGESIZE)


class Copy(Struct):
    """One attempt to write a shard. Once committed, its last extent is the report."""

    shard: int
    extents: list[FileRange]
    was_held: bool = False  # if not, only its writer has ever seen it


class Journal:
    """`descriptor` is open for appending."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.position = 0
        self.copies: dict[int, Copy] = {}  # by a random id
        self.current: dict[int, int] = {}  # the copy of each shard that is held
        self.loose: set[int] = set()  # the other copies: unfinished, dropped or second
        self.ends = [0, 0]  # by tier. Offsets are never used again: the files are sparse
        self.used = [0, 0]  # bytes, by tier
        self.drops = 0

    def append(
        self, event: Event, shard: int, copy: int = 0, size: int = 0, budget: int = 0
    ) -> None:
        os.write(self.descriptor, _ENTRY.pack(event, shard, copy, size, budget))
        self.refresh()

    def refresh(self) -> None:
        """Replay the entries that are new to this process."""
        while entries := os.pread(self.descriptor, _READ_BYTES, self.position):
            self.position += len(entries)
            for entry in _ENTRY.iter_unpack(entries):
                self._apply(*entry)

    def _apply(self, event: int, shard: int, copy: int, size: int, budget: int) -> None:
        if event == Event.ALLOCATE:
            self.copies.setdefault(copy, Copy(shard, [])).extents.append(self._place(size, budget))
            self.loose.add(copy)
        elif event == Event.COMMIT and shard not in self.current:
            self.current[shard] = copy
            self.copies[copy].was_held = True
            self.loose.remove(copy)
        elif event == Event.DROP and shard in self.current:
            self.loose.add(self.current.pop(shard))
            self.drops += 1
        elif event == Event.FREE and copy in self.loose:
            self.loose.remove(copy)
            for extent in self.copies.pop(copy).extents:
                self.used[extent.tier] -= extent.length

    def _place(self, size: int, budget: int) -> FileRange:
        tier = MEMORY if self.used[MEMORY] + size <= budget else DISK
        offset = round_up(self.ends[tier], HUGE) if size >= HUGE else self.ends[tier]
        extent = FileRange(tier, offset, size)
        self.ends[tier] = offset + extent.length
        self.used[tier] += extent.length
        return extent
