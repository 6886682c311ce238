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
from degas_zmq.runs.keywords import in_keywords

# The readers' remedies that name an option which no estimator has.
OWN_REMEDIES = {
    "give --missing drop or --missing fill, or leave the column out with --drop": (
        "remove the row, or for a feature give --missing fill"
    ),
    "X: every weight is 0": "sample_weight is zero for every sample",
    "holds dates or times": "holds datetimes",
    "leave it out with --drop": "drop it",
    "raise --max-levels": "name it in --categorical",
    "if this is the header, give --skip-lines; else ": "",
    "--exposure with a column or a file": "the exposure's column",
    "--offset with a column or a file": "--offset",
}
OWN_MODULES = ("degas_zmq.", "contextlib")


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


def choice(value: Any, name: str, *choices: str) -> str:
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} is {value!r}; give {' or '.join(map(repr, choices))}")
    return value


def sample_weights(given: Any, length: int) -> Vector:
    """Return a weight for each of `length` samples. None gives ones."""
    if given is None:
        return np.ones(length)
    if isinstance(given, Mapping):
        raise InputError("sample_weight is a dict; give a list with one number for each sample")
    given = np.full(length, given) if isinstance(given, Real) else given
    weights: Vector = check_array(
        given, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (length,):
        raise InputError(
            f"sample_weight has shape {weights.shape}; give ({length},), one for each sample"
        )
    if (weights < 0).any():
        raise InputError("sample_weight has negative values; give 0 or more for each sample")
    if not weights.any():
        raise InputError("sample_weight is zero for every sample; give some a non-zero weight")
    return weights


def for_estimators(text: str) -> str:
    """Reword a message that names the command's options."""
    for remedy, own in OWN_REMEDIES.items():
        text = text.replace(remedy, own)
    return in_keywords(text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line outside this package, which is the one that a filter can name."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(OWN_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
