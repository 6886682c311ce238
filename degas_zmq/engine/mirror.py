"""A worker's copy of the iterate, which each task brings up to the version that it reads.

`versions.py` is the master's side.
"""

from typing import Any

from degas_zmq.engine.guarded import Guarded
from degas_zmq.engine.messages import IN_MESSAGE, Arrays, Changes
from degas_zmq.engine.operator import Vector


class Mirror:
    """One serves one master. `board` is None unless that master's board is within reach."""

    def __init__(self, board: Vector | None) -> None:
        self.board = board
        self.task = 0  # the id of the latest that it has followed
        self._x: Guarded | None = None  # None until a task has brought all of it

    def follows(self, changes: Changes) -> bool:
        """Tell whether `changes` build on the copy that is here."""
        return not changes.since or (changes.since == self.task and self._x is not None)

    def inputs(self, task: int, changes: Changes, arrays: Arrays) -> tuple[Any, ...]:
        """Take a task's changes. Returns its inputs, with the copy as a `Guarded` in x's place."""
        x, self._x = self._x, None  # so that an error leaves no half-made copy
        self.task = task
        if changes.since:
            assert x is not None
            table, sent, *inputs = arrays
            self._apply(x.values, table.tolist(), sent)
        else:
            whole, *inputs = arrays
            if x is None or x.values.shape != whole.shape:
                x = Guarded(whole)
            else:
                x.values[:] = whole
        self._x = x
        given: list[Any] = inputs
        for position in changes.positions:
            given.insert(position, x)
        return tuple(given)

    def results(self, changes: Changes, results: Arrays) -> Arrays:
        """Return what the reply must carry: nothing, if the block could be put on the board."""
        if changes.result_at == IN_MESSAGE or self.board is None:
            return results
        (block,) = results
        self.board[changes.result_at : changes.result_at + block.size] = block
        return ()

    def _apply(self, x: Vector, table: list[list[int]], sent: Vector) -> None:
        taken = 0  # of the values that were sent
        for start, stop, place in table:
            length = stop - start
            if place == IN_MESSAGE:
                x[start:stop] = sent[taken : taken + length]
                taken += length
            else:
                assert self.board is not None
                x[start:stop] = self.board[place : place + length]
