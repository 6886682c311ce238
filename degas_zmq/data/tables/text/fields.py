"""Splits whole rows of a text table into columns of strings, and finds their decimal mark."""

import csv
import io
import re
from collections.abc import Callable
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.names import counted, quoted
from degas_zmq.data.tables import arrow, spelling
from degas_zmq.data.tables.cells import blank, matching
from degas_zmq.data.tables.table import Cells, Table
from degas_zmq.data.tables.table_file import Layout
from degas_zmq.data.tables.text import layout as layouts
from degas_zmq.data.tables.text import quotes
from degas_zmq.data.values.words import Words
from degas_zmq.errors import InputError

_GLANCE_CELLS = 20_000  # usually enough to tell the decimal mark
COLUMN_BYTES = 2_000  # of the objects that a column has on its way to a slab
_PARSER_COLUMN_BYTES = 3_500  # more, in Arrow's parser


class TextRows(Struct, frozen=True):
    """Whole rows of a file, in UTF-8. The layout's `first_line` counts within them."""

    file: str
    content: bytes
    layout: Layout
    lines_before: Callable[[], int]  # it may be slow

    def where(self, row: int) -> str:
        found = next(islice(layouts.data_rows(self.content, self.layout), row, None), None)
        return f"line {self.lines_before() + found.line}" if found else f"data row {row + 1}"


def needed_bytes(rows: TextRows) -> int:
    """Return the memory that it takes to parse and convert `rows`."""
    content, layout = rows.content, rows.layout
    if layout.width <= limits.VERY_WIDE:
        return 3 * len(content) + 1000 * layout.width
    each = COLUMN_BYTES + (0 if _can_split(rows) else _PARSER_COLUMN_BYTES)
    return 3 * len(content) + (each + 12 * content.count(b"\n")) * layout.width


def columns(rows: TextRows) -> list[Cells]:
    """The cells below the header, without blank rows."""
    layout = rows.layout
    found = _split(rows) if layout.width > limits.VERY_WIDE and _can_split(rows) else _parsed(rows)
    if found is None and layout.quoting is None and quotes.has_escapes(rows.content, None):
        # By chance, a field of standard CSV was well formed with escapes too.
        found = _parsed(replace(rows, layout=replace(layout, quoting="double")))
    if found is None:
        raise _ragged(rows)
    if (layout.keeps_empty and layout.width > 1) or (empty := empty_rows(found)) is None:
        return found
    if layout.keeps_empty:  # "" is a row, and a line of spaces is none
        empty &= ~matching(found[0], "^$")
    kept = arrow.from_numpy(~empty)
    return [cells.filter(kept) for cells in found]


def empty_rows(columns: list[Cells]) -> NDArray[np.bool_] | None:
    """Mark the rows in which every cell is blank. None if there is no such row."""
    empty = np.ones(len(columns[0]), np.bool_)
    for cells in columns:
        empty &= blank(cells)
        if not empty.any():
            return None
    return empty


def body_start(content: bytes, layout: Layout) -> int:
    return sum(map(len, islice(io.BytesIO(content), layout.first_line - 1)))


def padding_start(content: bytes, layout: Layout) -> int:
    """Return where the lines of only separators begin that end `content`."""
    marks = re.escape(layout.separator.encode())
    padding = re.compile(rb'(?:[%b \t]|"")*+\n' % marks)
    end, first = len(content), body_start(content, layout)
    while end > first:
        start = content.rfind(b"\n", 0, end - 1) + 1
        if not padding.fullmatch(content, start, end):
            break
        end = start
    return end


def swallowed_rows(rows: TextRows, columns: list[Cells]) -> list[str]:
    """Warn of a quoted cell whose lines have just the separators of so many rows.

    That is what a file without quoting gives, if one cell starts with a quote and a later one ends
    with one.
    """
    content, layout = rows.content, rows.layout
    if layout.quoting is not None or b'"' not in content:
        return []
    if content.count(b"\n") < len(columns[0]) + layout.first_line:  # no cell has a line break
        return []
    for cells in columns:
        broken = matching(cells, "\n")
        texts = cells.filter(arrow.from_numpy(broken)).to_pylist() if broken.any() else []
        for row, text in zip(np.flatnonzero(broken).tolist(), texts, strict=True):
            lines = sum(map(bool, f'"{text}"'.split("\n")))
            if text.count(layout.separator) == (lines - 1) * (layout.width - 1):
                return [
                    f"{rows.file}, {rows.where(row)}: a quote makes one cell of {lines:,} lines "
                    "that look like rows; give --quoting none if they are, and else --quoting "
                    "double"
                ]
    return []


def _can_split(rows: TextRows) -> bool:
    """Tell whether every separator ends a cell, and all cells fit in one array."""
    content, layout = rows.content, rows.layout
    has_quotes = layout.quoting != "none" and content.find(b'"', body_start(content, layout)) >= 0
    return layout.separator != " " and not has_quotes and len(content) < layouts.LONGEST_CELL


def _split(rows: TextRows) -> list[Cells] | None:
    """As `_parsed`, but each column is a slice of one array, which takes far less memory."""
    layout = rows.layout
    separator, pieces = layout.separator.encode(), []
    for line in islice(io.BytesIO(rows.content), layout.first_line - 1, None):
        if line.count(separator) == layout.width - 1:
            text = np.frombuffer(line, np.uint8)[:-1]
            whole = arrow.from_words(Words(np.array([0, len(text)]), text)).cast(pa.string())
            pieces.append(pc.split_pattern(whole, layout.separator).flatten())
        elif line.strip(separator + b" \t\n"):
            return None
    count = len(pieces)
    if not count:
        return [pa.chunked_array([], pa.string())] * layout.width
    cells = pa.concat_arrays(pieces)
    del pieces
    by_column = np.arange(len(cells), dtype=np.int32).reshape(count, -1).T.ravel()
    cells = cells.take(arrow.from_numpy(by_column))
    return [cells.slice(top, count) for top in range(0, len(cells), count)]


