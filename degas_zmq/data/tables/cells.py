"""One column's cells, as numbers or as levels."""

import dataclasses
import math
import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.batch import Values
from degas_zmq.data.names import quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import arrow, spelling, synonyms
from degas_zmq.data.tables.table import Cells, Table, tidy
from degas_zmq.data.values.codes import count_codes, recoded
from degas_zmq.data.values.words import HashIndex, Levels, Words
from degas_zmq.errors import InputError

_GLANCE_ROWS = 64  # tell most text from numbers
# The calls for one column cost as much as parsing about so many of its cells.
_SHORT_ROWS = 2_048
_MANY_COLUMNS = 256
_DIGITS = re.compile(r"\s*[0-9]*\s*")


class Finding(Struct, frozen=True):
    """What some rows of a column turned out to be."""

    values: Values
    is_void: bool = False  # they are all gaps, or words for gaps, which settles nothing
    stray: int | None = None  # of text: the first row that is no number
    mostly_numbers: bool = False  # if so, that row is more likely a mistake


def missing(values: Values) -> NDArray[np.bool_]:
    return values.codes < 0 if isinstance(values, Levels) else np.isnan(values)


def matching(cells: Cells, pattern: str) -> NDArray[np.bool_]:
    return arrow.to_numpy(pc.match_substring_regex(cells, pattern), np.uint8).view(np.bool_)


def blank(cells: Cells) -> NDArray[np.bool_]:
    lengths = arrow.to_numpy(pc.binary_length(pc.utf8_trim_whitespace(cells)), np.int64)
    return ~lengths.astype(np.bool_)


def parse_together(table: Table, columns: Collection[int]) -> None:
    """Parse many short columns of text as one long one, which spares the calls for each.

    Those that are finite numbers, with or without gaps, go to `table.parsed`. The others are left
    to be read alone. Call this once the table knows its missing words and its weights.
    """
    if table.parsed is not None or len(columns) < _MANY_COLUMNS or not 0 < table.rows < _SHORT_ROWS:
        return
    table.parsed = {}
    text = [k for k in columns if pa.types.is_string(table.columns[k].type)]
    for left in range(0, len(text), _MANY_COLUMNS):
        some = text[left : left + _MANY_COLUMNS]
        joined = pa.concat_arrays([arrow.joined(table.columns[k]) for k in some])
        long = dataclasses.replace(table, rows=len(joined), columns=[joined], has_weight=None)
        values, unread = (found.reshape(len(some), -1) for found in _parsed(long, 0))
        is_void = np.isnan(table.weighed(values.T)).all(axis=0)
        is_plain = ~(is_void | unread.any(axis=1) | np.isinf(values).any(axis=1))
        table.parsed.update((some[place], values[place]) for place in np.flatnonzero(is_plain))


def examine(table: Table, column: int, is_target: bool = False) -> Finding:
    """Numbers if every cell is one, and else levels."""
    if table.parsed and column in table.parsed:
        return Finding(table.parsed[column])
    kind = table.columns[column].type
    are_categories = pa.types.is_dictionary(kind) and not _is_number_like(kind.value_type)
    if pa.types.is_boolean(kind) if is_target else are_categories:
        return Finding(levels(table, column))
    if arrow.is_text(kind) and (words := _only_words(table, column)) is not None:
        return words
    values, unread = _parsed(table, column)
    if not unread.any():
        is_void = bool(np.isnan(table.weighed(values)).all())
        if is_void:  # with no number in sight, NA may be a level
            found = levels(table, column)
            used = found.names.take(np.flatnonzero(np.bincount(found.codes[found.codes >= 0])))
            if not set(used.tolist()).isdisjoint(spelling.MISSING_TEXT):
                return Finding(found, is_void)
        return Finding(_finite(table, column, values), is_void)
    found = levels(table, column)
    if not is_target and (truth := _truth(table, found, values)) is not None:
        return Finding(truth)
    numeric = table.where_weighed(matching(_text(table, column), spelling.MEANT_AS_NUMBER))
    mostly_numbers = bool(2 * numeric.sum() >= (numeric | unread).sum())
    return Finding(found, stray=int(unread.argmax()), mostly_numbers=mostly_numbers)


