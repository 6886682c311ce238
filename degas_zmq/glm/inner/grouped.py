"""Solves the small dense problem of quadratic.py where the L1 penalty is on the norms of groups.

A norm is the least of some ridge penalties: `l1·‖z‖ = min ‖z‖²/(2t) + l1²·t/2` over t ≥ 0. For one
t the problem is one that `ActiveSet` solves, and its least value φ is convex in t. So Newton's
method finds the t of all groups together. Unlike descent by groups, it is not slowed by columns
that are collinear, as the levels of two categorical columns always are.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.quadratic import ActiveSet, factor_solve
from degas_zmq.glm.objective.penalty import TINY, Bounds, Penalty
from degas_zmq.glm.vectors import Indices, inner

MOST_STEPS = 60  # of Newton's method in t; it ends a solve that never meets ACCURACY
CLEARLY_NEARER = 0.9  # of the pulls' error: a step that leaves φ level must leave less than this
LEAST_HALVINGS = 12  # of a step in t; more follow while rounding cannot hide what they should gain
MOST_HALVINGS = 80
ACCURACY = 1e-10  # of a group's pull, as a share of its l1
ROUNDING = 1e-14  # of the terms of φ, or of a pull
DAMPING = 1e-10  # of φ's curvature, for groups that are copies of each other


class NormTrial(Struct, frozen=True):
    """The answer for one t."""

    t: Vector  # by group
    z: Vector
    product: Vector  # Hz
    pull: Vector  # s − Hz, in the members of groups
    value: float  # φ
    blur: float  # the rounding error of φ
    active: Indices  # the coordinates that no kink or bound holds
    factor: Vector  # of their matrix, with the ridge


class GroupQuadratic:
    """Stands in for a `ActiveSet` where there are groups. Each answer starts the next solve.

    `members` are the coordinates in groups of two or more, `group` numbers the group of each, and
    `leaders` has one coordinate for each such group.
    """

    def __init__(self, H: Vector, penalty: Penalty, z: Vector) -> None:
        assert penalty.groups is not None
        self.H = H
        self.penalty = replace(penalty, groups=None)
        self.z = z.copy()
        self.shared = np.bincount(penalty.groups)[penalty.groups] > 1
        self.members = np.flatnonzero(self.shared)
        _, firsts, self.group = np.unique(
            penalty.groups[self.members], return_index=True, return_inverse=True
        )
        self.leaders = self.members[firsts]

    def step(self, start: Vector, pull: Vector, l1: Vector) -> tuple[Vector, Vector]:
        """As `ActiveSet.step`."""
        origin = np.einsum("ij,j", self.H, start)
        z, product = self.minimise(origin + pull, l1)
        return z, product - origin

    def minimise(self, s: Vector, l1: Vector) -> tuple[Vector, Vector]:
        """Return `z = argmin ½ zᵀHz − sᵀz + Σ l1_G·‖z_G‖` and Hz, both of shape (k,)."""
        weights = l1[self.leaders]
        enough = ACCURACY * weights + ROUNDING * self._norms(s[self.members])
        at = self._trial(self._norms(self.z[self.members]) / weights, s, l1)
        for _ in range(MOST_STEPS):
            excess = self._norms(at.pull) - weights
            if (np.where(at.t > 0, np.abs(excess), excess) <= enough).all():
                break
            if (better := self._improved(at, s, l1)) is None:
                break
            at = better
            self.z = at.z
        self.z = at.z
        return at.z.copy(), at.product

    def _norms(self, values: Vector) -> Vector:
        """Return each group's norm, from `values` that have an entry for each of `members`."""
        return np.sqrt(np.bincount(self.group, values**2, len(self.leaders)))

    def _trial(self, t: Vector, s: Vector, l1: Vector) -> NormTrial:
        """Solve the problem with a ridge of `1 / t` on each group. A t of 0 holds it at zero."""
        members = self.members
        spans = np.full(len(s), np.inf)
        spans[members] = t[self.group]
        kept = np.flatnonzero(spans > TINY)
        z = np.zeros(len(s))
        active = kept
        factor = np.empty((0, 0))
        linear = l1 * ~self.shared
        if kept.size:
            ridged = self.H.take(kept, 0).take(kept, 1)
            ridged[np.diag_indices(len(kept))] += 1 / spans[kept]
            quadratic = ActiveSet(ridged, replace(self.penalty, l1=linear)[kept], self.z[kept])
            z[kept], _ = quadratic.minimise(s[kept], linear[kept])
            active = kept[quadratic.active[: quadratic.count]]
            factor = quadratic.factor
        product = np.einsum("ij,j", self.H, z)
        ridge = z / np.maximum(spans, TINY)
        pull = np.where(spans > TINY, ridge, s - product)[members]
        gain = inner(s, z)
        cost = inner(product + ridge, z) / 2 + inner(linear, np.abs(z))
        cost += inner(l1[self.leaders] ** 2, t) / 2
        return NormTrial(t, z, product, pull, cost - gain, ROUNDING * (cost + gain), active, factor)

    def _improved(self, at: NormTrial, s: Vector, l1: Vector) -> NormTrial | None:
        """Return a better trial after a Newton step in t ≥ 0, or None if there is none.

        A pull falls as `1 / (1 + h·t)`, so Newton's method does best on its inverse. Where that
        bold step does not lower φ, the plain one is halved until it does. That can take long: a
        group that nearly copies an active column has next to no curvature, until that column is 0.
        """
        weights = l1[self.leaders]
        norms = self._norms(at.pull)
        moving = np.flatnonzero((at.t > 0) | (norms > weights))
        curvature = self._curvature(at, moving)
        weights = weights[moving]
        norms = norms[moving]
        start = at.t[moving]
        cone = Bounds(np.zeros(len(moving)), np.full(len(moving), np.inf))
        zeros = np.zeros(len(moving))
        steps = ActiveSet(curvature, Penalty(zeros, zeros, cone), start)
        plain = (norms**2 - weights**2) / 2
        bold = np.minimum(norms**2 * (norms / weights - 1), np.where(plain < 0, plain, np.inf))
        for pull, tries in (bold, 1), (plain, MOST_HALVINGS):
            end, _ = steps.step(start, pull, zeros)
            promised = inner(plain, end - start)
            for halvings, share in enumerate(0.5 ** np.arange(tries)):
                if halvings >= LEAST_HALVINGS and share * promised <= at.blur:
                    break
                t = at.t.copy()
                t[moving] = (1 - share) * start + share * end
                trial = self._trial(t, s, l1)
                is_level = trial.value <= at.value + at.blur
                if trial.value < at.value - at.blur or (is_level and self._nearer(trial, at, l1)):
                    return trial
        return None

    def _nearer(self, trial: NormTrial, at: NormTrial, l1: Vector) -> bool:
        """Say whether the pulls of `trial` are clearly nearer to their l1 than those of `at`."""
        errors = []
        for point in trial, at:
            excess = self._norms(point.pull) / l1[self.leaders] - 1
            errors.append(np.where(point.t > 0, np.abs(excess), excess).max())
        return bool(errors[0] < CLEARLY_NEARER * errors[1])

    def _curvature(self, at: NormTrial, moving: Indices) -> Vector:
        """Return φ's Hessian in the groups `moving`: `Rᵀ(H − H·K⁻¹·H)R`, with their pulls in R.

        K is the ridged matrix of the active coordinates. For a group among those, `(I − K⁻¹H)R` is
        `K⁻¹R / t`, in which nothing cancels.
        """
        pulls = np.zeros((len(self.leaders), len(self.H)))
        pulls[self.group, self.members] = at.pull
        pulls = pulls[moving]
        products = pulls @ self.H
        moves = np.zeros_like(pulls)
        for move, pull, product, t in zip(moves, pulls, products, at.t[moving], strict=True):
            if t > TINY:
                move[at.active] = factor_solve(at.factor, pull[at.active]) / t
            else:
                move += pull
                move[at.active] -= factor_solve(at.factor, product[at.active])
        curvature = products @ moves.T
        curvature = (curvature + curvature.T) / 2
        least = (
            DAMPING * np.einsum("gj,gj->g", pulls, products) / (1 + at.t[moving] * self.H.trace())
        )
        diagonal = np.maximum(curvature.diagonal() * (1 + DAMPING), np.maximum(least, TINY))
        curvature[np.diag_indices(len(moving))] = diagonal
        return curvature


def small_solver(H: Vector, penalty: Penalty, z: Vector) -> ActiveSet | GroupQuadratic:
    """Return the solver that suits the penalty, starting at z. H must include the L2 term."""
    if penalty.groups is None:
        return ActiveSet(H, penalty, z)
    return GroupQuadratic(H, penalty, z)
