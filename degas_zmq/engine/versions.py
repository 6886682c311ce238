"""The master's knowledge of the iterate's past, by which a task carries only what has changed.

A version of x is known by the number of updates before it. Each worker keeps a copy of the version
that its last task read (`mirror.py`), and its next task brings the blocks in which the two differ.

Invariants:
- A task names the task whose copy it builds on. A worker that has another asks for all of x, so a
  lost message or a new worker costs bytes, and never leaves a wrong copy.
- The slots that a task reads or fills are kept until its worker has answered it or a later one.
  Silence is not enough: a frozen worker may wake up and run the task.
"""

from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from degas_zmq.engine.board import Board
from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Changes
from degas_zmq.engine.operator import Vector

LOG_EPOCHS = 4  # after so many, nearly every block has changed


class Versions:
    """The recent versions of the live iterate `x`, which has had `count` updates.

    The values of the last `depth` versions can be had, and of older ones only what has changed.
    """

    def __init__(
        self, x: Vector, blocks: tuple[slice, ...], count: int, depth: int, board: Board | None
    ) -> None:
        self.x = x
        self.blocks = blocks
        self.count = count
        self.board = board
        self.log: deque[int] = deque(maxlen=LOG_EPOCHS * len(blocks) + depth)  # blocks, by update
        self.replaced: deque[tuple[int, Vector]] = deque(maxlen=depth)  # a block, as it was before
        self.slots: dict[int, Vector] = {}  # by block, if its current value is on the board

    def is_on_board(self, values: Vector) -> bool:
        return self.board is not None and self.board.place_of(values) is not None

    def replace(self, i: int, computed: Vector, new: Vector) -> None:
        """Note that block `i` is about to become `new`, for which a worker gave `computed`."""
        slot = self.slots.pop(i, None)
        if self.replaced.maxlen:
            self.replaced.append((i, self.x[self.blocks[i]].copy() if slot is None else slot))
        if self.is_on_board(computed):
            if new is not computed:
                computed[:] = new
            self.slots[i] = computed
        self.log.append(i)
        self.count += 1

    def iterate_at(self, version: int) -> Vector:
        """Return x at one of the last `depth` versions: the live array if that is the latest."""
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


class Lease(NamedTuple):
    """The slots of one task."""

    task: int
    result: Vector | None
    read: list[Vector]


class Mirrors:
    """What each worker's copy of x is, as far as the master knows. Workers go by their names."""

    def __init__(self, versions: Versions) -> None:
        self.versions = versions
        self._copies: dict[bytes, tuple[int, int]] = {}  # the last task, and the version it read
        self._leases: dict[bytes, list[Lease]] = {}

    def pack(
        self, worker: bytes, task: int, i: int, version: int, inputs: Arrays, *, on_board: bool
    ) -> tuple[Changes | None, Arrays]:
        """Return what a task for block `i` carries in place of `inputs`, which read `version`.

        The live iterate among the inputs stands for x at that version. `on_board` says whether the
        worker has the board.
        """
        versions = self.versions
        positions = [n for n, array in enumerate(inputs) if array is versions.x]
        if not positions:
            return None, inputs
        since, known = self._copies.get(worker, (0, 0))
        self._copies[worker] = task, version
        changed = versions.differences(known, version) if since else None
        board = versions.board if on_board else None
        slots: list[Vector] = []
        if changed is None:
            since = 0
            packed: Arrays = (versions.iterate_at(version),)
        else:
            packed = self._table(changed, board, slots)
        result_at = IN_MESSAGE
        if board is not None:
            result = board.new_slot(versions.blocks[i].stop - versions.blocks[i].start)
            self._leases.setdefault(worker, []).append(Lease(task, result, slots))
            place = None if result is None else board.place_of(result)
            result_at = IN_MESSAGE if place is None else place
        others = (array for array in inputs if array is not versions.x)
        return Changes(since, positions, result_at), (*packed, *others)

    def answered(self, worker: bytes, task: int) -> Vector | None:
        """Return the slot of a task's result, if it had one. The worker is done up to that task."""
        leases = self._leases.get(worker)
        result = None
        while leases and leases[0].task <= task:
            lease = leases.pop(0)
            if lease.task == task:
                result = lease.result
        return result

    def forget(self, worker: bytes) -> None:
        """Have the worker's next task bring all of x."""
        self._copies.pop(worker, None)

    def _table(
        self, changed: dict[int, Vector], board: Board | None, slots: list[Vector]
    ) -> Arrays:
        """Return the two arrays that `Changes` describes, and add what they name to `slots`."""
        rows = []
        sent: list[Vector] = []
        for i, values in changed.items():
            place = None if board is None else board.place_of(values)
            (sent if place is None else slots).append(values)
            block = self.versions.blocks[i]
            rows.append((block.start, block.stop, IN_MESSAGE if place is None else place))
        joined = sent[0] if len(sent) == 1 else np.concatenate([np.empty(0), *sent])
        return np.array(rows, np.int64).reshape(-1, 3), joined
