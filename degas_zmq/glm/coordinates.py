"""Between the user's coefficients and penalties, and the solver's.

The solver's coordinates are centred and scaled, and 0 is always within their bounds. Where the
user's bounds exclude 0, a coefficient is measured from the nearer bound, its *anchor*. The anchors'
share of the predictions is then an offset, and their share of the penalty a constant.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.samples import Coefficients
from degas_zmq.glm.objective.features import Features
from degas_zmq.glm.objective.penalty import Box, Penalty
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.vectors import Indices, inner


class Restraints:
    """A plan's factors, groups and bounds, checked. Vectors have a value for each coordinate."""

    def __init__(self, plan: Plan, features: int, outputs: int) -> None:
        self.plan = plan
        self.outputs = outputs
        factors = np.ones(features) if plan.factors is None else plan.factors
        self.included = self._spread(np.isfinite(factors), True)
        self.factors = np.where(self.included, self._spread(factors, 0.0), 1.0)
        self.box = self._box(features)
        self.groups = None if plan.groups is None else self._groups(plan.groups)
        self.l1_factors = self.factors
        if self.groups is not None:
            self.l1_factors = self.factors * np.sqrt(np.bincount(self.groups))[self.groups]

    def _spread(self, values: np.ndarray, intercept: float) -> np.ndarray:
        return np.append(values, intercept).repeat(self.outputs)

    def _name(self, coordinates: np.ndarray) -> str:
        """Of the first that is marked."""
        return self.plan.name_of(int(coordinates.argmax()) // self.outputs)

    def _box(self, features: int) -> Box | None:
        """In the data's units."""
        plan, unbounded = self.plan, np.full(features, np.inf)
        if plan.lower is None and plan.upper is None and not plan.nonnegative:
            return None
        lower = -unbounded if plan.lower is None else plan.lower
        lower = self._spread(np.maximum(lower, 0.0) if plan.nonnegative else lower, -np.inf)
        upper = self._spread(unbounded if plan.upper is None else plan.upper, np.inf)
        if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise InputError(
                f"the bounds of {self._name(crossed)} allow no value: the lower is "
                f"{lower[crossed][0]:g} and the upper {upper[crossed][0]:g}; correct one"
            )
        if (torn := ~self.included & ((lower > 0) | (upper < 0))).any():
            raise InputError(
                f"{self._name(torn)} has a penalty factor of inf, and bounds that exclude 0; "
                "remove one or the other"
            )
        return Box(lower, upper)

    def _groups(self, labels: Indices) -> Indices | None:
        """A group has its features' coordinates of all outputs. None if none has two."""
        groups = self._spread(labels, 0)
        places = np.arange(len(groups))
        alone = ~self.included | (places >= len(groups) - self.outputs)
        _, firsts, groups = np.unique(
            np.where(alone, -1 - places, groups), return_index=True, return_inverse=True
        )
        if (unlike := self.factors != self.factors[firsts][groups]).any():
            raise InputError(
                f"the penalty factor of {self._name(unlike)} differs from that of others in its "
                "group; give a group one factor"
            )
        shared = (np.bincount(groups)[groups] > 1) & (self.factors > 0)
        bounds = self.box or Box.open(len(groups))
        if (both := shared & (np.isfinite(bounds.lower) | np.isfinite(bounds.upper))).any():
            raise InputError(
                f"{self._name(both)} is in a group and has a bound, which cannot be combined; "
                "bound only coefficients that are groups by themselves"
            )
        if not shared.any():
            return None
        return np.unique(np.where(shared, groups, -1 - places), return_inverse=True)[1]


class Coordinates:
    """Those of one fold, whose `features` have their own centres and scales."""

    def __init__(self, restraints: Restraints, features: Features, penalty_scale: float) -> None:
        self.restraints = restraints
        self.features = features
        self.penalty_scale = penalty_scale
        self.box: Box | None = None
        self.anchor: Vector | None = None
        if (box := restraints.box) is not None:
            lower, upper = (
                bound * features.unit / features.scaling.scale for bound in (box.lower, box.upper)
            )
            anchor = np.clip(0.0, lower, upper)
            self.box = Box(lower - anchor, upper - anchor)
            self.anchor = anchor if anchor.any() else None

    @property
    def anchor_of_features(self) -> Coefficients | None:
        """It is the same in every output."""
        anchor = self.anchor
        return None if anchor is None else Coefficients.of(anchor[:: self.features.outputs])

    def penalty(self, l1: float, l2: float) -> Penalty:
        restraints, scale = self.restraints, self.penalty_scale
        linear, squared = l1 * scale * restraints.l1_factors, l2 * scale * restraints.factors
        if self.anchor is not None:
            linear += squared * np.abs(self.anchor)
        return Penalty(linear, squared, self.box, restraints.groups if l1 else None)

    def constant(self, l1: float, l2: float) -> float:
        """What the user's objective has beyond the solver's."""
        if self.anchor is None:
            return 0.0
        sizes = np.abs(self.anchor)
        return self.penalty_scale * inner(self.restraints.factors * sizes, l1 + l2 * sizes / 2)

    def to_user(self, w: Vector) -> tuple[Indices, Vector]:
        """The non-zero coefficients in the data's own units, and the intercepts, with indices."""
        features, outputs = self.features, self.features.outputs
        first = len(w) - outputs
        whole = w if self.anchor is None else w + self.anchor
        if outputs > 1:
            whole = self._level(whole)
        support = np.flatnonzero(whole[:first] != 0)
        stored = whole[support] * features.scaling.scale[support]
        shifts = np.bincount(support % outputs, stored * features.scaling.centre[support], outputs)
        intercepts = w[first:] - shifts
        if outputs > 1:
            intercepts -= intercepts.mean()
        values = np.concatenate([self._bounded(stored / features.unit, w, support), intercepts])
        indices = np.concatenate([support, np.arange(first, len(w))])
        return indices[values != 0], values[values != 0]

    def from_user(self, model: Vector) -> Vector:
        """The nearest point within the bounds."""
        features, scaling, outputs = self.features, self.features.scaling, self.features.outputs
        if (box := self.restraints.box) is not None:
            model = model.clip(box.lower, box.upper)
        anchor = 0.0 if self.anchor is None else self.anchor
        whole = np.where(features.usable, model * features.unit / scaling.scale, anchor)
        if features.intercept:
            shifts = (whole * scaling.scale * scaling.centre)[:-outputs].reshape(-1, outputs)
            whole[-outputs:] = model[-outputs:] + shifts.sum(axis=0)
        return whole - anchor

    def _bounded(self, values: Vector, w: Vector, support: Indices) -> Vector:
        """A coefficient at a bound is that very number, whatever the change of units rounded."""
        own, given = self.box, self.restraints.box
        if own is None or given is None:
            return values
        lower, upper, w = given.lower[support], given.upper[support], w[support]
        values = np.where(w <= own.lower[support], lower, values.clip(lower, upper))
        return np.where(w >= own.upper[support], upper, values)

    def _level(self, w: Vector) -> Vector:
        """A number added to all outputs changes no loss. Where it costs nothing, they sum to 0."""
        restraints, plan = self.restraints, self.restraints.plan
        loose = (restraints.factors == 0) | (not any(plan.l1) and not any(plan.l2))
        if restraints.box is not None:
            loose &= np.isinf(restraints.box.lower) & np.isinf(restraints.box.upper)
        means = w.reshape(-1, restraints.outputs).mean(axis=1).repeat(restraints.outputs)
        return np.asarray(w - loose * means)