def _parsed(rows: TextRows) -> list[Cells] | None:
    """Return the columns, or None if the rows are ragged."""
    content, layout = rows.content, rows.layout
    body, separator, is_quoted = _body(content, layout)
    keys = [str(k) for k in range(layout.width)]
    if not body:
        return [pa.chunked_array([], pa.string())] * layout.width
    parsing = pyarrow.csv.ParseOptions(
        delimiter=separator,
        quote_char='"' if is_quoted else False,
        newlines_in_values=is_quoted and b'"' in content,
        invalid_row_handler=lambda row: "error" if row.text.strip(separator + ' \t"') else "skip",
    )
    # No text is null here, but Arrow would index its words for that anew for each column.
    types = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(keys, pa.string()), check_utf8=False, null_values=[]
    )
    # A small block stays in the cache, but each costs an array for every column. A row has to fit
    # in a block, so the second try has only one.
    small = min(max(1 << 21, layout.width << 13), 1 << 27)
    whole = min(len(body) + 1, layouts.LONGEST_CELL)
    for block in [small, whole] if small < whole else [small]:
        reading = pyarrow.csv.ReadOptions(column_names=keys, block_size=block, use_threads=False)
        try:
            source = pa.BufferReader(pa.py_buffer(body))
            found = pyarrow.csv.read_csv(source, reading, parsing, types)
        except pa.ArrowInvalid:
            continue
        last = found.column(layout.width - 1)
        if len(last) and last[-1].as_py().endswith("\n") and _has_odd_quotes(content, layout):
            raise open_quote(rows.file, rows.where(len(last) - 1))
        return list(found.columns)
    return None


def _has_odd_quotes(content: bytes, layout: Layout) -> bool:
    return quotes.doubled(content, layout.separator, layout.quoting).count(b'"') % 2 == 1


def _body(content: bytes, layout: Layout) -> tuple[memoryview, str, bool]:
    """Return the data lines, their separator, and whether a quote in them may open a cell.

    They are rewritten if they are in a form that Arrow lacks.
    """
    is_quoted = layout.quoting != "none"
    padded_quote = re.escape(layout.separator.encode()) + rb' +"'
    has_padded_quotes = is_quoted and b'"' in content and re.search(padded_quote, content)
    if layout.separator == " " or has_padded_quotes:
        out = io.StringIO()
        rows = layouts.data_rows(content, layout)
        csv.writer(out, lineterminator="\n").writerows(row.cells for row in rows)
        return memoryview(out.getvalue().encode()), ",", True
    content = quotes.doubled(content, layout.separator, layout.quoting)
    return memoryview(content)[body_start(content, layout) :], layout.separator, is_quoted


def _ragged(rows: TextRows) -> InputError:
    name, layout = rows.file, rows.layout
    for row in layouts.data_rows(rows.content, layout):
        if len(row.cells) != layout.width:
            place = f"line {rows.lines_before() + row.line}"
            if "\n" in row.cells[-1]:
                return open_quote(name, place)
            return InputError(
                f"{name}, {place}: {counted(len(row.cells), 'field')} where the table has "
                f"{layout.width:,}; mend or remove the line, or give --separator, --quoting or "
                "--skip-lines"
            )
    return InputError(f"{name} has rows of different lengths; check its quotes and --separator")


def open_quote(name: str, place: str, within: str = "") -> InputError:
    return InputError(
        f"{name}, {place}: a quote is opened and not closed{within}; mend the line, or give "
        "--quoting none"
    )


def decimal_mark(table: Table, separator: str) -> str | InputError | None:
    """The mark under which more cells are numbers, or None if it makes no difference.

    1,234 is a number under both. If only such cells have a mark, the result is an error to raise,
    unless the mark is known in another way.
    """
    for count in max(1, _GLANCE_CELLS // len(table.columns)), table.rows:
        point = comma = 0
        doubtful: tuple[int, int] | None = None
        # In groups of columns, since a call for each would be slow on a wide table.
        step = max(1, _GLANCE_CELLS // min(count, table.rows))
        for left in range(0, len(table.columns), step):
            some = table.columns[left : left + step]
            cells = pa.concat_arrays([arrow.joined(column[:count]) for column in some])
            by_point, by_comma = (matching(cells, spelling.number(m)) for m in ("point", "comma"))
            point += int(by_point.sum())
            comma += int(by_comma.sum())
            if doubtful is None and count >= table.rows:
                # Where commas do not separate fields, the point may group thousands too.
                either = by_point & by_comma & matching(cells, "[.,]" if separator == ";" else ",")
                if either.any():
                    doubtful = divmod(left * table.rows + int(either.argmax()), table.rows)
        if point != comma:
            return "point" if point > comma else "comma"
    if doubtful is None:
        return None
    cell = table.columns[doubtful[0]][doubtful[1]].as_py()
    return table.fault(
        *doubtful,
        f"the mark in {quoted(cell)} may be decimal or group thousands; "
        "give --decimal point or --decimal comma",
    )
