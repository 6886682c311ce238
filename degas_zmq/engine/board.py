"""The board: shared memory through which blocks pass between a master and its host's workers.

A worker writes its result into a *slot* that its task names. Once the master has applied that
result, the slot holds the block's current value, and the other workers copy it from there.

Invariant: a slot is written only before it is published, and is used again only when no view of it
is left. So nobody reads a block while it is being written.
"""

from collections import defaultdict
from functools import partial

from degas_zmq.engine.operator import FLOAT64, Vector
from degas_zmq.pages import round_up, watched
from degas_zmq.shared_memory import SharedMemory

LEAST_BLOCK_BYTES = 1 << 14  # on average; a smaller block travels sooner in a message
# The room, in iterates and in largest blocks. Only the slots that are ever used take memory.
ROOM_ITERATES = 4
ROOM_BLOCKS = 256
ALIGNMENT = 64  # bytes, so that no two slots share a cache line


def board_bytes(blocks: tuple[slice, ...]) -> int:
    """Return the size of a board for these blocks, or 0 if they need none."""
    total: int = FLOAT64.itemsize * blocks[-1].stop
    if total < LEAST_BLOCK_BYTES * len(blocks):
        return 0
    largest: int = FLOAT64.itemsize * max(block.stop - block.start for block in blocks)
    return ROOM_ITERATES * total + ROOM_BLOCKS * largest


class Board:
    """The master's side. Places on the board are counted in float64 values."""

    def __init__(self, memory: SharedMemory) -> None:
        self.memory = memory
        self._data = memory.shared()
        self._address: int = self._data.ctypes.data
        self._used = 0  # bytes
        self._free: defaultdict[int, list[int]] = defaultdict(list)  # by size, their first bytes

    @classmethod
    def create(cls, size: int) -> "Board | None":
        """Return None if `size` is 0, or there is no shared memory."""
        memory = SharedMemory.create(size) if size else None
        try:
            return None if memory is None else cls(memory)
        except OSError:
            return None

    def new_slot(self, length: int) -> Vector | None:
        """Return room for `length` values, or None if the board or the memory is full."""
        size = FLOAT64.itemsize * length
        free = self._free[size]
        if free:
            start = free.pop()
        elif self._used + size <= self.memory.size and self.memory.reserve(self._used, size):
            start = self._used
            self._used += round_up(size, ALIGNMENT)
        else:
            return None
        slot = watched(self._data[start : start + size], partial(free.append, start))
        return slot.view(FLOAT64)

    def place_of(self, values: Vector) -> int | None:
        """Return where `values` begin, or None if they are not on the board."""
        start: int = values.ctypes.data - self._address
        return start // FLOAT64.itemsize if 0 <= start < self.memory.size else None


def attach_board(address: str) -> Vector | None:
    """Return a worker's view of the board, or None if the master is out of its reach."""
    memory = SharedMemory.attach(address)
    try:
        return None if memory is None else memory.shared().view(FLOAT64)
    except OSError:
        return None
