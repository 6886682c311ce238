"""The penalty, coordinate by coordinate: `l1_j |w_j| + l2_j w_j² / 2`, with optional `w_j ≥ 0`."""

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Indices, Mask, inner


class Penalty(Struct, frozen=True):
    l1: Vector
    l2: Vector
    bounded: Mask

    def __getitem__(self, columns: Indices | slice) -> "Penalty":
        return Penalty(self.l1[columns], self.l2[columns], self.bounded[columns])

    @property
    def smooth(self) -> bool:
        return not (self.l1.any() or self.bounded.any())

    def value(self, w: Vector) -> float:
        return inner(self.l1, np.abs(w)) + 0.5 * inner(self.l2 * w, w)

    def slope(self, w: Vector) -> Vector:
        """Its gradient, with 0 for the L1 part of a zero."""
        return self.l1 * np.sign(w) + self.l2 * w

    def pull(self, gradient: Vector) -> Vector:
        """How hard the loss pulls each coordinate from zero, in a direction that it may take."""
        if self.bounded.any():
            return np.where(self.bounded, np.maximum(-gradient, 0.0), np.abs(gradient))
        return np.abs(gradient)

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        shrunk: Vector = np.sign(v) * np.maximum(self.pull(-v) - step * self.l1, 0.0)
        return shrunk / (1.0 + step * self.l2)
