"""Labels as users type them and files spell them.

A label keeps the type that its file gave it. What the user typed is converted to that type.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.tables import spelling, synonyms
from degas_zmq.errors import InputError


def matches(labels: NDArray[Any], name: str, decimal: str | None = None) -> NDArray[np.bool_]:
    """Where a label is the one that the user typed: 1 is 1.0, and true is True and 1.

    Text that is there as typed means itself alone, so that 01 and 1 can be told apart.
    `decimal` is the mark of the labels' file.
    """
    truth = spelling.TRUTH.get(name.lower())
    if labels.dtype.kind not in "USO":
        try:
            value = int(name) if name.lstrip("+-").isdecimal() else float(name)
            return np.asarray(labels == (value if labels.dtype.kind in "iu" else float(value)))
        except (ValueError, OverflowError):
            return np.zeros(len(labels), np.bool_) if truth is None else labels == truth
    as_typed = np.asarray(labels == name)
    if truth is None and (as_typed.any() or synonyms.number(name, None) is None):
        return as_typed
    distinct = sorted(set(labels.tolist()))
    alike = [label for label in distinct if label.lower() == name.lower()]
    if not alike:
        meant = synonyms.label_meaning(name, None)
        alike = [label for label in distinct if synonyms.label_meaning(label, decimal) == meant]
        if len({label.lower() for label in alike}) > 1:
            return as_typed  # it could be either
    return np.isin(labels, alike)


def spelled(label: object) -> str:
    """A label as files have it: 1 rather than 1.0, and true rather than True."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).lower() if isinstance(label, bool) else str(label)


def named_numbers(items: list[str], flag: str, *, finite: bool = True) -> dict[str, float]:
    """`NAME=X` for each item, where X is 0 or more. A name may hold `=` itself."""
    numbers = {}
    for item in items:
        name, number = name_and_number(item)
        if not (name and number >= 0 and (number < np.inf or not finite)):
            raise InputError(f"{flag} has {item!r}; give NAME=X, with a number X of 0 or more")
        numbers[name] = number
    return numbers


def name_and_number(item: str) -> tuple[str, float]:
    """The sides of `NAME=X`. Without a name the first is empty; without a number, X is NaN."""
    name, _, text = item.rpartition("=")
    try:
        return name.strip(), float(text)
    except ValueError:
        return name.strip(), np.nan