def looks_like_codes(table: Table, column: int) -> bool:
    """Tell whether a column that reads as numbers is strings of digits, as postcodes are.

    In a format without types every cell is text, so there it takes a leading zero.
    """
    cells = table.columns[column]
    if not arrow.is_text(cells.type):
        return False
    if len(cells) and not _DIGITS.fullmatch(cells[0].as_py() or ""):
        return False
    glance = [(word or "").strip() for word in cells.slice(0, _GLANCE_ROWS).to_pylist()]
    has_zero = any(word.startswith("0") and word != "0" for word in glance)
    together = "".join(glance)
    return (table.has_nulls or has_zero) and together.isascii() and together.isdecimal()


def infer(table: Table, column: int, is_target: bool = False) -> Values:
    """Numbers if every cell is one, levels if few look like one, else an error."""
    found = examine(table, column, is_target)
    if found.stray is not None and found.mostly_numbers:
        raise not_a_number(table, column, found.stray, stray_remedy(is_target))
    return found.values


def stray_remedy(is_target: bool) -> str:
    how = "to read it as labels" if is_target else "to one-hot encode it"
    return f"mend it, or name the column in --categorical {how}"


def numbers(
    table: Table, column: int, remedy: str = "mend it", seen_in: str | None = None
) -> NDArray[Any]:
    """The column as float32 or float64. It has to be numeric, as it was `seen_in` some file."""
    if table.parsed and column in table.parsed:
        return table.parsed[column]
    values, unread = _parsed(table, column)
    if not unread.any():
        return _finite(table, column, values)
    if (truth := _truth(table, levels(table, column), values)) is not None:
        return truth
    raise not_a_number(table, column, int(unread.argmax()), remedy, seen_in)


def levels(table: Table, column: int, known: Collection[str] = ()) -> Levels:
    """The column as text. The words `known` are levels, even if they would mark a gap."""
    distinct, codes = _encoded(table, column)
    names = arrow.to_words(_text(table, column, distinct))
    if names.text.max(initial=0) > 0x7F:  # ASCII has one spelling
        names = Words.of([tidy(name) for name in names.tolist()])
    nulls = {"", "nan"} if pa.types.is_floating(_value_type(table, column)) else {""}
    marks = HashIndex()
    marks.add(Words.of([*nulls, *table.missing_words.difference(known)]).hashes())
    is_gap = marks.find(names.hashes()) >= 0
    if numeric := _numeric_marks(table.missing_words, table.decimal):
        numbers = (synonyms.number(name, table.decimal) for name in names.tolist())
        is_gap |= np.fromiter(map(numeric.__contains__, numbers), np.bool_, len(names))
    if not is_gap.any():
        return Levels(names, codes)
    codes = codes.astype(np.int32, copy=False)  # with room for -1
    gaps = np.append(is_gap, False)[codes]
    met = names.take(np.flatnonzero(np.bincount(codes[gaps])))
    return Levels(names, np.where(gaps, -1, codes), sorted(set(met.tolist()) - nulls))


def stored_type(table: Table, column: int, found: Levels) -> str:
    """Name the type that gave a column's levels their spelling."""
    kind = _value_type(table, column)
    if not arrow.is_text(kind):
        return str(kind)
    names = arrow.from_words(found.names)
    floats = np.flatnonzero(matching(names, f"^{spelling.WHOLE_AS_FLOAT}$"))
    values = (Decimal(word.replace(",", ".")) for word in found.names.take(floats).tolist())
    wholes = [str(int(value)) for value in values if value == int(value)]
    if len(set(wholes)) < len(wholes) or (wholes and set(wholes) & set(found.names.tolist())):
        return spelling.AMBIGUOUS
    return spelling.STRINGS if table.has_nulls else spelling.UNTYPED


