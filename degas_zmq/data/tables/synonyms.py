"""Which spellings are one level or label, as 1 and 1.0 or True and TRUE are.

Each spelling has a meaning, which depends on it and on its file's decimal mark alone. So a row is
read the same way whatever other rows its file has.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import cached_property

from degas_zmq.data.tables import spelling

# Python's times end at microseconds, so finer ones stay text.
_TIME = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?(Z|[-+][\d:]+)?)?"
_TIME_OF_DAY = r"\d\d:\d\d:\d\d\.\d+"

Meaning = Callable[[str, str | None], Hashable]


def number(text: str, decimal: str | None) -> Hashable | None:
    """The exact value of `text` in a file with this decimal mark, or None if it is no number."""
    marks = decimal or "point", "point"
    mark = next((mark for mark in marks if re.match(spelling.number(mark), text)), None)
    if mark is None:
        return None
    group = "," if mark == "point" else "."
    plain = re.sub(f"[{group}{spelling.SPACES}]", "", text).replace("−", "-").replace(",", ".")
    try:
        value = Decimal(plain)
    except ArithmeticError:  # an exponent of dozens of digits
        return None
    if plain.lstrip("+-").isdecimal():
        return value
    nearest, digits = float(value), len(value.as_tuple().digits)
    if Decimal(f"{nearest:.{digits - 1}e}") != value:
        return value  # no float prints like this, so every digit is meant
    if abs(nearest) >= spelling.EXACT_INTEGERS:
        return ("rounded", nearest)  # it may once have been any of many identifiers
    return Decimal(repr(nearest))


def level_meaning(text: str, decimal: str | None) -> Hashable:
    """A number, a point in time, or else the text without its case."""
    if (value := number(text, decimal)) is not None:
        return value
    if re.fullmatch(_TIME, text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    if re.fullmatch(_TIME_OF_DAY, text):
        return text.rstrip("0").removesuffix(".")
    return text.casefold()


def label_meaning(text: str, decimal: str | None) -> Hashable:
    """As for a level, and true is 1: formats without booleans save it so."""
    return spelling.TRUTH.get(text.lower(), level_meaning(text, decimal))


class Known:
    """The levels or labels of training, among which other spellings are looked up."""

    def __init__(
        self, known: Sequence[str], decimal: str | None, meaning: Meaning = level_meaning
    ) -> None:
        self._known = known
        self._decimal = decimal
        self._meaning = meaning

    def alike(self, text: str, decimal: str | None) -> int:
        """The place of the only one that means what `text` does, else -1."""
        return self._by_meaning.get(self._meaning(text, decimal), -1)

    @cached_property
    def _by_meaning(self) -> dict[Hashable, int]:
        found: dict[Hashable, int] = {}
        for k, text in enumerate(self._known):
            key = self._meaning(text, self._decimal)
            found[key] = -1 if key in found else k
        return found


def places(
    written: Sequence[str],
    decimal: str | None,
    known: Sequence[str],
    known_decimal: str | None,
    meaning: Meaning = level_meaning,
) -> list[int]:
    """Where each of `written` is in `known`: itself, else the only one of its meaning, else -1."""
    exact = {text: k for k, text in enumerate(known)}
    others = Known(known, known_decimal, meaning)
    return [exact[text] if text in exact else others.alike(text, decimal) for text in written]
