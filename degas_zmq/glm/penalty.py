"""The penalty, coordinate by coordinate: `l1_j |w_j| + l2_j w_j² / 2`, with optional `w_j ≥ 0`."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.design import Indices, inner


class Penalty(Struct, frozen=True):
    l1: Vector
    l2: Vector
    bounded: NDArray[np.bool_]

    @classmethod
    def from_arrays(cls, l1: Vector, l2: Vector, bounded: NDArray[np.uint8]) -> "Penalty":
        return cls(l1, l2, bounded.view(np.bool_))

    def arrays(self) -> Arrays:
        """The form that travels in a context."""
        return self.l1, self.l2, self.bounded.view(np.uint8)

    def __getitem__(self, columns: Indices | slice) -> "Penalty":
        return Penalty(self.l1[columns], self.l2[columns], self.bounded[columns])

    @property
    def smooth(self) -> bool:
        return not (self.l1.any() or self.bounded.any())

    def value(self, w: Vector) -> float:
        return inner(self.l1, np.abs(w)) + 0.5 * inner(self.l2 * w, w)

    def pull(self, gradient: Vector) -> Vector:
        """How hard the loss pulls each coordinate from zero, in a direction that it may take."""
        if self.bounded.any():
            return np.where(self.bounded, np.maximum(-gradient, 0.0), np.abs(gradient))
        return np.abs(gradient)

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        shrunk: Vector = np.sign(v) * np.maximum(self.pull(-v) - step * self.l1, 0.0)
        return shrunk / (1.0 + step * self.l2)
