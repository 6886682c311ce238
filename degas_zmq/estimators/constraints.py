"""The parameters `feature_groups`, `lower` and `upper`, for the estimators that have them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from degas_zmq.data.names import listing
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import LinearModel
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.vectors import Indices


@dataclass(eq=False, repr=False, kw_only=True)
class ConstrainedModel(LinearModel):
    feature_groups: ArrayLike | str | None = None
    lower: ArrayLike | Mapping[str, float] | None = None
    upper: ArrayLike | Mapping[str, float] | None = None

    def _solve(
        self, X: Any, targets: Any, weights: Vector, plan: Plan, offsets: Vector | None = None
    ) -> Fits:
        names, owners = self._names_and_columns()
        plan = replace(
            plan,
            groups=_groups(self.feature_groups, owners, X.shape[1]),
            lower=_bounds(self.lower, "lower", -np.inf, names, owners, X.shape[1]),
            upper=_bounds(self.upper, "upper", np.inf, names, owners, X.shape[1]),
            names=names or None,
        )
        return super()._solve(X, targets, weights, plan, offsets)

    def _names_and_columns(self) -> tuple[list[str], list[str]]:
        """Each feature's name, and that of the column it comes from; or none."""
        names = self._feature_names()
        return names, [c.name for c in self._coded_columns() for _ in range(c.width)] or names


def _groups(given: Any, owners: list[str], width: int) -> Indices | None:
    if given is None:
        return None
    if isinstance(given, str):
        if given != "columns":
            raise InputError(f"feature_groups is {given!r}; give 'columns', or a label per feature")
        given = owners or range(width)
    labels = np.asarray(given, object)
    if labels.shape != (width,):
        raise InputError(
            f"feature_groups has shape {labels.shape}; give ({width},), a label for each feature"
        )
    if any(label is None or label != label for label in labels.tolist()):
        raise InputError("feature_groups has a missing label; give one for each feature")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])


def _bounds(
    given: Any, name: str, usual: float, names: list[str], owners: list[str], width: int
) -> Vector | None:
    """One number, one for each feature, or a dict by the name of a feature or of its column."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        if unknown := [repr(key) for key in given.keys() - {*names, *owners}]:
            remedy = f"choose from {listing(dict.fromkeys(owners))}" if names else "give a frame"
            raise InputError(f"{name} names {min(unknown)}, which is no column of X; {remedy}")
        pairs = zip(names, owners, strict=True)
        given = [given.get(feature, given.get(owner, usual)) for feature, owner in pairs] or usual
    try:
        bounds = np.broadcast_to(np.asarray(given, np.float64), width)
    except (TypeError, ValueError):
        bounds = np.full(width, np.nan)
    if np.isnan(bounds).any() or np.shape(given) not in ((), (width,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {width:,} features; "
            f"give {usual:g} for no bound"
        )
    return bounds
