"""The small dense problem `min ½ zᵀHz − sᵀz + Σ l1|z|`, solved again and again as `s` moves."""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Mask
from degas_zmq.native import function


class Quadratic:
    """`H` is positive definite. The answer and its Cholesky factor start the next solve."""

    def __init__(self, H: Vector, bounded: Mask, l1: Vector, z: Vector) -> None:
        size = len(z)
        self.H = np.ascontiguousarray(H)
        self.bounded = np.ascontiguousarray(bounded)
        self.z = z.copy()
        support = np.flatnonzero((z != 0) | ((l1 == 0) & ~bounded))
        self.count = len(support)
        self.active = np.resize(support, size) if self.count else np.zeros(size, np.int64)
        self.R = np.empty((size, size))
        self.R[: self.count, : self.count] = upper_factor(H.take(support, 0).take(support, 1))
        self.work = np.empty(4 * size)
        self._is_plain = not (l1.any() or bounded.any())  # and so R is the factor of all H
        self._start: tuple[Vector, Vector] | None = None  # the last one, and H times it
        self._minimise = function("glm", "minimise", "iDDDBDDIiDD:i")

    def step(self, start: Vector, pull: Vector, l1: Vector) -> tuple[Vector, Vector]:
        """`z = start + d` and `Hd`, for the d that minimises `½ dᵀHd − pullᵀd + Σ l1|z|`.

        Without L1 or bounds it solves for d itself, which a large `start` cannot blur.
        """
        self._is_plain &= not l1.any()
        if self._is_plain:
            return start + factor_solve(self.R, pull), pull
        if self._start is None or self._start[0] is not start:
            self._start = start, np.einsum("ij,j", self.H, start)
        z, product = self.minimise(self._start[1] + pull, l1)
        return z, product - self._start[1]

    def minimise(self, s: Vector, l1: Vector) -> tuple[Vector, Vector]:
        """The minimiser z, and Hz."""
        size, product = len(self.z), np.empty(len(self.z))
        if s.shape != (size,) or l1.shape != (size,):
            raise ValueError(f"expected {size} coordinates")
        state = (self.z, self.R, self.active, self.count)
        self.count = self._minimise(size, self.H, s, l1, self.bounded, *state, product, self.work)
        return self.z.copy(), product


def upper_factor(H: Vector) -> Vector:
    """R with RᵀR = H; if rounding has left H indefinite, of H with a slightly larger diagonal."""
    for damping in (1e-10, 1e-7, 1e-4, 1e-1):
        try:
            return np.ascontiguousarray(np.linalg.cholesky(H, upper=True))
        except np.linalg.LinAlgError:
            H = H + damping * np.diag(H.diagonal())
    return np.ascontiguousarray(np.linalg.cholesky(H, upper=True))


def factor_solve(R: Vector, b: Vector) -> Vector:
    """(RᵀR)⁻¹ b."""
    x = b.copy()
    function("glm", "cholesky_solve", "DiiD:v")(R, len(b), len(b), x)
    return x
