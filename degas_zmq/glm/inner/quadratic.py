"""Solves the small dense problem `min ½ zᵀHz − sᵀz + Σ l1|z|` in a box, again as s moves.

H has the shape (k, k) and vectors (k,). csrc/quadratic.c has the active-set method. Between solves,
R is the Cholesky factor of H on the first `count` coordinates of `active`, and every other
coordinate of z is at zero or at a bound.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.native import function

# Shares of its diagonal that are added in turn to a matrix that cannot be factored. The least
# comes first, since each changes the problem.
DAMPINGS = (1e-10, 1e-7, 1e-4, 1e-1)
WORK_VECTORS = 5  # of scratch, as `minimise` in csrc/quadratic.c lays them out
BLURRED = 1e-9  # of the start: a smaller step has lost most of its digits to that start's rounding


class ActiveSet:
    """`H` is positive definite. The answer and its Cholesky factor start the next solve."""

    def __init__(self, H: Vector, penalty: Penalty, z: Vector) -> None:
        size = len(z)
        self.H = np.ascontiguousarray(H)
        box = penalty.limits
        self.bounds = np.ascontiguousarray(box.lower), np.ascontiguousarray(box.upper)
        self.z = penalty.clip(z).copy()
        support = np.flatnonzero((self.z != 0) | penalty.smooth_at_zero)
        self.count = len(support)
        self.active = np.resize(support, size) if self.count else np.zeros(size, np.int64)
        self.R = np.empty((size, size))
        self.R[: self.count, : self.count] = upper_factor(H.take(support, 0).take(support, 1))
        self.work = np.empty(WORK_VECTORS * size)
        self._is_plain = penalty.smooth  # and so R is the factor of all H
        self._start: tuple[Vector, Vector] | None = None  # the last one, and H times it
        self._minimise = function("minimise")

    @property
    def factor(self) -> Vector:
        """The upper Cholesky factor of H on the active coordinates, of shape (count, count)."""
        return np.ascontiguousarray(self.R[: self.count, : self.count])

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
        if np.abs(z - start).max(initial=0.0) < BLURRED * np.abs(start).max(initial=0.0):
            return self._refined(start, pull, l1, z)
        return z, product - self._start[1]

    def _refined(self, start: Vector, pull: Vector, l1: Vector, z: Vector) -> tuple[Vector, Vector]:
        """`step`'s answer z after a Newton step in d, unless that crosses a kink or a bound."""
        active = self.active[: self.count]
        move = z - start
        product = np.einsum("ij,j", self.H, move)
        correction = (pull - product - l1 * np.sign(z))[active]
        function("cholesky_solve")(self.R, len(z), self.count, correction)
        move[active] += correction
        better = z.copy()
        better[active] = start[active] + move[active]
        lower, upper = self.bounds
        crosses = (np.sign(better) != np.sign(z)) | (better < lower) | (better > upper)
        return (z, product) if crosses.any() else (better, np.einsum("ij,j", self.H, move))

    def exchange(self, added: Vector, removed: Vector) -> bool:
        """Add `added·addedᵀ − removed·removedᵀ` to H. After False, the solver is of no more use."""
        exchange_outer(self.H, added, removed)
        self._start = None
        update = function("cholesky_update")
        active = self.active[: self.count]
        size = len(self.z)
        changes = (1.0, added[active]), (-1.0, removed[active])
        return all(update(self.R, size, self.count, sign, x) for sign, x in changes)

    def minimise(self, s: Vector, l1: Vector) -> tuple[Vector, Vector]:
        """Return the minimiser z for this s and l1, and Hz."""
        size = len(self.z)
        product = np.empty(size)
        if s.shape != (size,) or l1.shape != (size,):
            raise ValueError(f"expected {size} coordinates")
        state = (self.z, self.R, self.active, self.count)
        self.count = self._minimise(size, self.H, s, l1, *self.bounds, *state, product, self.work)
        return self.z.copy(), product


def upper_factor(H: Vector) -> Vector:
    """R with RᵀR = H; if rounding has left H indefinite, of H with a slightly larger diagonal."""
    for damping in DAMPINGS:
        try:
            return np.ascontiguousarray(np.linalg.cholesky(H, upper=True))
        except np.linalg.LinAlgError:
            H = H + damping * np.diag(H.diagonal())
    return np.ascontiguousarray(np.linalg.cholesky(H, upper=True))


def exchange_outer(H: Vector, added: Vector, removed: Vector) -> None:
    """`H += added·addedᵀ − removed·removedᵀ`, with no matrix in between."""
    function("exchange_outer")(H, len(H), added, removed)


def factor_solve(R: Vector, b: Vector) -> Vector:
    """Return `(RᵀR)⁻¹ b`, for a contiguous upper triangular R, (k, k), and b, (k,)."""
    x = b.copy()
    function("cholesky_solve")(R, len(b), len(b), x)
    return x
