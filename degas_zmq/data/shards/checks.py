"""What a column's levels can say about it: that it is no category, or has typing errors."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np

from degas_zmq.data.batch import Outline
from degas_zmq.data.names import quoted
from degas_zmq.data.tables import spelling, synonyms
from degas_zmq.data.values.words import MISSING_LEVEL, Vocabulary
from degas_zmq.errors import InputError

FEW_ROWS = 20  # among fewer, values that are all different need not be identifiers
_NUMBER_OR_TIME = re.compile(r"[-+.,\d][-+.,:\d eETZ]{0,40}")


def check_levels(outline: Outline, vocabularies: dict[int, Vocabulary], *, complete: bool) -> None:
    """Refuses a column with too many levels. They are `complete` if every row has been read."""
    limit = outline.options.max_levels
    for k, vocabulary in vocabularies.items():
        name = (outline.schema.columns or [])[k].name
        is_exempt = name in outline.forced and not outline.surveyed  # estimators have no max_levels
        if not is_exempt and (count := int(np.count_nonzero(vocabulary.rows))) > limit:
            check_strays(outline, name, vocabulary)
            raise InputError(
                f"{outline.name}, column {quoted(name)} has {'' if complete else 'at least '}"
                f"{count:,} different values, over the limit of {limit:,}; leave it out with "
                "--drop, or raise --max-levels"
            )


def check_strays(outline: Outline, name: str, vocabulary: Vocabulary) -> None:
    """Refuses a column that was taken for text because of a few cells that are no numbers."""
    if name in outline.strays and is_mostly_numbers(vocabulary):
        raise InputError(outline.strays[name])


def is_mostly_numbers(vocabulary: Vocabulary) -> bool:
    """Whether half of the cells that are no gaps were meant as numbers."""
    is_numeric = re.compile(spelling.MEANT_AS_NUMBER).match
    numbers = others = 0
    for word, rows in zip(vocabulary.words().tolist(), vocabulary.rows.tolist(), strict=True):
        if is_numeric(word):
            numbers += rows
        elif word != MISSING_LEVEL and word not in spelling.MISSING_NUMBER:
            others += rows
    return numbers >= max(others, 1)


def check_identifiers(outline: Outline, name: str, levels: list[str], rows: int) -> None:
    if len(levels) == rows >= FEW_ROWS and name not in outline.forced:
        raise InputError(
            f"{outline.name}, column {quoted(name)} is text that differs in every row, like "
            f"{quoted(levels[0])}; leave it out with --drop, or one-hot encode it with "
            "--categorical"
        )


def look_alikes(levels: list[str]) -> list[str]:
    """Two levels that differ only as typing does, or are one number or time, if there are any."""
    together = "".join(levels)
    if together.isascii() and together.isalnum() and together == together.lower():
        # These are identifiers, of which there may be millions. Only 01 and 1 can be alike.
        padded = [level for level in levels if level.startswith("0") and level.isdecimal()]
        plain = {level.lstrip("0") or "0" for level in padded}
        levels = padded + [level for level in levels if level in plain] if padded else []
    seen: dict[Hashable, str] = {}
    for level in levels:
        key: Hashable
        if level.isdecimal() and len(level) < 20:
            key = int(level)
        elif _NUMBER_OR_TIME.fullmatch(level):
            key = synonyms.level_meaning(level, None)
        else:
            key = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if seen.setdefault(key, level) != level:
            return [seen[key], level]
    return []
