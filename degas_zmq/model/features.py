"""Resolves the options that have a value for each feature: factors, groups, bounds and a start.

A *column* is one of the table as the user gave it, and a *feature* has a coefficient. They differ
for a text column, which has a feature for each level. An option may be given as

    a mapping or `Named`   by the name of a feature or of its column; a feature's own name wins
    a number or a list     for all features, or in their order
    a function             of the `FeatureNames`, as for a file, whose length it must know
"""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.names import listing
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.vectors import Indices
from degas_zmq.model.spec import Start


class Named(Struct, frozen=True):
    """Numbers by name as typed for the command, where `x3` names a feature of a matrix."""

    numbers: dict[str, float]
    rest: float  # for all other features


class FeatureNames:
    """`names` is None if the data has none. Warnings for the user are added to `cautions`."""

    def __init__(self, schema: Schema, names: list[str] | None, cautions: list[str]) -> None:
        self.schema = schema
        self.width = schema.width
        self.names = names
        self.cautions = cautions

    @cached_property
    def spelled(self) -> list[str]:
        """The name of each feature, or else its number in the source, as in `x3`."""
        return self.names or numbered_names(self.schema.index_base or 0, self.width).tolist()

    @cached_property
    def owners(self) -> list[str]:
        """The name of each feature's column."""
        columns = self.schema.columns or []
        return [column.name for column in columns for _ in range(column.width)] or self.spelled

    def by_name(self, given: Mapping[Any, Any] | Named, flag: str, usual: float) -> list[Any]:
        """Return for each feature its own entry, or else its column's, or else `usual`."""
        noun = "feature" if isinstance(given, Named) else "column of X"
        if isinstance(given, Named):
            usual = given.rest
            given = given.numbers
        elif given and not self.names:
            raise InputError(
                f"{flag} names {min(map(repr, given))}, which is no column of X, as X has no "
                "column names; give a data frame, or a list with one number for each feature"
            )
        if unknown := given.keys() - {*self.spelled, *self.owners}:
            raise InputError(
                f"{flag} names {min(map(repr, unknown))}, which is no {noun}; "
                f"choose from {listing(dict.fromkeys(self.owners))}"
            )
        pairs = zip(self.spelled, self.owners, strict=True)
        return [given.get(feature, given.get(owner, usual)) for feature, owner in pairs]

    def check_order(self, given: Any, flag: str, names: list[str] | None = None) -> None:
        """Warn of a pandas Series, which looks as if it were matched by name, and is not."""
        labels = list(given.keys()) if hasattr(given, "keys") else []
        names = names or self.names or []
        if labels and labels != names and not set(labels).isdisjoint(names):
            option = flag.removeprefix("--").replace("-", "_")
            self.cautions.append(
                f"the order of the index of {option} differs from that of X's columns, and its "
                f"values are taken by position; give {option}.to_dict() to match by name"
            )


def penalty_factors(given: Any, features: FeatureNames) -> Vector:
    """Resolve the factors. A list may also have one for each column of a table."""
    flag = "--penalty-factors"
    if callable(given):
        given = given(features)
    if isinstance(given, Mapping | Named):
        given = features.by_name(given, flag, 1.0)
    columns = features.schema.columns or []
    if columns and np.shape(given) == (len(columns),):
        features.check_order(given, flag, [column.name for column in columns])
        given = np.repeat(np.asarray(given), [column.width for column in columns])
    features.check_order(given, flag)
    factors = _numbers(given, features.width)
    if factors is None:
        raise InputError(
            f"{flag} has shape {np.shape(given)}; give ({features.width},), one for each feature"
        )
    if not (factors >= 0).all():
        fault = "NaN" if np.isnan(factors).any() else "negative values"
        raise InputError(f"{flag} has {fault}; give 0 or more for each feature")
    return factors


def bounds(given: Any, flag: str, usual: float, features: FeatureNames) -> Vector:
    """Resolve the lower or the upper bounds. `usual` is the bound that is none."""
    if isinstance(given, Mapping | Named):
        given = features.by_name(given, flag, usual)
    features.check_order(given, flag)
    values = _numbers(given, features.width)
    if values is None or np.isnan(values).any():
        raise InputError(
            f"{flag} must be one number, or one for each of the {features.width:,} features; "
            f"give {usual:g} for no bound"
        )
    return values


def feature_groups(given: Any, features: FeatureNames) -> Indices:
    """Number each feature's group from 0. The word "columns" makes a group of each column.

    Features that a mapping does not name are groups by themselves.
    """
    flag, width = "--feature-groups", features.width
    if callable(given):
        return np.asarray(given(features))
    if isinstance(given, str):
        if given != "columns":
            raise InputError(f"{flag} is {given!r}; give 'columns', or a label per feature")
        widths = [column.width for column in features.schema.columns or []] or [1] * width
        return np.arange(len(widths)).repeat(widths)
    if isinstance(given, Mapping):
        named = features.by_name(given, flag, np.inf)
        given = [object() if label == np.inf else label for label in named]
    features.check_order(given, flag)
    labels = np.asarray(given, object)
    if labels.shape != (width,):
        raise InputError(
            f"{flag} has shape {labels.shape}; give ({width},), a label for each feature"
        )
    if any(label is None or label != label for label in labels.tolist()):
        raise InputError(f"{flag} has a missing label; give one for each feature")
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])


def warm_start(start: Start, features: FeatureNames) -> tuple[Vector | None, int]:
    """Return a row for each model, with the intercept last, and how many features were matched.

    The rows are None if no feature was.
    """
    if start.names is None:
        is_alike = start.coef.shape[1] == features.width
        here = there = np.arange(features.width if is_alike else 0)
    else:
        earlier = {name: k for k, name in reversed(list(enumerate(start.names)))}
        places = np.array([earlier.pop(name, -1) for name in features.spelled], np.int64)
        here = np.flatnonzero(places >= 0)
        there = places[here]
    rows = np.zeros((len(start.coef), features.width + 1))
    rows[:, here] = start.coef[:, there]
    rows[:, -1] = start.intercept
    return (rows if len(here) else None), len(here)


def _numbers(given: Any, width: int) -> Vector | None:
    """Return a number for each feature, or None if `given` is neither that nor one for all."""
    try:
        values = np.array(np.full(width, given) if isinstance(given, Real) else given, np.float64)
    except (TypeError, ValueError):
        return None
    return np.full(width, values) if values.shape in ((), (width,)) else None


def numbered_names(first: int, count: int) -> NDArray[np.str_]:
    """x1, x2, ...; built digit by digit, since formatting a million names takes a while."""
    numbers = np.arange(first, first + count, dtype=np.uint32)
    longest = len(str(first + count - 1))
    codes = np.zeros((count, 1 + longest), np.uint32)
    codes[:, 0] = ord("x")
    for length in range(1, longest + 1):
        least = 10 ** (length - 1) if length > 1 else 0  # of the numbers with this many digits
        rows = slice(max(least - first, 0), 10**length - first)
        for place in range(length):
            codes[rows, length - place] = ord("0") + numbers[rows] // 10**place % 10
    return codes.view(f"U{1 + longest}").ravel()
