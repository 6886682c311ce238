"""A worker's copy of the iterate, which each task brings up to the version that it reads.

`packing.py` is the master's side.
"""

from typing import Any

from degas_zmq.engine.board import BoardView
from degas_zmq.engine.guarded import Guarded
from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Packing, Placed
from degas_zmq.engine.operator import Vector, squared_distance


class Mirror:
    """One serves one master. `board` is None unless that master's board is within reach."""

    def __init__(self, board: BoardView | None) -> None:
        self.board = board
        self._x: Guarded | None = None
        self._x_of = 0  # the task that left `_x`, or 0 if that is not whole

    def follows(self, packing: Packing) -> bool:
        """Tell whether a task builds on the copy that is here."""
        return packing.since in (0, self._x_of)

    def inputs(self, task: int, packing: Packing, arrays: Arrays) -> tuple[Any, ...]:
        """Return a task's inputs, with the copy as a `Guarded` in the place of x."""
        inputs: list[Any] = list(self.joined(packing.placed, arrays))
        if packing.x_at:
            self._x_of = 0
            self._x = self._change(inputs) if packing.since else Guarded(inputs.pop(0))
            self._x_of = task
        for position in packing.x_at:
            inputs.insert(position, self._x)
        return tuple(inputs)

    def joined(self, placed: Placed, arrays: Arrays) -> Arrays:
        """Return a message's arrays, with those that are on the board."""
        return arrays if self.board is None or not placed else self.board.joined(placed, arrays)

    def results(self, packing: Packing, results: Arrays) -> tuple[float | None, Arrays]:
        """Return the reply's move, and its arrays: none, if the block has a place on the board."""
        (block,) = results
        move = None
        if packing.move_from is not None and self._x is not None:
            move = squared_distance(block, self._x.part(packing.move_from, block.size))
        if packing.result_at == IN_MESSAGE:
            return move, results
        self._on_board(packing.result_at, block.size)[:] = block
        return move, ()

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
