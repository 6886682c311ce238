"""Checking what the user gave an estimator, and warning at the user's own line.

A check returns the value in the type that the solver takes, or raises an `InputError` that names
the parameter and the remedy. It never changes what it was given.
"""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_array

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError


def number(value: Any, name: str, most: float = np.inf) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= most and float(value) < np.inf):
        bounds = "of 0 or more" if most == np.inf else f"from 0 to {most:g}"
        raise InputError(f"{name} is {value!r}; give a number {bounds}")
    return float(value)


def numbers(values: Any, name: str, most: float = np.inf) -> Vector:
    """One number or several."""
    items: Sequence[Any] = np.ravel(np.asarray(values, object)).tolist()
    if not items:
        raise InputError(f"{name} is empty; give at least one number")
    return np.array([number(item, name, most) for item in items])


def count(value: Any, name: str, least: int) -> int:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")
    return int(value)


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True or False")
    return bool(value)


def non_negative(values: Any, length: int, name: str, each: str, *, finite: bool = True) -> Vector:
    """A number for each of `length` things, or one for them all."""
    if isinstance(values, Mapping):
        raise InputError(f"{name} is a dict; give a list with one number for each {each}, in order")
    values = np.full(length, values) if isinstance(values, Real) else values
    vector: Vector = check_array(
        values, ensure_2d=False, dtype=np.float64, ensure_all_finite=finite, input_name=name
    )
    if vector.shape != (length,):
        raise InputError(f"{name} has shape {vector.shape}; give ({length},), one for each {each}")
    if np.isnan(vector).any():
        raise InputError(f"{name} has NaN; give 0 or more for each {each}")
    if (vector < 0).any():
        raise InputError(f"{name} has negative values; give 0 or more for each {each}")
    return vector


def sample_weights(given: Any, length: int) -> Vector:
    """A weight for each of `length` samples. None gives ones."""
    weights = np.ones(length)
    if given is not None:
        weights = non_negative(given, length, "sample_weight", "sample")
    if not weights.any():
        raise InputError("sample_weight is zero for every sample; give some a non-zero weight")
    return weights


def per_sample(values: Any, length: int, name: str) -> Vector:
    """A finite number for each sample, or one for them all."""
    values = np.full(length, values) if np.isscalar(values) else values
    vector: Vector = check_array(
        values, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name=name
    )
    if vector.shape not in ((length,), (length, 1)):
        raise InputError(f"{name} has shape {vector.shape}; give ({length},), one for each sample")
    vector = vector.ravel()
    if not (finite := np.isfinite(vector)).all():
        cause = ", as from an exposure that is not positive" if name == "offset" else ""
        row = finite.argmin()
        raise InputError(f"{name}[{row}] is {vector[row]}{cause}; correct it, or remove the sample")
    return vector


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the nearest line outside this package, which is the one that a filter can name."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("degas_zmq."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
