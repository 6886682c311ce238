"""Reads a text table into columns of strings: its encoding, its rows and its decimal mark."""

import csv
import io
import re
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv
from msgspec import structs

from degas_zmq.data import limits, text
from degas_zmq.data.dataset import Schema
from degas_zmq.data.names import counted, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.tables import layout as layouts
from degas_zmq.data.tables import spelling
from degas_zmq.data.tables.cells import blank, matching, selection
from degas_zmq.data.tables.layout import Layout
from degas_zmq.data.tables.table import Cells, Table
from degas_zmq.errors import InputError

_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)


def read(source: Source, schema: Schema | None) -> Table:
    notes: list[str] = []
    content, options = _utf8(source, notes), source.options
    if options.separator is None and schema and _is_the_only_feature(content, schema):
        options = structs.replace(options, separator=layouts.NO_SEPARATOR)
    return _table(content, source.name, options, schema, notes)


def _is_the_only_feature(content: bytes, schema: Schema) -> bool:
    """Whether a model of one column is given just that, with commas or spaces inside its cells."""
    if schema.columns is None or len(schema.columns) != 1:
        return False
    [column] = schema.columns
    lines = [row.cells[0] for row in islice(layouts.rows(content, layouts.NO_SEPARATOR), 100)]
    if column.levels is not None and lines[:1] == [column.name]:
        # R writes no name over its row numbers, which a space or a separator then follows.
        has_separators = any(re.search(r"[,;|\t]", line) for line in lines)
        if not has_separators and not all(re.match(r"\d+ ", line) for line in lines[1:]):
            return b'" ' not in content
    return schema.decimal == "comma" and _is_one_column(content)


def read_vector(source: Source, rows: int) -> Table:
    """A file of labels or weights. The number of samples tells how many rows stand above them."""
    content, options = _utf8(source, source.notes), source.options
    if _is_one_column(content):
        options = structs.replace(options, separator=layouts.NO_SEPARATOR)
    bare = structs.replace(options, header="no")
    layout = layouts.find(content, source.name, bare, None, [])
    columns = _columns(content, layout, source.name)
    last = next((cells for cells in columns[::-1] if not blank(cells).all()), columns[0])
    sample = list(islice(layouts.rows(content, layout.separator, layout.first_line), 20))
    extra = len(last) - rows
    if 0 < extra < len(sample) and _are_headings(sample[:extra], last[extra:]):
        line = sample[extra - 1].line
        source.notes.append(
            f"line {line} is taken for a header, as a value for each sample follows"
        )
        options = structs.replace(options, header="yes", skip_lines=line - 1)
    elif (extra == 0 or layout.width == 1) and not layouts.has_words_over_numbers(
        sample[0], sample[1:]
    ):
        options = bare
    return _table(content, source.name, options, None, [])


def _are_headings(rows: list[layouts.Row], below: Cells) -> bool:
    """Whether `rows` are not just labels too many: those are numbers, or occur again."""
    if rows[-1].cells == ["", "0"]:  # what pandas writes over a column without a name
        return True
    words = {[*filter(None, row.cells)][-1] for row in rows}
    return not any(map(spelling.is_number, words)) and words.isdisjoint(below.unique().to_pylist())


def _is_one_column(content: bytes) -> bool:
    """Whether commas are decimal marks and spaces part of labels, rather than separators."""
    lines = [row.cells[0] for row in islice(layouts.rows(content, layouts.NO_SEPARATOR), 100)]
    if not any(re.search(r"[,;|\t]|\d +[-\d]", line) for line in lines):
        return True
    top_fits = "," not in lines[0] or (spelling.is_number(lines[0]) and lines[0] != ",0")
    return top_fits and all(map(spelling.is_number, lines[1:]))


def _table(
    content: bytes, name: str, options: ReadOptions, schema: Schema | None, notes: list[str]
) -> Table:
    if re.match(rb'\s*(<[?!a-zA-Z]|\[?\s*\{\s*")', content):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table; save the data as CSV")
    layout = layouts.find(content, name, options, schema, notes)
    limits.check_width(layout.width - 1, name, options)
    limits.check_bytes(3 * len(content) + 1000 * layout.width, name, options)
    columns = _columns(content, layout, name)
    names = layout.names or [""] * layout.width
    # Spreadsheets and trailing separators leave columns with neither a name nor a value.
    used = [k for k, cells in enumerate(columns) if names[k] or not blank(cells).all()]
    table = Table(
        name,
        [names[k] if layout.names else str(place) for place, k in enumerate(used)],
        [columns[k] for k in used],
        partial(_where, content, layout),
        named=layout.names is not None,
        notes=notes,
    )
    if table.rows > 2 and _TOTAL.fullmatch(corner := columns[0][-1].as_py().strip()):
        _refuse_totals(table, corner)
    if options.decimal is not None:
        table.decimal = options.decimal
    elif layout.separator != "," or b'"' in content:
        table.decimal = _decimal(table, layout.separator, schema)
    return table


