"""The parameters that have a value for each feature: penalty factors, groups and bounds.

A *column* is one of `X` as the user gave it, and a *feature* is an entry of `coef_`. They differ
for a text column, which has a feature for each level. Every result here has a value per feature.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import Struct

from degas_zmq.data.dataset import Column
from degas_zmq.data.names import listing
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.checks import non_negative, warn
from degas_zmq.glm.vectors import Indices


class FeatureNames(Struct, frozen=True):
    width: int  # the number of features
    names: list[str]  # of each feature; empty if `X` has no column names
    columns: list[Column]  # empty unless `X` is a frame with text

    @property
    def owners(self) -> list[str]:
        """The name of each feature's column."""
        return [column.name for column in self.columns for _ in range(column.width)] or self.names

    def unknown(self, given: Mapping[Any, Any]) -> str | None:
        """A key of `given` that names no feature and no column, in quotes."""
        return min(map(repr, given.keys() - {*self.names, *self.owners}), default=None)

    def in_order(self, given: Mapping[Any, Any], usual: float) -> list[Any]:
        """For each feature its own entry, or else its column's, or else `usual`."""
        pairs = zip(self.names, self.owners, strict=True)
        return [given.get(feature, given.get(owner, usual)) for feature, owner in pairs]


def penalty_factors(given: Any, features: FeatureNames) -> Vector | None:
    """A dict is matched by name. Anything else is taken in order, by feature or by column."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        if not features.names:
            raise InputError(
                "penalty_factors is a dict, but X has no column names; "
                "give a data frame, or a list with one number for each feature"
            )
        if unknown := features.unknown(given):
            raise InputError(
                f"penalty_factors names {unknown}, which is no column of X; "
                f"choose from {listing(features.names)}"
            )
        given = features.in_order(given, 1.0)
    columns = features.columns
    is_by_column = bool(columns) and np.shape(given) == (len(columns),)
    length = len(columns) if is_by_column else features.width
    factors = non_negative(given, length, "penalty_factors", "feature", finite=False)
    if not is_by_column:
        _check_order(given, features.names)
        return factors
    _check_order(given, [column.name for column in columns])
    return np.repeat(factors, [column.width for column in columns])


def _check_order(given: Any, names: list[str]) -> None:
    """A Series looks as if it were matched by name, and is not."""
    labels = list(given.keys()) if hasattr(given, "keys") else []
    if not set(labels).isdisjoint(names) and labels != names:
        warn(
            "the order of penalty_factors' index differs from that of X's columns, and the "
            "factors are taken by position; give penalty_factors.to_dict() to match by name",
            UserWarning,
        )


def feature_groups(given: Any, features: FeatureNames) -> Indices | None:
    """Each feature's group, numbered from 0 in the order of appearance."""
    if given is None:
        return None
    width = features.width
    if isinstance(given, str):
        if given != "columns":
            raise InputError(f"feature_groups is {given!r}; give 'columns', or a label per feature")
        given = features.owners or range(width)
    labels = np.asarray(given, object)
    if labels.shape != (width,):
        raise InputError(
            f"feature_groups has shape {labels.shape}; give ({width},), a label for each feature"
        )
    if any(label is None or label != label for label in labels.tolist()):
        raise InputError("feature_groups has a missing label; give one for each feature")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])


def bounds(given: Any, name: str, usual: float, features: FeatureNames) -> Vector | None:
    """One number, one for each feature, or a dict by name. `usual` is the bound that is none."""
    if given is None:
        return None
    width = features.width
    if isinstance(given, Mapping):
        if unknown := features.unknown(given):
            choices = listing(dict.fromkeys(features.owners))
            remedy = f"choose from {choices}" if features.names else "give a frame"
            raise InputError(f"{name} names {unknown}, which is no column of X; {remedy}")
        given = features.in_order(given, usual) or usual
    try:
        values = np.broadcast_to(np.asarray(given, np.float64), width)
    except (TypeError, ValueError):
        values = np.full(width, np.nan)
    if np.isnan(values).any() or np.shape(given) not in ((), (width,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {width:,} features; "
            f"give {usual:g} for no bound"
        )
    return values
