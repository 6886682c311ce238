"""Makes one level of the spellings that parts of different types give to one value.

pandas saves whole numbers as floats in any part where they have a gap, so an id is 10000000000 in
one part and 1e+10 in the next. Data of one type is never respelled.
"""

import re
from collections.abc import Collection, Hashable
from decimal import Decimal

from degas_zmq.data.names import quoted
from degas_zmq.data.tables import spelling, synonyms
from degas_zmq.data.tables.spelling import AMBIGUOUS, STRINGS, UNTYPED
from degas_zmq.errors import InputError

_WHOLE = re.compile(r"0|-?[1-9][0-9]*")
_WHOLE_AS_FLOAT = re.compile(spelling.WHOLE_AS_FLOAT)


def respellings(
    name: str, words: list[str], types: Collection[str], *, single_file: bool
) -> dict[str, str]:
    """Return the level for each of a column's `words` that is not its own.

    `types` are those that its batches had, as `cells.stored_type` names them.
    """
    may_differ = len(types) > 1 or UNTYPED in types
    if single_file or not may_differ or AMBIGUOUS in types:
        return {}
    if any(kind.startswith("duration") for kind in types):  # each is spelled as a bare count
        raise InputError(
            f"column {quoted(name)} is {' in one part and '.join(sorted(types)[:2])} in another; "
            "save the durations in one unit"
        )
    meaning = _in_text if {STRINGS, UNTYPED}.intersection(types) else _in_types
    if meaning is _in_text and not any(map(_WHOLE_AS_FLOAT.fullmatch, words)):
        return {}  # there may be millions
    groups: dict[Hashable, list[str]] = {}
    for word in words:
        groups.setdefault(meaning(word), []).append(word)
    if len(groups) == len(words):
        return {}
    found: dict[str, str] = {}
    for value, group in groups.items():
        if isinstance(value, Decimal) and value.is_finite() and value == int(value):
            level = str(int(value))
        else:
            level = min(sorted(group), key=len)
        found |= {word: level for word in group if word != level}
    return found


def _in_text(word: str) -> Hashable:
    """Only a whole number has a second spelling here, since 1.1 and 1.10 may be two versions."""
    if _WHOLE.fullmatch(word):
        return Decimal(word) if len(word) <= 20 else word
    if _WHOLE_AS_FLOAT.fullmatch(word):
        value = Decimal(word.replace(",", "."))
        if abs(value) < spelling.EXACT_INTEGERS and value == int(value):
            return value
    return word


def _in_types(word: str) -> Hashable:
    """The value that Arrow spelled so. A float too large to tell ids apart equals no integer."""
    if word in spelling.TRUTH:
        return Decimal(spelling.TRUTH[word])
    if not spelling.is_number(word):
        return synonyms.level_meaning(word, None)
    value = Decimal(word)
    return word if "e" in word and abs(value) >= spelling.EXACT_INTEGERS else value
