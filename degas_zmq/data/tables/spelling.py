"""How people write numbers and gaps. The patterns suit both Python's engine and Arrow's."""

import re
from functools import cache

MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "?")
MISSING_NUMBER = (*MISSING_TEXT, "None", "none", "na", "NAN", "-nan", ".", "-", "–", "—")
TRUTH = {"true": 1.0, "false": 0.0}  # in any case
EXACT_INTEGERS = 2**53  # from here on, several whole numbers round to one float
SPACES = " \xa0\u202f\u2009'’"  # each may group thousands
# How pandas, R and Spark write a whole number that is held as a float: 2.0, 1e+05 and 1.0E10.
WHOLE_AS_FLOAT = (
    r"-?((0|[1-9][0-9]*)[.,]0+|[1-9]([.,][0-9]+)?e[+][0-9]{2}|[1-9][.][0-9]+E[0-9]{1,2})"
)
# The types of a column of text: in a format with types, in one without, and in either if the same
# rows have both 2 and 2.0, which shows that no column of numbers was saved.
STRINGS, UNTYPED, AMBIGUOUS = "strings", "untyped", "ambiguous"


def number(decimal: str) -> str:
    """A number with the decimal mark `decimal`, whose thousands may be grouped."""
    mark, group = ("[.]", ",") if decimal == "point" else (",", "[.]")
    plain = f"([0-9]+({mark}[0-9]*)?|{mark}[0-9]+)([eE][-+−]?[0-9]+)?"
    grouped = f"[1-9][0-9]{{0,2}}(({group}|[{SPACES}])[0-9]{{3}})+({mark}[0-9]*)?"
    return f"^[-+−]?({plain}|{grouped})$"


INFINITY = "^[-+]?([iI]nf(inity)?|INF)$"
# Meant as a number, if not readable as one: it must not pass for a category.
NUMBER_LIKE = f"^[-+−($€£¥ ]*[.,]?[0-9][0-9.,{SPACES}]*([eEdD][-+]?[0-9]+)?[-%)$€£¥ \xa0]*$"
MEANT_AS_NUMBER = f"{NUMBER_LIKE}|{INFINITY}"


@cache
def _either() -> re.Pattern[str]:
    """Compiled at first use, since that takes milliseconds and most formats never need it."""
    return re.compile(f"{number('point')}|{number('comma')}|{INFINITY}")


def is_number(cell: str) -> bool:
    return _either().match(cell) is not None


def is_word(cell: str) -> bool:
    return cell not in MISSING_NUMBER and not is_number(cell)