def labels(table: Table, column: int, values: Values, rows: NDArray[np.intp]) -> Values:
    """`values`, which are those of the column's `rows`, as text, whole numbers or floats."""
    if isinstance(values, Levels):
        return values
    if (values != np.rint(values)).any():
        return values.astype(np.float64)
    if (np.abs(values) < spelling.EXACT_INTEGERS).all():
        return values.astype(np.int64)
    text = _text(table, column).take(arrow.from_numpy(rows))
    for dtype in np.int64, np.uint64:  # with all their digits, if they are written as such
        with suppress(pa.ArrowInvalid):
            return arrow.to_numpy(text, dtype).copy()
    return values.astype(np.float64)


def spelled_out(values: Values, file: str, options: ReadOptions) -> NDArray[Any]:
    """Levels as strings. They have no gaps."""
    if not isinstance(values, Levels):
        return values
    limits.check_labels(max(len(values), len(values.names)), values.names.longest, file, options)
    strings: NDArray[Any] = np.array(values.names.tolist(), np.str_)[values.codes]
    return strings


def _value_type(table: Table, column: int) -> Any:
    return arrow.value_type(table.columns[column].type)


def _is_number_like(kind: Any) -> bool:
    """Tell whether Parquet would store categories of this type as plain values."""
    return arrow.is_numeric(kind) or pa.types.is_boolean(kind) or pa.types.is_temporal(kind)


def _only_words(table: Table, column: int) -> Finding | None:
    """Find the levels of text in which nothing is like a number, without parsing each cell."""
    glance = _text(table, column, table.columns[column].slice(0, _GLANCE_ROWS))
    if matching(glance, spelling.MEANT_AS_NUMBER).any():
        return None
    gaps = table.missing_words.union(spelling.MISSING_NUMBER)
    for row, word in enumerate(glance.to_pylist()):
        has_weight = table.has_weight is None or table.has_weight[row]
        if has_weight and word not in gaps and word.lower() not in spelling.TRUTH:
            found = levels(table, column)
            if matching(arrow.from_words(found.names), spelling.MEANT_AS_NUMBER).any():
                return None
            return Finding(found, stray=row)
    return None


def _encoded(table: Table, column: int) -> tuple[Cells, NDArray[Any]]:
    """The column's distinct values, which alone need be spelled; and each row's, or -1 for null."""
    cells = table.columns[column]
    if pa.types.is_integer(cells.type) and (found := _small_integers(cells)) is not None:
        return found
    if not pa.types.is_dictionary(cells.type):
        try:
            cells = cells.dictionary_encode()
        except pa.ArrowException:
            cells = _text(table, column).dictionary_encode()
    encoded = arrow.joined(cells)
    is_short = encoded.null_count == 0 and encoded.indices.type in (pa.int8(), pa.int16())
    dtype = np.dtype(str(encoded.indices.type)).type if is_short else np.int32
    return encoded.dictionary, arrow.to_numpy(encoded.indices, dtype, null=-1)


def _small_integers(cells: Cells) -> tuple[Cells, NDArray[Any]] | None:
    """As `_encoded`, by counting in place of hashing. None if that needs more counts than rows."""
    if cells.null_count or len(cells) == 0:
        return None
    values = arrow.to_numpy(cells, np.dtype(str(cells.type)).type)
    highest = int(values.max())
    if values.min() < 0 or highest >= len(values):
        return None
    occurs = count_codes(values, highest + 1) > 0
    distinct = np.flatnonzero(occurs)
    return arrow.from_numpy(distinct), recoded(values, np.cumsum(occurs) - 1, len(distinct))


@cache
def _numeric_marks(words: frozenset[str], decimal: str) -> set[Any]:
    """Those of the `words` for a gap that are numbers, such as -999."""
    return {synonyms.number(word, decimal) for word in words} - {None}


def _truth(table: Table, found: Levels, parsed: NDArray[Any]) -> NDArray[np.float64] | None:
    """1 and 0, if the column holds only true, false and gaps."""
    values = _truth_values(found)
    is_gap = np.array([*(name in spelling.MISSING_TEXT for name in found.names.tolist()), True])
    is_other = np.isnan(values) & ~is_gap[found.codes]
    if table.weighed(is_other).any():
        return None
    return np.where(is_other & np.isfinite(parsed), parsed, values)


