"""The master's knowledge of the iterate's past. A version is known by the updates before it."""

from collections import deque
from itertools import islice

from degas_zmq.engine.board import Board
from degas_zmq.engine.messages import IN_MESSAGE
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Stage

LOG_EPOCHS = 4  # after so many, nearly every block has changed


class Versions:
    """The recent versions of a stage's iterate `x`, which has had `count` updates.

    The values of the last `depth` versions can be had, and of older ones only what has changed.
    If it `defers`, a block that is on the board enters `x` only at the next `settle`. The master
    then touches no value of an update, and its time for one does not grow with the block.
    """

    def __init__(self, stage: Stage, count: int, depth: int, board: Board | None) -> None:
        self.x = stage.x
        self.blocks = stage.operator.blocks
        self.count = count
        self.board = board
        self.defers = False
        self.log: deque[int] = deque(maxlen=LOG_EPOCHS * len(self.blocks) + depth)  # their blocks
        self.replaced: deque[tuple[int, Vector]] = deque(maxlen=depth)  # a block, as it was before
        self.slots: dict[int, Vector] = {}  # by block, if its current value is on the board
        self._deferred: set[int] = set()

    def is_on_board(self, values: Vector) -> bool:
        return self.board is not None and self.board.place_of(values) != IN_MESSAGE

    def replace(self, i: int, computed: Vector, new: Vector) -> None:
        """Make block `i` `new`, for which a worker gave `computed`."""
        slot = self.slots.pop(i, None)
        if self.replaced.maxlen:
            self.replaced.append((i, self.x[self.blocks[i]].copy() if slot is None else slot))
        if self.is_on_board(computed):
            if new is not computed:
                computed[:] = new
            self.slots[i] = computed
        if self.defers and i in self.slots:
            self._deferred.add(i)
        else:
            self._deferred.discard(i)
            self.x[self.blocks[i]] = new
        self.log.append(i)
        self.count += 1

    def settle(self) -> None:
        """Bring `x` up to date."""
        for i in self._deferred:
            self.x[self.blocks[i]] = self.slots[i]
        self._deferred = set()

    def all_slots(self) -> list[Vector]:
        """Return every slot that has a block of one of the last `depth` versions."""
        if self.board is None:
            return []
        return [*self.slots.values(), *(values for _, values in self.replaced)]

    def iterate_at(self, version: int) -> Vector:
        """Return x at one of the last `depth` versions: the live array if that is the latest."""
        self.settle()
        older = self._replaced_since(version)
        x = self.x.copy() if older else self.x
        for i, values in older.items():
            x[self.blocks[i]] = values
        return x

    def differences(self, known: int, wanted: int) -> dict[int, Vector] | None:
        """Return the blocks that turn version `known` into `wanted`, or None if that is too old."""
        first, last = sorted((known, wanted))
        if self.count - first > len(self.log):
            return None
        older = self._replaced_since(wanted)
        changed = islice(reversed(self.log), self.count - last, self.count - first)
        return {i: older[i] if i in older else self._current(i) for i in changed}

    def _current(self, i: int) -> Vector:
        slot = self.slots.get(i)
        return self.x[self.blocks[i]] if slot is None else slot

    def _replaced_since(self, version: int) -> dict[int, Vector]:
        """Return the blocks that have changed since `version`, as they were then."""
        return dict(islice(reversed(self.replaced), self.count - version))
