"""One column's cells, as numbers or as levels."""

import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.names import quoted
from degas_zmq.data.tables import spelling, synonyms
from degas_zmq.data.tables.table import Cells, Table, tidy
from degas_zmq.errors import InputError


class Levels(Struct, frozen=True):
    names: list[str]  # sorted
    codes: NDArray[np.int64]  # (rows,), into `names`; -1 where the cell is missing
    gap_words: list[str]  # sorted: what those cells held, unless they were empty

    def __getitem__(self, rows: NDArray[Any]) -> "Levels":
        return Levels(self.names, self.codes[rows], self.gap_words)


Values = NDArray[np.float64] | Levels  # a missing number is NaN


def missing(values: Values) -> NDArray[np.bool_]:
    return values.codes < 0 if isinstance(values, Levels) else np.isnan(values)


def matching(cells: Cells, pattern: str) -> NDArray[np.bool_]:
    return _numpy(pc.match_substring_regex(cells, pattern), np.uint8).view(np.bool_)


def blank(cells: Cells) -> NDArray[np.bool_]:
    lengths = _numpy(pc.binary_length(pc.utf8_trim_whitespace(cells)), np.int64)
    return ~lengths.astype(np.bool_)


def selection(chosen: NDArray[np.bool_]) -> Any:
    """`chosen` for Arrow's filters. `pyarrow.array` would spend half a second importing pandas."""
    bits = pa.py_buffer(np.packbits(chosen, bitorder="little"))
    return pa.Array.from_buffers(pa.bool_(), len(chosen), [None, bits])


def infer(table: Table, column: int, is_target: bool = False) -> Values:
    """Numbers if every cell is one, levels if few look like one, else an error."""
    cells = table.columns[column]
    if pa.types.is_dictionary(cells.type) and not is_target:
        return levels(table, column)
    if is_target and pa.types.is_boolean(cells.type):
        return levels(table, column)
    values, unread = _parsed(table, column)
    if not unread.any():
        if np.isnan(table.weighed(values)).all():  # with no number in sight, NA may be a level
            found = levels(table, column)
            if not set(found.names).isdisjoint(spelling.MISSING_TEXT):
                return found
        return _finite(table, column, values)
    found = levels(table, column)
    if not is_target and (truth := _truth(table, found)) is not None:
        return truth
    numeric = matching(_text(table, column), f"{spelling.NUMBER_LIKE}|{spelling.INFINITY}")
    numeric = table.where_weighed(numeric)
    if 2 * numeric.sum() >= (numeric | unread).sum():
        how = "to read it as labels" if is_target else "to one-hot encode it"
        remedy = f"mend it, or name the column in --categorical {how}"
        raise _not_a_number(table, column, int(unread.argmax()), remedy)
    return found


def numbers(table: Table, column: int) -> NDArray[np.float64]:
    """The column, which has to be numeric."""
    values, unread = _parsed(table, column)
    if not unread.any():
        return _finite(table, column, values)
    if (truth := _truth(table, levels(table, column))) is not None:
        return truth
    raise _not_a_number(table, column, int(unread.argmax()), "mend it")


def levels(table: Table, column: int, known: Collection[str] = ()) -> Levels:
    """The column as text. The words `known` are levels, even if they would mark a gap."""
    encoded = _text(table, column).combine_chunks().dictionary_encode()
    written = [tidy(name) for name in encoded.dictionary.to_pylist()]
    words = set(table.missing_words.difference(known).intersection(written))
    if marks := {synonyms.number(word, table.decimal) for word in table.missing_words} - {None}:
        words.update(name for name in written if synonyms.number(name, table.decimal) in marks)
    nulls = {"", "nan"} if pa.types.is_floating(table.columns[column].type) else {""}
    names = sorted(set(written) - words - nulls)
    code = {name: k for k, name in enumerate(names)}
    codes = np.array([code.get(name, -1) for name in written], np.int64)
    return Levels(names, codes[_numpy(encoded.indices, np.int32)], sorted(words - nulls))


def long_integers(table: Table, column: int, rows: NDArray[np.intp]) -> NDArray[Any] | None:
    """These rows of the column with all their digits, if they are written as 64-bit integers."""
    text = _text(table, column).take(rows)
    for dtype in np.int64, np.uint64:
        with suppress(pa.ArrowInvalid):
            return _numpy(text, dtype).copy()
    return None


def _truth(table: Table, found: Levels) -> NDArray[np.float64] | None:
    """1 and 0, if the column holds only true, false and gaps."""
    values = np.array([*(spelling.TRUTH.get(name.lower(), np.nan) for name in found.names), np.nan])
    is_gap = np.array([*(name in spelling.MISSING_TEXT for name in found.names), True])
    is_other = np.isnan(values) & ~is_gap
    return None if is_other[table.weighed(found.codes)].any() else values[found.codes]


def _parsed(table: Table, column: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The numbers, with NaN for any other cell, and which of those are faults rather than gaps."""
    values, unread = _as_written(table, column)
    marks = [synonyms.number(word, table.decimal) for word in table.missing_words]
    if codes := [float(mark) for mark in marks if isinstance(mark, Decimal)]:  # such as -999
        values = np.where(np.isin(values, codes), np.nan, values)
    return values, table.where_weighed(unread)


def _as_written(table: Table, column: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    cells, none = table.columns[column], np.zeros(table.rows, np.bool_)
    if pa.types.is_temporal(cells.type):
        raise InputError(
            f"{table.file}, column {quoted(table.names[column])} holds dates or times; turn "
            "them into numbers, or name the column in --drop or --categorical"
        )
    if table.decimal == "point" and not pa.types.is_decimal(cells.type):
        try:
            return _numpy(cells, np.float64), none
        except pa.ArrowException:
            pass
    cells = _text(table, column)
    readable = matching(cells, f"{spelling.number(table.decimal)}|{spelling.INFINITY}")
    values = np.full(table.rows, np.nan)
    values[readable] = _numpy(_plain(cells.filter(selection(readable)), table.decimal), np.float64)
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


def _text(table: Table, column: int) -> Cells:
    cells = table.columns[column]
    try:
        text = cells.cast(pa.large_string())
    except pa.ArrowException:
        raise InputError(
            f"{table.file}, column {quoted(table.names[column])} holds {quoted(str(cells.type))}, "
            "neither numbers nor text; leave it out with --drop"
        ) from None
    return pc.utf8_trim_whitespace(text.fill_null("") if text.null_count else text)


def _numpy(cells: Cells, dtype: type) -> NDArray[Any]:
    if len(cells) == 0:
        return np.empty(0, dtype)
    array = cells.cast(pa.from_numpy_dtype(dtype), safe=False)
    if array.null_count:
        array = array.fill_null(np.nan)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    return np.from_dlpack(array)


def _finite(table: Table, column: int, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if not (infinite := np.isinf(values)).any():
        return values
    if (faults := table.where_weighed(infinite)).any():
        message = "the value is infinite; remove the row or give a finite value"
        raise table.fault(column, int(faults.argmax()), message)
    return np.where(infinite, np.nan, values)


def _not_a_number(table: Table, column: int, row: int, remedy: str) -> InputError:
    cell = _text(table, column)[row].as_py()
    if spelling.is_number(cell):
        message = f"does not fit the decimal {table.decimal}; use one mark throughout, or --decimal"
    elif row == 0 and table.named and spelling.is_word(cell) and not any(map(str.isdigit, cell)):
        message = f"is not a number; if this is the header, give --skip-lines; else {remedy}"
    else:
        message = f"is not a number; {remedy}"
    return table.fault(column, row, f"{quoted(cell)} {message}")