def _truth_values(found: Levels) -> NDArray[np.float64]:
    """NaN for any other word."""
    known = [spelling.TRUTH.get(name.lower(), np.nan) for name in found.names.tolist()]
    values: NDArray[np.float64] = np.array([*known, np.nan])[found.codes]
    return values


def _parsed(table: Table, column: int) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The numbers, with NaN for any other cell, and which of those are faults rather than gaps."""
    values, unread = _as_written(table, column)
    marks = _numeric_marks(table.missing_words, table.decimal)
    if codes := [float(mark) for mark in marks if isinstance(mark, Decimal)]:
        values = np.where(np.isin(values, codes), np.nan, values)
    faults = table.where_weighed(unread)
    if (unread & ~faults).any():  # read as they would be beside rows of some weight
        values = np.where(unread, _truth_values(levels(table, column)), values)
    return values, faults


def _as_written(table: Table, column: int) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    cells, none = table.columns[column], np.zeros(table.rows, np.bool_)
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_temporal(cells.type):
        raise InputError(
            f"{table.file}, column {quoted(table.names[column])} holds dates or times; turn "
            "them into numbers, name the column in --categorical, or leave it out with --drop"
        )
    if table.decimal == "point" and not pa.types.is_decimal(cells.type):
        try:
            dtype = np.float32 if pa.types.is_float32(cells.type) else np.float64
            return arrow.to_numpy(cells, dtype, null=math.nan), none
        except pa.ArrowException:
            pass
    cells = _text(table, column)
    readable = matching(cells, f"{spelling.number(table.decimal)}|{spelling.INFINITY}")
    values = np.full(table.rows, np.nan)
    written = _plain(cells.filter(arrow.from_numpy(readable)), table.decimal)
    values[readable] = arrow.to_numpy(written, np.float64)
    if readable.all():
        return values, none
    words = sorted(table.missing_words.union(spelling.MISSING_NUMBER))
    return values, ~(readable | matching(cells, f"^({'|'.join(map(re.escape, words))})$"))


def _plain(cells: Cells, decimal: str) -> Cells:
    """Well-formed numbers, respelled as a program writes them."""
    group = "," if decimal == "point" else "."
    if matching(cells, f"[{group}{spelling.SPACES}−]").any():
        cells = pc.replace_substring_regex(cells, f"[{group}{spelling.SPACES}]", "")
        cells = pc.replace_substring(cells, "−", "-")
    return cells if decimal == "point" else pc.replace_substring(cells, ",", ".")


def _text(table: Table, column: int, cells: Cells = None) -> Cells:
    """The column, or `cells` from it, as trimmed text without nulls."""
    cells = table.columns[column] if cells is None else cells
    try:
        text = cells.cast(pa.large_string())
    except pa.ArrowException:
        raise InputError(
            f"{table.file}, column {quoted(table.names[column])} holds {quoted(str(cells.type))}, "
            "neither numbers nor text; leave it out with --drop"
        ) from None
    if text.null_count:
        text = pc.coalesce(text, arrow.from_words(Words.of([""]))[0])
    return pc.utf8_trim_whitespace(text)


def _finite(table: Table, column: int, values: NDArray[Any]) -> NDArray[Any]:
    if table.allows_infinity or not (infinite := np.isinf(values)).any():
        return values
    if (faults := table.where_weighed(infinite)).any():
        message = "the value is infinite; remove the row or give a finite value"
        raise table.fault(column, int(faults.argmax()), message)
    return np.where(infinite, np.nan, values)


def not_a_number(
    table: Table, column: int, row: int, remedy: str, seen_in: str | None = None
) -> InputError:
    cell = _text(table, column)[row].as_py()
    if spelling.is_number(cell):
        message = f"does not fit the decimal {table.decimal}; use one mark throughout, or --decimal"
    elif (
        row == 0
        and table.whole
        and table.named
        and spelling.is_word(cell)
        and not any(map(str.isdigit, cell))
    ):
        message = f"is not a number; if this is the header, give --skip-lines; else {remedy}"
    else:
        message = f"is not a number; {remedy}"
    if seen_in not in (None, table.file):
        message += f" (the column has numbers in {seen_in})"
    return table.fault(column, row, f"{quoted(cell)} {message}")
