"""Smooth terms that are given by a matrix, dense or SciPy-sparse.

A has shape (rows, n), with rows a_j. The targets b and the predictions u = Ax have shape (rows,).
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.operators import checks
from degas_zmq.operators.newton import Product, newton_prox
from degas_zmq.operators.smooth import Smooth
from degas_zmq.operators.spectrum import EXACT_SIZE, ROUNDING, eigenvalue_bound

FACTOR_ENTRIES = 4_000_000  # a matrix up to this size is factorised for its proximal map
NEGATIVE = 1e-10  # an eigenvalue further below zero, relative to the largest, is not rounding


class SampleLoss(Smooth):
    """scale·Σ_j loss(a_j·x, b_j) + l2·‖x‖²/2; `scale` is by default one over the number of rows."""

    max_second: float  # the largest second derivative of the loss

    def __init__(
        self, A: checks.Matrix, b: ArrayLike, *, l2: float = 0.0, scale: float | None = None
    ) -> None:
        self.A = checks.matrix("A", A)
        self.b = checks.one_per_row("b", b, self.A.shape[0])
        self.l2 = float(checks.weights("l2", checks.real("l2", l2, ndim=(0,))))
        self.scale = 1.0 / self.b.size if scale is None else checks.positive("scale", scale)
        self.size = self.A.shape[1]

    @abstractmethod
    def first(self, u: Vector) -> Vector:
        """The derivative of each row's loss at the predictions `u`."""

    @abstractmethod
    def second(self, u: Vector) -> Vector:
        """Its second derivative."""

    def gradient(self, x: Vector) -> Vector:
        return self._model(x)[0]

    def partial(self, x: Vector, block: slice) -> Vector:
        loss = self.A[:, block].T @ self.first(self.A @ x)
        return np.asarray(self.scale * loss + self.l2 * x[block])

    @cached_property
    def lipschitz(self) -> float:
        return self.scale * self.max_second * _squared_norm_bound(self.A) + self.l2

    @cached_property
    def curvature(self) -> float:
        mean_square = float((self.A * self.A).sum()) / int(self.A.shape[1])
        return self.scale * self.max_second * mean_square + self.l2

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        return newton_prox(self._model, v, step, guess)

    def _model(self, x: Vector) -> tuple[Vector, Product]:
        """∇f(x) = scale·Aᵀ·loss′(Ax) + l2·x, and multiplication by ∇²f(x)."""
        u = self.A @ x
        second = self.scale * self.second(u)
        gradient = self.scale * (self.A.T @ self.first(u)) + self.l2 * x
        return gradient, lambda p: self.A.T @ (second * (self.A @ p)) + self.l2 * p


class LeastSquares(SampleLoss):
    """scale·‖Ax − b‖²/2 + l2·‖x‖²/2; `scale` is by default one over the number of rows."""

    max_second = 1.0

    def first(self, u: Vector) -> Vector:
        return u - self.b

    def second(self, u: Vector) -> Vector:
        return np.ones_like(u)

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        """Solve ((1 + step·l2)·I + step·scale·AᵀA)·u = v + step·scale·Aᵀb, by the SVD of A."""
        if self.A.shape[0] * self.A.shape[1] > FACTOR_ENTRIES:
            return super().prox_near(v, step, guess)
        singular, basis, target = self._factors
        ridge = 1.0 + step * self.l2
        weight = step * self.scale * singular
        along = basis @ v / ridge
        change = weight * (target - singular * along) / (ridge + weight * singular)
        return np.asarray(v / ridge + basis.T @ change)

    @cached_property
    def _factors(self) -> tuple[Vector, Vector, Vector]:
        """s, Vᵀ and Uᵀb for A = U·diag(s)·Vᵀ, of shapes (k,), (k, n) and (k,)."""
        left, singular, right = np.linalg.svd(checks.dense(self.A), full_matrices=False)
        return singular, right, left.T @ self.b


class Logistic(SampleLoss):
    """scale·Σ_j log(1 + exp(−b_j·a_j·x)) + l2·‖x‖²/2, for labels b_j = ±1."""

    max_second = 0.25

    def __init__(
        self, A: checks.Matrix, b: ArrayLike, *, l2: float = 0.0, scale: float | None = None
    ) -> None:
        super().__init__(A, b, l2=l2, scale=scale)
        if (np.abs(self.b) != 1).any():
            raise InputError("b holds labels other than −1 and +1; for 0 and 1, give 2*b - 1")

    def first(self, u: Vector) -> Vector:
        return -self.b * np.exp(-np.logaddexp(0.0, self.b * u))

    def second(self, u: Vector) -> Vector:
        decay = np.exp(-np.abs(u))
        return decay / (1.0 + decay) ** 2


class Quadratic(Smooth):
    """xᵀQx/2 + q·x, for a positive semidefinite Q. Only the symmetric part of Q matters."""

    def __init__(self, Q: checks.Matrix, q: ArrayLike | None = None) -> None:
        given = checks.matrix("Q", Q)
        size: int = given.shape[0]
        if given.shape != (size, size):
            raise InputError(f"Q has shape {given.shape}; give a square matrix")
        self.Q = checks.matrix("Q", (given + given.T) / 2)
        self.q = np.zeros(size) if q is None else checks.one_per_row("q", q, size)
        self.size = size
        # Beyond the size at which the spectrum is cheap, only the diagonal is checked.
        self._spectrum = np.linalg.eigvalsh(checks.dense(self.Q)) if size <= EXACT_SIZE else None
        values = self.Q.diagonal() if self._spectrum is None else self._spectrum
        if values.min() < -NEGATIVE * np.abs(values).max():
            raise InputError("Q has a negative eigenvalue; give a positive semidefinite matrix")

    def gradient(self, x: Vector) -> Vector:
        return np.asarray(self.Q @ x + self.q)

    def partial(self, x: Vector, block: slice) -> Vector:
        rows = self.Q[block] if isinstance(self.Q, np.ndarray) else self.Q[:, block].T
        return np.asarray(rows @ x + self.q[block])

    @cached_property
    def lipschitz(self) -> float:
        if self._spectrum is None:
            return eigenvalue_bound(lambda p: self.Q @ p, self.q.size)
        return float(self._spectrum[-1]) * (1 + ROUNDING)

    @property
    def curvature(self) -> float:
        return float(self.Q.diagonal().mean())

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        return newton_prox(lambda u: (self.gradient(u), lambda p: self.Q @ p), v, step, guess)


def _squared_norm_bound(A: checks.Matrix) -> float:
    """At least ‖A‖², from the smaller of AᵀA and AAᵀ."""
    tall = A if A.shape[0] >= A.shape[1] else A.T
    if tall.shape[1] > EXACT_SIZE:
        return eigenvalue_bound(lambda p: tall.T @ (tall @ p), tall.shape[1])
    return float(np.linalg.eigvalsh(checks.dense(tall.T @ tall))[-1]) * (1 + ROUNDING)
