"""Closed convex sets, known by their projections."""

from abc import abstractmethod
from collections.abc import Callable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.operators import checks
from degas_zmq.operators.prox import Prox, part, same_shape

FEASIBLE = 1e-9  # the relative violation that rounding may explain
PIVOTS_PER_ROW = 30  # allowed to non-negative least squares: ten times SciPy's default


class ConvexSet(Prox):
    """A non-empty closed convex set. A subclass writes `project`.

    The proximal map of a set's indicator is its projection, so a set serves wherever a `Prox` does.
    """

    @abstractmethod
    def project(self, x: Vector) -> Vector:
        """The point of the set that is nearest to `x`. It must not change `x`."""

    def prox(self, v: Vector, step: float) -> Vector:
        return self.project(v)


SetLike = ConvexSet | Callable[[Vector], ArrayLike] | None


class Projection(ConvexSet):
    """A caller's `function(x)`."""

    def __init__(self, function: Callable[[Vector], ArrayLike]) -> None:
        self.function = function

    def project(self, x: Vector) -> Vector:
        return same_shape("the projection", self.function(x), x)


class Box(ConvexSet):
    """lower ≤ z ≤ upper. Each bound is one number or one per coordinate, and may be infinite."""

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower = checks.real("lower", lower, ndim=(0, 1), infinite=True)
        self.upper = checks.real("upper", upper, ndim=(0, 1), infinite=True)
        self.size = checks.common_size("the bounds", map(checks.length, (self.lower, self.upper)))
        if ((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)).any():
            raise InputError("the box is empty; give lower ≤ upper")

    def project(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def restrict(self, block: slice) -> Prox:
        return Box(part(self.lower, block), part(self.upper, block))


class NonNegative(Box):
    """z ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class Ball(ConvexSet):
    """‖z − center‖ ≤ radius."""

    def __init__(self, radius: float = 1.0, center: ArrayLike = 0.0) -> None:
        self.radius = checks.positive("radius", radius)
        self.center = checks.real("center", center, ndim=(0, 1))
        self.size = checks.length(self.center)

    def project(self, x: Vector) -> Vector:
        offset = x - self.center
        distance = float(np.linalg.norm(offset))
        return x if distance <= self.radius else self.center + offset * (self.radius / distance)


class Simplex(ConvexSet):
    """z ≥ 0 and Σ z = total."""

    def __init__(self, total: float = 1.0) -> None:
        self.total = checks.positive("total", total)

    def project(self, x: Vector) -> Vector:
        """max(x − θ, 0), where θ is the largest (sum of the k largest x_j − total)/k."""
        # The projection ignores a common shift; without one, large entries would swallow `total`.
        shifted = x - x.max()
        descending = np.sort(shifted)[::-1]
        levels = (np.cumsum(descending) - self.total) / np.arange(1, x.size + 1)
        return np.asarray(np.maximum(shifted - levels.max(), 0.0))


class Consensus(ConvexSet):
    """z_1 = … = z_m, where z is `copies` vectors of one length, end to end."""

    def __init__(self, copies: int) -> None:
        if not isinstance(copies, Integral | int) or copies < 1:
            raise InputError(f"copies is {copies!r}; give a whole number, at least 1")
        self.copies = int(copies)

    def mean(self, x: Vector) -> Vector:
        if x.size % self.copies:
            raise InputError(f"{x.size} variables are not {self.copies} equal copies; change one")
        return np.asarray(x.reshape(self.copies, -1).mean(axis=0))

    def project(self, x: Vector) -> Vector:
        return np.tile(self.mean(x), self.copies)


class Affine(ConvexSet):
    """Az = b. Rows may repeat each other. A is held as a dense matrix."""

    def __init__(self, A: checks.Matrix, b: ArrayLike) -> None:
        rows, levels = _unit_rows(A, b)
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        kept = singular > singular[0] * max(rows.shape) * np.finfo(float).eps
        self.basis = right[kept]  # (rank, n), orthonormal rows: the set is basis·z = offset
        self.offset = (left[:, kept].T @ levels) / singular[kept]
        self.size = rows.shape[1]
        nearest = self.basis.T @ self.offset
        if np.linalg.norm(rows @ nearest - levels) > FEASIBLE * np.linalg.norm(nearest):
            raise InputError("Az = b has no solution; remove the rows that contradict each other")

    def project(self, x: Vector) -> Vector:
        return np.asarray(x - self.basis.T @ (self.basis @ x - self.offset))


class Polyhedron(ConvexSet):
    """Az ≤ b. Each projection is an exact quadratic program, so keep A to some hundred rows."""

    def __init__(self, A: checks.Matrix, b: ArrayLike) -> None:
        self.rows, self.levels = _unit_rows(A, b)
        self.size = self.rows.shape[1]
        nearest = self.project(np.zeros(self.rows.shape[1]))
        if (self.rows @ nearest - self.levels).max() > FEASIBLE * np.linalg.norm(nearest):
            raise InputError("Az ≤ b has no solution; remove the rows that contradict each other")

    def project(self, x: Vector) -> Vector:
        """Lawson and Hanson's least-distance program finds the binding rows; then meet those."""
        from scipy.optimize import nnls

        excess = self.rows @ x - self.levels
        if excess.max() <= 0:
            return x
        system = np.vstack([-self.rows.T, excess / excess.max()])
        target = np.zeros(x.size + 1)
        target[-1] = 1.0
        multipliers, _ = nnls(system, target, maxiter=PIVOTS_PER_ROW * excess.size)
        binding = multipliers > 0
        move, *_ = np.linalg.lstsq(self.rows[binding], excess[binding])
        return np.asarray(x - move)


def _unit_rows(A: checks.Matrix, b: ArrayLike) -> tuple[Vector, Vector]:
    """The same constraints with rows of length 1, so that their units do not matter."""
    rows = checks.dense(checks.matrix("A", A))
    levels = checks.one_per_row("b", b, rows.shape[0])
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1.0
    return rows / lengths[:, None], levels / lengths


def as_set(constraint: SetLike) -> ConvexSet:
    if isinstance(constraint, ConvexSet):
        return constraint
    if constraint is None:
        return Box()
    if isinstance(constraint, type) or not callable(constraint):
        raise InputError(f"{constraint!r} is not a set; give one such as Simplex(), or project(x)")
    return Projection(constraint)
