"""Converts between the user's coefficients and penalties and the solver's.

The solver's coordinates are centred and scaled, and 0 is always within their bounds. Where the
user's bounds exclude 0, a coefficient is measured from the nearer bound, its *anchor*. The anchors'
share of the predictions is then an offset, and their share of the penalty a constant.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.samples import Coefficients
from degas_zmq.glm.objective.features import Features
from degas_zmq.glm.objective.penalty import Bounds, Penalty
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.vectors import Indices, inner


class Constraints:
    """A plan's penalty factors, groups and bounds, checked against each other.

    Vectors have the shape ((features + 1)·outputs,), with the intercepts last.
    """

    def __init__(self, plan: Plan, features: int, outputs: int) -> None:
        self.plan = plan
        self.outputs = outputs
        factors = np.ones(features) if plan.factors is None else plan.factors
        self.included = self._per_coordinate(np.isfinite(factors), True)
        self.factors = np.where(self.included, self._per_coordinate(factors, 0.0), 1.0)
        self.box = self._box(features)
        self.groups = None if plan.groups is None else self._groups(plan.groups)
        self.l1_factors = self.factors
        if self.groups is not None:
            self.l1_factors = self.factors * np.sqrt(np.bincount(self.groups))[self.groups]

    def _per_coordinate(self, values: np.ndarray, intercept: float) -> np.ndarray:
        """Append the intercept's value to the features' `values`, and repeat each per output."""
        return np.append(values, intercept).repeat(self.outputs)

    def _first_name(self, coordinates: np.ndarray) -> str:
        """Return the name of the feature behind the first coordinate that the mask marks."""
        return self.plan.name_of(int(coordinates.argmax()) // self.outputs)

    def _box(self, features: int) -> Bounds | None:
        """Return the bounds in the data's units, or None if the plan has none."""
        plan = self.plan
        unbounded = np.full(features, np.inf)
        if plan.lower is None and plan.upper is None and not plan.nonnegative:
            return None
        lower = -unbounded if plan.lower is None else plan.lower
        lower = self._per_coordinate(np.maximum(lower, 0.0) if plan.nonnegative else lower, -np.inf)
        upper = self._per_coordinate(unbounded if plan.upper is None else plan.upper, np.inf)
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            raise InputError(
                f"the bounds of {self._first_name(crossed)} allow no value: the lower is "
                f"{lower[crossed][0]:g} and the upper {upper[crossed][0]:g}; correct one"
            )
        torn = ~self.included & ((lower > 0) | (upper < 0))
        if torn.any():
            raise InputError(
                f"{self._first_name(torn)} has a penalty factor of inf, and bounds that exclude 0; "
                "remove one or the other"
            )
        return Bounds(lower, upper)

    def _groups(self, labels: Indices) -> Indices | None:
        """Return each coordinate's group number, or None if no penalised group has two members.

        A group has its features' coordinates in all outputs. Intercepts, and features that are left
        out or unpenalised, stand alone: each gets a negative label of its own before the numbering.
        """
        groups = self._per_coordinate(labels, 0)
        places = np.arange(len(groups))
        alone = ~self.included | (places >= len(groups) - self.outputs)
        _, firsts, groups = np.unique(
            np.where(alone, -1 - places, groups), return_index=True, return_inverse=True
        )
        unlike = self.factors != self.factors[firsts][groups]
        if unlike.any():
            raise InputError(
                f"the penalty factor of {self._first_name(unlike)} differs from that of others "
                "in its group; give a group one factor"
            )
        shared = (np.bincount(groups)[groups] > 1) & (self.factors > 0)
        bounds = self.box or Bounds.open(len(groups))
        both = shared & (np.isfinite(bounds.lower) | np.isfinite(bounds.upper))
        if both.any():
            raise InputError(
                f"{self._first_name(both)} is in a group and has a bound, which cannot be "
                "combined; bound only coefficients that are groups by themselves"
            )
        if not shared.any():
            return None
        return np.unique(np.where(shared, groups, -1 - places), return_inverse=True)[1]


