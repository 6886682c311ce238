"""Which spellings are one level or label, as 1 and 1.0 or True and TRUE are.

Each spelling has a meaning, which depends on it and on its file's decimal mark alone. So a row is
read the same way whatever other rows its file has.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal

from degas_zmq.data.names import quoted
from degas_zmq.data.tables import spelling

_NUMBER = {mark: re.compile(spelling.number(mark)) for mark in ("point", "comma")}
# Python's times end at microseconds, so finer ones stay text.
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?(Z|[-+][\d:]+)?)?")
_SHOWN = 3  # pairs in a note

Meaning = Callable[[str, str | None], Hashable]


def number(text: str, decimal: str | None) -> Hashable | None:
    """The exact value of `text` in a file with this decimal mark, or None if it is no number."""
    mark = next((m for m in (decimal or "point", "point") if _NUMBER[m].match(text)), None)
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
    if _TIME.fullmatch(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    return text.casefold()


def label_meaning(text: str, decimal: str | None) -> Hashable:
    """As for a level, and true is 1: formats without booleans save it so."""
    return spelling.TRUTH.get(text.lower(), level_meaning(text, decimal))


def places(
    written: Sequence[str],
    decimal: str | None,
    known: Sequence[str],
    known_decimal: str | None,
    meaning: Meaning = level_meaning,
) -> list[int]:
    """Where each of `written` is in `known`: itself, else the only one of its meaning, else -1."""
    exact = {text: k for k, text in enumerate(known)}
    if all(text in exact for text in written):
        return [exact[text] for text in written]
    alike: dict[Hashable, int] = {}
    for k, text in enumerate(known):
        key = meaning(text, known_decimal)
        alike[key] = -1 if key in alike else k
    return [exact[t] if t in exact else alike.get(meaning(t, decimal), -1) for t in written]


def respelled(written: Sequence[str], known: Sequence[str], found: Sequence[int]) -> str:
    """For a note: those of `written` that `places` found under another spelling, if any."""
    pairs = [
        f"{quoted(text)} as {quoted(known[k])}"
        for text, k in zip(written, found, strict=True)
        if k >= 0 and text != known[k]
    ]
    more = f" and {len(pairs) - _SHOWN:,} more" if len(pairs) > _SHOWN else ""
    return ", ".join(pairs[:_SHOWN]) + more
