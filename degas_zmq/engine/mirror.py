"""A worker's copy of the iterate, which each task brings up to the version that it reads.

`packing.py` is the master's side.
"""

from typing import Any

from degas_zmq.engine.board import BoardView
from degas_zmq.engine.guarded import Guarded
from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Packing
from degas_zmq.engine.operator import Vector


class Mirror:
    """One serves one master. `board` is None unless that master's board is within reach."""

    def __init__(self, board: BoardView | None) -> None:
        self.board = board
        self.latest = 0  # the id of the latest task that it has unpacked
        self._x: Guarded | None = None
        self._x_of = 0  # the task that left `_x`, or 0 if that is not whole

    def follows(self, packing: Packing) -> bool:
        """Tell whether a task builds on the copy that is here."""
        return packing.since in (0, self._x_of)

    def inputs(self, task: int, packing: Packing, arrays: Arrays) -> tuple[Any, ...]:
        """Return a task's inputs, with the copy as a `Guarded` in the place of x."""
        self.latest = task
        inputs: list[Any] = list(arrays)
        absent: dict[int, Any] = {}  # by position
        if packing.x_at:
            self._x_of = 0
            self._x = self._change(inputs) if packing.since else Guarded(inputs.pop(0))
            self._x_of = task
            absent = dict.fromkeys(packing.x_at, self._x)
        for position, place, length in packing.placed:
            absent[position] = self._on_board(place, length)
            absent[position].flags.writeable = False
        for position in sorted(absent):
            inputs.insert(position, absent[position])
        return tuple(inputs)

    def results(self, packing: Packing, results: Arrays) -> Arrays:
        """Return what the reply must carry: nothing, if the block has a place on the board."""
        if packing.result_at == IN_MESSAGE:
            return results
        (block,) = results
        self._on_board(packing.result_at, block.size)[:] = block
        return ()

    def _change(self, inputs: list[Any]) -> Guarded:
        """Take the table and the joined values off the front of `inputs`, and apply them."""
        assert self._x is not None
        table, sent = inputs.pop(0), inputs.pop(0)
        taken = 0  # of the values that were sent
        for start, stop, place in table.tolist():
            length = stop - start
            if place == IN_MESSAGE:
                self._x.write(start, sent[taken : taken + length])
                taken += length
            else:
                assert self.board is not None
                self._x.show(start, self._on_board(place, length), self.board.memory, place)
        return self._x

    def _on_board(self, place: int, length: int) -> Vector:
        assert self.board is not None
        return self.board.values[place : place + length]