def _refuse_totals(table: Table, word: str) -> None:
    if matching(table.columns[0], f"^ *{word} *$").sum() == 1:
        raise InputError(
            f"{table.file}, {table.where(table.rows - 1)}: the last row, {quoted(word)}, looks "
            "like a sum of the others; remove it or, if it is a sample, move it up"
        )


def _utf8(source: Source, notes: list[str]) -> bytes:
    content = b"".join(text.blocks(source))
    if content.isascii():
        return content
    try:
        content.decode()
    except UnicodeDecodeError as error:
        encoding = None if text.known_encoding(source) else _code_page(content)
        if encoding is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source.name}, line {line}: the byte {content[error.start]:#x} is not UTF-8; "
                "mend it, or give the file's encoding with --encoding"
            ) from None
        notes.append(f"the text is not UTF-8 and is read as {encoding}; --encoding gives another")
        return b"".join(text.blocks(source, encoding))
    return content


def _code_page(content: bytes) -> str | None:
    """A guess, which can only change how names and levels are spelled."""
    words = re.finditer(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][^\n\t,;\"]*+", content)
    sample = b" ".join(dict.fromkeys(word[0] for word in islice(words, 5000)))
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
        return None  # UTF-8 with a stray byte, or two files joined
    # Western text has a few accents among plain letters, too few for statistics to go on.
    if not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_exclusion=["utf_8", "utf_16", "utf_16_le", "utf_16_be"]).best()
    return None if best is None else best.encoding


def _columns(content: bytes, layout: Layout, name: str) -> list[Cells]:
    """The cells below the header, without blank rows."""
    body, separator = _body(content, layout)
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
        raise _ragged(content, layout, name) from None
    if found.num_rows and found.columns[-1][-1].as_py().endswith("\n") and content.count(b'"') % 2:
        raise _open_quote(name, _where(content, layout, found.num_rows - 1))
    empty = np.ones(found.num_rows, np.bool_)
    for cells in found.columns:
        empty &= blank(cells)
        if not empty.any():
            return list(found.columns)
    return list(found.filter(selection(~empty)).columns)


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
    start = sum(map(len, islice(io.BytesIO(content), layout.first_line - 1)))
    return memoryview(content)[start:], layout.separator


def _where(content: bytes, layout: Layout, row: int) -> str:
    rows = layouts.rows(content, layout.separator, layout.first_line)
    found = next(islice(rows, row, None), None)
    return f"line {found.line}" if found else f"data row {row + 1}"


def _ragged(content: bytes, layout: Layout, name: str) -> InputError:
    for row in layouts.rows(content, layout.separator, layout.first_line):
        if len(row.cells) != layout.width:
            if row.cells == ['"'] or "\n" in row.cells[-1]:
                return _open_quote(name, f"line {row.line}")
            return InputError(
                f"{name}, line {row.line}: {counted(len(row.cells), 'field')} where the table has "
                f"{layout.width:,}; mend or remove the line, or give --separator or --skip-lines"
            )
    return InputError(f"{name} has rows of different lengths; check its quotes and --separator")


def _open_quote(name: str, place: str) -> InputError:
    return InputError(f"{name}, {place}: a quote is opened and not closed; mend the line")


def _decimal(table: Table, separator: str, schema: Schema | None) -> str:
    """The mark under which more cells are numbers. 1,234 is one under both, and settles nothing."""
    for count in max(1, 20_000 // len(table.columns)), table.rows:
        cells = pa.chunked_array([c for column in table.columns for c in column[:count].chunks])
        point, comma = (matching(cells, spelling.number(mark)) for mark in ("point", "comma"))
        if comma.sum() > point.sum():
            table.notes.append("the decimal mark is the comma; --decimal says otherwise")
            return "comma"
        if comma.sum() < point.sum():
            return "point"
    # Where commas do not separate fields, the point may group thousands too.
    unsettled = point & comma & matching(cells, "[.,]" if separator == ";" else ",")
    if not unsettled.any():
        return "point"
    if schema and schema.decimal:
        table.notes.append(f"the decimal mark is taken to be the {schema.decimal}, as in training")
        return schema.decimal
    place = int(unsettled.argmax())
    raise table.fault(
        *divmod(place, table.rows),
        f"the mark in {quoted(cells[place].as_py())} may be decimal or group thousands; "
        "give --decimal point or --decimal comma",
    )
