"""Splits whole rows of a text table into columns of strings, and finds their decimal mark."""

import csv
import io
import re
from collections.abc import Callable
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv
from msgspec import Struct

from degas_zmq.data.names import counted, quoted
from degas_zmq.data.tables import arrow, spelling
from degas_zmq.data.tables.cells import blank, matching
from degas_zmq.data.tables.table import Cells, Table
from degas_zmq.data.tables.table_file import Layout
from degas_zmq.data.tables.text import layout as layouts
from degas_zmq.errors import InputError

_GLANCE_CELLS = 20_000  # usually enough to tell the decimal mark


class TextRows(Struct, frozen=True):
    """Whole rows of a file, in UTF-8. The layout's `first_line` counts within them."""

    file: str
    content: bytes
    layout: Layout
    lines_before: Callable[[], int]  # it may be slow

    def where(self, row: int) -> str:
        rows = layouts.rows(self.content, self.layout.separator, self.layout.first_line)
        found = next(islice(rows, row, None), None)
        return f"line {self.lines_before() + found.line}" if found else f"data row {row + 1}"


def columns(rows: TextRows) -> list[Cells]:
    """The cells below the header, without blank rows."""
    content, layout = rows.content, rows.layout
    body, separator = _body(content, layout)
    if not body:
        return [pa.chunked_array([], pa.string())] * layout.width
    # A small block stays in the cache, but each costs an array for every column.
    block = min(max(1 << 21, layout.width << 13), 1 << 27)
    keys = [str(k) for k in range(layout.width)]
    try:
        found = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            pyarrow.csv.ReadOptions(column_names=keys, block_size=block, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=b'"' in content,
                invalid_row_handler=lambda row: (
                    "error" if row.text.strip(separator + ' \t"') else "skip"
                ),
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        raise _ragged(rows) from None
    if found.num_rows and found.columns[-1][-1].as_py().endswith("\n") and content.count(b'"') % 2:
        raise open_quote(rows.file, rows.where(found.num_rows - 1))
    empty = np.ones(found.num_rows, np.bool_)
    for cells in found.columns:
        empty &= blank(cells)
        if not empty.any():
            return list(found.columns)
    return list(found.filter(arrow.from_numpy(~empty)).columns)


def body_start(content: bytes, layout: Layout) -> int:
    return sum(map(len, islice(io.BytesIO(content), layout.first_line - 1)))


def _body(content: bytes, layout: Layout) -> tuple[memoryview, str]:
    """The data lines and their separator, rewritten if they are in a form that Arrow lacks."""
    padded_quotes = b'"' in content and re.search(
        re.escape(layout.separator.encode()) + rb' +"', content
    )
    if layout.separator == " " or padded_quotes:
        out = io.StringIO()
        rows = layouts.rows(content, layout.separator, layout.first_line)
        csv.writer(out, lineterminator="\n").writerows(row.cells for row in rows)
        return memoryview(out.getvalue().encode()), ","
    return memoryview(content)[body_start(content, layout) :], layout.separator


def _ragged(rows: TextRows) -> InputError:
    name, layout = rows.file, rows.layout
    for row in layouts.rows(rows.content, layout.separator, layout.first_line):
        if len(row.cells) != layout.width:
            place = f"line {rows.lines_before() + row.line}"
            if row.cells == ['"'] or "\n" in row.cells[-1]:
                return open_quote(name, place)
            return InputError(
                f"{name}, {place}: {counted(len(row.cells), 'field')} where the table has "
                f"{layout.width:,}; mend or remove the line, or give --separator or --skip-lines"
            )
    return InputError(f"{name} has rows of different lengths; check its quotes and --separator")


def open_quote(name: str, place: str) -> InputError:
    return InputError(f"{name}, {place}: a quote is opened and not closed; mend the line")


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
            chunks = [c for cells in table.columns[left:][:step] for c in cells[:count].chunks]
            cells = pa.chunked_array(chunks)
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