class Coordinates:
    """The solver's coordinates in one fold, whose `features` have their own centres and scales.

    For the solver's coefficient w, the user's is `(w + anchor)·scale / unit`.
    """

    def __init__(self, constraints: Constraints, features: Features, penalty_scale: float) -> None:
        self.constraints = constraints
        self.features = features
        self.penalty_scale = penalty_scale
        self.box: Bounds | None = None
        self.anchor: Vector | None = None
        if (box := constraints.box) is not None:
            lower = box.lower * features.unit / features.scaling.scale
            upper = box.upper * features.unit / features.scaling.scale
            anchor = np.clip(0.0, lower, upper)
            self.box = Bounds(lower - anchor, upper - anchor)
            self.anchor = anchor if anchor.any() else None

    @property
    def anchor_of_features(self) -> Coefficients | None:
        """The anchors with one value for each feature, since all outputs share them; or None."""
        anchor = self.anchor
        return None if anchor is None else Coefficients.of(anchor[:: self.features.outputs])

    def penalty(self, l1: float, l2: float) -> Penalty:
        """Return the solver's penalty. An anchor adds `l2·|anchor|` to its coordinate's l1."""
        constraints, scale = self.constraints, self.penalty_scale
        linear = l1 * scale * constraints.l1_factors
        squared = l2 * scale * constraints.factors
        if self.anchor is not None:
            linear += squared * np.abs(self.anchor)
        return Penalty(linear, squared, self.box, constraints.groups if l1 else None)

    def constant(self, l1: float, l2: float) -> float:
        """Return the anchors' own penalty, by which the user's objective exceeds the solver's."""
        if self.anchor is None:
            return 0.0
        sizes = np.abs(self.anchor)
        return self.penalty_scale * inner(self.constraints.factors * sizes, l1 + l2 * sizes / 2)

    def to_user(self, w: Vector) -> tuple[Indices, Vector]:
        """Return the indices and values of w's non-zeros in the data's units, intercepts last."""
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
        """Return the solver's w for the user's dense `model`, clipped to the bounds."""
        features = self.features
        scaling = features.scaling
        outputs = features.outputs
        if (box := self.constraints.box) is not None:
            model = model.clip(box.lower, box.upper)
        anchor = 0.0 if self.anchor is None else self.anchor
        whole = np.where(features.usable, model * features.unit / scaling.scale, anchor)
        if features.intercept:
            shifts = (whole * scaling.scale * scaling.centre)[:-outputs].reshape(-1, outputs)
            whole[-outputs:] = model[-outputs:] + shifts.sum(axis=0)
        return whole - anchor

    def _bounded(self, values: Vector, w: Vector, support: Indices) -> Vector:
        """Return `values`, set exactly to the user's bound wherever w is at the solver's.

        The change of units would otherwise round them off the bound.
        """
        own, given = self.box, self.constraints.box
        if own is None or given is None:
            return values
        lower = given.lower[support]
        upper = given.upper[support]
        w = w[support]
        values = np.where(w <= own.lower[support], lower, values.clip(lower, upper))
        return np.where(w >= own.upper[support], upper, values)

    def _level(self, w: Vector) -> Vector:
        """Shift each feature that has no penalty and no bound so that its outputs sum to 0.

        A number added to all outputs changes no loss, so this picks one among equal optima.
        """
        constraints, plan = self.constraints, self.constraints.plan
        loose = (constraints.factors == 0) | (not any(plan.l1) and not any(plan.l2))
        if constraints.box is not None:
            loose &= np.isinf(constraints.box.lower) & np.isinf(constraints.box.upper)
        means = w.reshape(-1, constraints.outputs).mean(axis=1).repeat(constraints.outputs)
        return np.asarray(w - loose * means)
