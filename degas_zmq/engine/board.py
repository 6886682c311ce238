"""The board: shared memory through which arrays pass between a master and its host's workers.

A worker writes its result into a *slot* that its task names. Once the master has applied that
result, the slot holds the block's current value, and the workers map it into their x. The
master puts a task's other large inputs into slots itself.

Invariants:
- A slot is written only before it is published, and is used again only when no view of it is left.
  So nobody reads a block while it is being written.
- The slots that a task reads or fills are kept until its worker has answered it or a later one.
  Silence is not enough: a frozen worker may wake up and run the task.
"""

import mmap
from collections import defaultdict, deque
from functools import partial
from typing import NamedTuple

from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Placed
from degas_zmq.engine.operator import FLOAT64, Blocked, Vector
from degas_zmq.pages import HUGE, round_up, watched
from degas_zmq.shared_memory import SharedMemory

LEAST_SLOT_LENGTH = 2_048  # a shorter array travels sooner in a message
# A board's room. Only the slots that are ever used take memory.
ROOM_ITERATES = 16  # a worker that stalls can hold on to a whole one
ROOM_BYTES = 256 << 20  # beside those, for what the tasks in flight carry


def board_bytes(operator: Blocked) -> int:
    """Return the size of a board for an operator, or 0 if its tasks would have no use for one."""
    has_summary = type(operator).summarize is not Blocked.summarize
    if operator.x0.size < LEAST_SLOT_LENGTH and not has_summary:
        return 0
    return ROOM_ITERATES * operator.x0.nbytes + ROOM_BYTES


class SlotLease(NamedTuple):
    """The slots of one task."""

    task: int
    result: Vector | None
    read: list[Vector]


class Posting(NamedTuple):
    """A message's arrays, of which some are on the board."""

    placed: Placed
    slots: list[Vector]
    rest: Arrays


class Board:
    """The master's side. Places on the board are counted in float64 values."""

    def __init__(self, memory: SharedMemory) -> None:
        self.memory = memory
        self._data = memory.shared()
        self._address: int = self._data.ctypes.data
        self._used = 0  # bytes
        self._free: defaultdict[int, list[int]] = defaultdict(list)  # by size, their first bytes
        self._leases: defaultdict[bytes, deque[SlotLease]] = defaultdict(deque)  # by worker

    @classmethod
    def create(cls, size: int) -> "Board | None":
        """Return None if `size` is 0, or there is no shared memory."""
        memory = SharedMemory.create(size) if size else None
        try:
            return None if memory is None else cls(memory)
        except OSError:
            return None

    def lease(self, worker: bytes, task: int, read: list[Vector], block: slice | None) -> int:
        """Keep the slots that a task will `read`. Returns the place for its `block`, if any."""
        result = None if block is None else self._new_slot(block.stop - block.start, block.start)
        self._leases[worker].append(SlotLease(task, result, read))
        return IN_MESSAGE if result is None else self.place_of(result)

    def answered(self, worker: bytes, task: int) -> Vector | None:
        """Return the slot of a task's result, if it had one. The worker is done up to that task."""
        leases = self._leases.get(worker)
        result = None
        while leases and leases[0].task <= task:
            lease = leases.popleft()
            if lease.task == task:
                result = lease.result
        return result

    def release(self, worker: bytes) -> None:
        """Free the slots of a worker whose process is known to have ended."""
        self._leases.pop(worker, None)

    def place(self, arrays: Arrays) -> Posting:
        """Copy the long vectors among `arrays` into slots, as far as there is room."""
        placed, slots, rest = [], [], []
        for position, array in enumerate(arrays):
            is_vector = getattr(array, "dtype", None) is FLOAT64 and array.ndim == 1
            slot = self._new_slot(array.size, room=_coarse(array.size)) if is_vector else None
            if slot is None:
                rest.append(array)
            else:
                slot[:] = array
                slots.append(slot)
                placed.append((position, self.place_of(slot), slot.size))
        return Posting(placed, slots, tuple(rest))

    def place_of(self, values: Vector) -> int:
        """Return where `values` begin, or IN_MESSAGE if they are not on the board."""
        if values.size < LEAST_SLOT_LENGTH:
            return IN_MESSAGE
        start: int = values.ctypes.data - self._address
        return start // FLOAT64.itemsize if 0 <= start < self.memory.size else IN_MESSAGE

    def _new_slot(self, length: int, like: int = 0, room: int = 0) -> Vector | None:
        """Return room for `length` values, or None if they are few, or if there is no room.

        It begins as far into a page as the value `like` of x does, so it can be mapped into x.
        It takes the space of `room` values, if those are more.
        """
        if length < LEAST_SLOT_LENGTH:
            return None
        size = round_up(FLOAT64.itemsize * max(length, room), mmap.PAGESIZE) + mmap.PAGESIZE
        free = self._free[size]
        start = free.pop() if free else self._new_pages(size)
        if start is None:
            return None
        first = start + FLOAT64.itemsize * like % mmap.PAGESIZE
        data = self._data[first : first + FLOAT64.itemsize * length]
        return watched(data, partial(free.append, start)).view(FLOAT64)

    def _new_pages(self, size: int) -> int | None:
        """Return the first byte of room that no slot has had."""
        start, stop = self._used, self._used + size
        reserved, needed = round_up(start, HUGE), round_up(stop, HUGE)
        if needed > self.memory.size:
            return None
        if needed > reserved and not self.memory.reserve(self._data, reserved, needed):
            return None
        self._used = stop
        return start


def _coarse(length: int) -> int:
    """Round up by at most a quarter, to a number of three binary digits followed by zeros.

    A free slot serves only its own size. A task's changes can have any length, and with a size
    for each they would in time fill the board.
    """
    return round_up(length, 1 << max(length.bit_length() - 3, 0))


class BoardView(NamedTuple):
    """A worker's side."""

    memory: SharedMemory
    values: Vector

    def joined(self, placed: Placed, rest: Arrays) -> Arrays:
        """Return all of a message's arrays. Those on the board are valid only during a task."""
        arrays = list(rest)
        for position, place, length in placed:
            view = self.values[place : place + length]
            view.flags.writeable = False
            arrays.insert(position, view)
        return tuple(arrays)


def attach_board(address: str) -> BoardView | None:
    """Return None if the master's memory is out of this worker's reach."""
    memory = SharedMemory.attach(address)
    try:
        return None if memory is None else BoardView(memory, memory.shared().view(FLOAT64))
    except OSError:
        return None
