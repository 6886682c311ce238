"""The penalty: `Σ l1_G·‖w_G‖ + Σ l2_j·w_j² / 2`, within optional bounds.

Without `groups`, every coordinate is a group by itself, which is the Lasso. Vectors have a value
for each coordinate, so the members of a group repeat their group's. Bounds always allow 0, and only
a coordinate that is by itself has any.
"""

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Indices, Mask, inner

TINY = 1e-300  # stands in for a norm of 0 in a divisor


class Bounds(Struct, frozen=True):
    """`lower ≤ 0 ≤ upper`. Either may be infinite."""

    lower: Vector
    upper: Vector

    @classmethod
    def open(cls, size: int) -> "Bounds":
        """Return the box that bounds none of `size` coordinates."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))


class Penalty(Struct, frozen=True):
    """The weights, bounds and groups of k coordinates. Every vector here has the shape (k,)."""

    l1: Vector
    l2: Vector
    box: Bounds | None = None
    groups: Indices | None = None  # a small number for each coordinate

    def __getitem__(self, columns: Indices | slice) -> "Penalty":
        """Return the penalty on `columns` alone, with its groups numbered from 0."""
        box, groups = self.box, self.groups
        return Penalty(
            self.l1[columns],
            self.l2[columns],
            None if box is None else Bounds(box.lower[columns], box.upper[columns]),
            None if groups is None else np.unique(groups[columns], return_inverse=True)[1],
        )

    @property
    def limits(self) -> Bounds:
        """The bounds, which are infinite if there is no `box`."""
        return self.box or Bounds.open(len(self.l1))

    @property
    def smooth(self) -> bool:
        """Whether the penalty is differentiable everywhere: it has no L1 part and no bound."""
        box = self.box
        return not (self.l1.any() or (box and np.isfinite([box.lower, box.upper]).any()))

    @property
    def smooth_at_zero(self) -> Mask:
        """The coordinates that have neither an L1 kink nor a bound at zero."""
        box = self.box
        smooth: Mask = self.l1 == 0
        return smooth if box is None else smooth & (box.lower < 0) & (box.upper > 0)

    def group_sums(self, values: Vector) -> Vector:
        """Return, for each coordinate, the sum of `values` over its group."""
        if self.groups is None:
            return values
        return np.asarray(np.bincount(self.groups, values), np.float64)[self.groups]

    def norms(self, w: Vector) -> Vector:
        """Return, for each coordinate, the Euclidean norm `‖w_G‖` of its group."""
        return np.abs(w) if self.groups is None else np.sqrt(self.group_sums(w**2))

    def whole_groups(self, chosen: Mask) -> Mask:
        """Mark every coordinate whose group has a `chosen` member."""
        return chosen if self.groups is None else self.group_sums(chosen.astype(np.float64)) > 0

    def signs(self, w: Vector) -> Vector:
        """Return `w / ‖w_G‖`, the gradient of the groups' norms, with 0 for a group of zeros."""
        return np.sign(w) if self.groups is None else w / np.maximum(self.norms(w), TINY)

    def value(self, w: Vector) -> float:
        """Return the penalty at w, which must lie within the bounds."""
        sizes = np.abs(w) if self.groups is None else w * self.signs(w)
        return inner(self.l1, sizes) + 0.5 * inner(self.l2 * w, w)

    def slope(self, w: Vector) -> Vector:
        """Return the penalty's gradient `l1·signs(w) + l2·w`."""
        return self.l1 * self.signs(w) + self.l2 * w

    def room(self, gradient: Vector) -> Vector:
        """How far from zero each coordinate may go against `gradient`."""
        box = self.limits
        return np.where(gradient < 0, box.upper, -box.lower)

    def pull(self, gradient: Vector) -> Vector:
        """How hard the loss pulls each group from zero, in a direction that it may take."""
        return self.norms(gradient if self.box is None else gradient * (self.room(gradient) > 0))

    def held(self, w: Vector, gradient: Vector) -> Mask:
        """The coordinates that `gradient` presses against a bound."""
        if self.box is None:
            return np.zeros(len(w), np.bool_)
        return np.where(gradient < 0, w >= self.box.upper, (w <= self.box.lower) & (gradient > 0))

    def least_subgradient(self, w: Vector, gradient: Vector) -> Vector:
        """Return the shortest subgradient of loss plus penalty at w, up to its signs.

        `gradient` is that of the loss. The result is zero exactly at the optimum.
        """
        gradient = gradient + self.l2 * w
        at_zero = np.maximum(self.pull(gradient) - self.l1, 0.0)
        if self.groups is not None:
            at_zero *= self.signs(gradient)
        moving = gradient + self.l1 * self.signs(w)
        if self.box is not None:
            moving[self.held(w, moving)] = 0.0
        return np.where(self.whole_groups(w != 0), moving, at_zero)

    def clip(self, w: Vector) -> Vector:
        """Return the point within the bounds that is nearest to w."""
        return w if self.box is None else w.clip(self.box.lower, self.box.upper)

    def sharpened(self, w: Vector, exact: Vector) -> Vector:
        """Return w, with the zeros, signs and active bounds of the nearby point `exact`."""
        box = self.limits
        inside = (self.group_sums(exact * w) > 0) & (box.lower < exact) & (exact < box.upper)
        return np.where(inside, w, exact)

    def allows_ray(self, direction: Vector) -> bool:
        """Whether the bounds let w go for ever along `direction`."""
        return self.box is None or bool(np.isinf(self.room(-direction)[direction != 0]).all())

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        """Return `argmin_z ‖z − v‖² / (2·step) + penalty(z)`; a group must share its `step`."""
        shrunk: Vector = self.signs(v) * np.maximum(self.norms(v) - step * self.l1, 0.0)
        return self.clip(shrunk / (1.0 + step * self.l2))

    def conjugate(self, product: Vector) -> float:
        """Return `sup_w −productᵀw − penalty(w)` within the bounds, which may be infinite."""
        excess = np.maximum(self.pull(product) - self.l1, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            best = np.where(excess > 0, np.minimum(excess / self.l2, self.room(product)), 0.0)
        if np.isinf(best).any():
            return np.inf
        members = self.group_sums(np.ones(len(product)))
        return inner(best, (excess - self.l2 * best / 2) / members)
