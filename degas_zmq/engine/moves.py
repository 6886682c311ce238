"""How far the updates move the blocks: an estimate of the residual that costs no evaluation."""

import math

import numpy as np

from degas_zmq.engine.operator import Vector

SUMS_PER_EPOCH = 8


class Moves:
    """`size` is the norm of all blocks' latest moves, and trails ‖x − T(x)‖ by about an epoch.

    It is summed afresh a few times in an epoch: a running sum would lose the small moves of the
    end to the rounding of the first ones.
    """

    def __init__(self, state: Vector) -> None:
        """`state` is the size, followed by each block's squared move."""
        self.size = float(state[0])
        self._squares: list[float] = state[1:].tolist()  # NumPy would slow the smallest tasks
        self.updates = 0  # of the run, as of the latest that was noted
        self._stride = max(len(self._squares) // SUMS_PER_EPOCH, 1)

    @classmethod
    def of(cls, residuals: Vector) -> "Moves":
        """Start from each block's measured residual."""
        with np.errstate(all="ignore"):
            squares = residuals**2
            return cls(np.append(np.sqrt(squares.sum()), squares))

    def state(self) -> Vector:
        return np.append(self.size, self._squares)

    def note(self, update: int, i: int, square: float) -> None:
        """Take the squared move that the operator asks of block `i`, in the update so numbered."""
        self._squares[i] = square
        self.updates = update + 1
        if update % self._stride == 0:
            self.size = math.sqrt(sum(self._squares))
