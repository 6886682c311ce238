"""Finding the column that a user means, and showing a file's own text in a one-line message."""

from collections.abc import Collection, Sequence
from itertools import islice

from degas_zmq.errors import InputError


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:39] + "…")


def listing(names: Collection[str], most: int = 12) -> str:
    shown = ", ".join(map(quoted, islice(names, most)))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def position(word: str, width: int, base: int = 0) -> int | None:
    """The column that the number `word` means, if any. Negative numbers count from the end."""
    if len(word) > 18 or not word.removeprefix("-").isdecimal():
        return None
    index = int(word) + (width if word.startswith("-") else -base)
    return index if 0 <= index < width else None


def find(word: str, names: Sequence[str], uncounted: Collection[str] = ()) -> int | None:
    """The column called `word`, else the only one so called in other case, else by position.

    The columns `uncounted` have no position.
    """
    if word in names:
        return names.index(word)
    alike = [k for k, name in enumerate(names) if name.casefold() == word.strip().casefold()]
    if len(alike) == 1:
        return alike[0]
    places = [k for k, name in enumerate(names) if name not in uncounted]
    place = position(word, len(places))
    return None if place is None else places[place]


def require(
    word: str, names: Sequence[str], flag: str, file: str, uncounted: Collection[str] = ()
) -> int:
    index = find(word, names, uncounted)
    if index is None:
        from difflib import get_close_matches

        close = get_close_matches(word, names, 1)
        remedy = f"did you mean {quoted(close[0])}?" if close else f"choose from {listing(names)}"
        raise InputError(f"{file} has no column {quoted(word)} for {flag}; {remedy}")
    return index
