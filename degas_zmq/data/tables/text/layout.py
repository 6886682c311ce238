"""Works out from its first lines how a text table is laid out."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from msgspec import Struct

from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Empty
from degas_zmq.data.names import quoted
from degas_zmq.data.options import Quoting, ReadOptions
from degas_zmq.data.tables.spelling import is_number, is_word
from degas_zmq.data.tables.table import tidy
from degas_zmq.data.tables.table_file import Layout
from degas_zmq.data.tables.text import quotes
from degas_zmq.errors import InputError

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}  # rare first
NO_SEPARATOR = "\x1f"  # of a single column
_SAMPLE_ROWS, _SAMPLE_CELLS = 100, 20_000
_SAMPLE_LINES = 5_000  # hold those rows, though cells may have line breaks
LONGEST_CELL = 2**31 - 1  # Arrow's limit


class Row(Struct, frozen=True):
    line: int  # where it starts, from 1
    cells: list[str]
    lines: int = 1


class OnlyHeader(Empty):
    """A file whose one row was taken for its header."""

    def __init__(self, message: str, row: Row) -> None:
        super().__init__(message)
        self.row = row


def rows(
    content: bytes,
    separator: str,
    first_line: int = 1,
    quoting: Quoting | None = None,
    empty_width: int | None = None,
) -> Iterator[Row]:
    """The rows that are not blank, or have `empty_width` cells.

    This is slow: for samples, errors and odd layouts.
    """
    content = quotes.doubled(content, separator, quoting)
    lines = (line.decode() for line in islice(io.BytesIO(content), first_line - 1, None))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    if quoting == "none":
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, quotechar=None)
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    while (cells := _next_cells(reader)) is not None:
        below = first_line + reader.line_num
        if any(cells) or len(cells) == empty_width:
            yield Row(line, cells, below - line)
        line = below


def data_rows(content: bytes, layout: Layout) -> Iterator[Row]:
    empty_width = layout.width if layout.keeps_empty else None
    return rows(content, layout.separator, layout.first_line, layout.quoting, empty_width)


def _next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """Python's limit on a cell is one for the whole process, so it is lifted only for a moment."""
    usual = csv.field_size_limit(LONGEST_CELL)
    try:
        cells = next(reader, None)
    finally:
        csv.field_size_limit(usual)
    return cells and [cell.strip() for cell in cells]


def find(
    content: bytes, name: str, options: ReadOptions, schema: Schema | None, notes: list[str]
) -> Layout:
    start = (options.skip_lines or 0) + 1
    separator = _given_separator(options.separator)
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', content):  # a line that Excel obeys
        start, separator = max(start, 2), separator or _given_separator(declared[1].decode())
    quoting = options.quoting
    if quotes.has_escapes(content, quoting):  # each try would respell all of it
        content = b"".join(islice(io.BytesIO(content), start + _SAMPLE_LINES))
    if separator is None:
        marks = *SEPARATORS.values(), NO_SEPARATOR
        separator = max(marks, key=lambda s: _fit(_sample(content, s, start, quoting), s))
        if word := next((w for w, s in SEPARATORS.items() if s == separator != ","), None):
            notes.append(f"the separator is the {word}; --separator gives another")
    sample = _sample(content, separator, start, quoting)
    if not sample:
        raise Empty(f"{name} has no rows of data; give at least one sample")
    width = _usual_width(sample)
    top = sample[0]
    if options.skip_lines is None:
        sample = _below_title(sample, width, notes)
    first, body = sample[0], sample[1:]
    if options.header is not None:
        named = options.header == "yes"
    else:
        names_target = options.target in first.cells and is_word(options.target or "")
        named = names_target or _is_header(first, body, name, schema, notes)
    predicts = schema is not None  # and then empty rows at the top are samples too
    if not named:
        first_line = start if predicts and first is top else first.line
        return Layout(separator, first_line, width, None, quoting, predicts)
    if not body:
        raise OnlyHeader(
            f"{name} has a header and no rows of data; give at least one sample", first
        )
    first_line = first.line + first.lines if predicts else body[0].line
    names = _names(first, body, width, name)
    return Layout(separator, first_line, width, names, quoting, predicts)


def _given_separator(word: str | None) -> str | None:
    separator = word and {**SEPARATORS, "\\t": "\t"}.get(word, word)
    if separator is not None and not re.fullmatch(r"[\t\x01\x1f !#-~]", separator):
        raise InputError(f"the separator is {word!r}; give one character, or tab or space")
    return separator


def _sample(content: bytes, separator: str, start: int, quoting: Quoting | None) -> list[Row]:
    sample, cells = [], 0
    for row in islice(rows(content, separator, start, quoting), _SAMPLE_ROWS):
        sample.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(sample) >= 10:
            break
    return sample


def _usual_width(sample: list[Row]) -> int:
    """The commonest, among rows of data if there seem to be any: a title may be the longer."""
    plain = [row for row in sample if not row.cells[0].startswith("#")] or sample
    data = [row for row in plain if any(map(is_number, row.cells))]
    counts = Counter(len(row.cells) for row in (data if len(data) > 1 else plain))
    return max(counts, key=lambda width: (counts[width], width))


def _fit(sample: list[Row], separator: str) -> float:
    """The right separator gives rows of one width, and leaves numbers whole."""
    sample = [row for row in sample if row.cells[0][:1] != "#"]
    if not sample or (width := _usual_width(sample)) == 1:
        return 0.5 if separator == NO_SEPARATOR else 0.0
    regular = [row.cells for row in sample if len(row.cells) == width]
    cells = [cell for row in regular[-20:] for cell in row[:50] if cell]
    numeric = sum(map(is_number, cells)) / max(len(cells), 1)
    has_header = any(not any(map(is_number, row)) for row in regular[:1])
    score = len(regular) / len(sample) + 0.5 * numeric + 0.25 * has_header
    return score - 0.1 * (separator == " ")


def _below_title(sample: list[Row], width: int, notes: list[str]) -> list[Row]:
    top = 0
    while top < len(sample) - 1 and _is_title(sample[top : top + 3], width):
        top += 1
    if top == 0:
        return sample
    if not has_words_over_numbers(sample[top], sample[top + 1 :]):
        last = sample[top - 1]
        if last.cells[0].startswith("#"):  # a header as numpy.savetxt writes it
            names = [last.cells[0].lstrip("# "), *last.cells[1:]]
            names = names[len(names) > width and not names[0] :]
            if len(names) == width and any(map(is_number, sample[top].cells)):
                return [Row(last.line, names), *sample[top:]]
        elif any(map(is_number, sample[top].cells)) and (
            len(last.cells) > 1 or is_number(last.cells[0])
        ):
            return sample  # not a title but a faulty row
    notes.append(f"the table starts on line {sample[top].line}; --skip-lines says otherwise")
    return sample[top:]


def _is_title(rows: list[Row], width: int) -> bool:
    """Whether the first of `rows` stands above the table."""
    cells = rows[0].cells
    if cells[0].startswith("#") and (len(cells) != width or cells[0].startswith("# ")):
        return True
    header_follows = has_words_over_numbers(rows[1], rows[2:]) and not any(
        map(is_number, rows[1].cells)
    )
    filled = sum(map(bool, cells[1:])) + 1  # a header's first cell may be empty
    if header_follows and len(rows[1].cells) >= width - 1:
        return filled != width or rows[1].line > rows[0].line + 1
    return filled > width or (filled < width - 1 and 2 * filled <= width) or filled == 1 < width - 1


def has_words_over_numbers(first: Row, body: list[Row]) -> bool:
    for k in range(1, len(first.cells) + 1):  # from the right, where a short header is aligned
        if is_word(first.cells[-k]):
            below = [row.cells[-k] for row in body if len(row.cells) >= k]
            if sum(map(is_number, below)) > sum(map(is_word, below)):
                return True
    return False


def _is_header(
    first: Row, body: list[Row], name: str, schema: Schema | None, notes: list[str]
) -> bool:
    cells = [tidy(cell) for cell in first.cells]
    if schema and schema.named and schema.columns and {c.name for c in schema.columns} <= {*cells}:
        return True
    numbers = [cell for cell in cells if is_number(cell)]
    if has_words_over_numbers(first, body):
        named = True
    elif not numbers:  # all is text, where a name is not among its column's values
        named = 2 * _recurring(cells, body) < len(cells)
    else:
        named = _is_numeric_header(first, body, name)
    if not named:
        notes.append("no header was found, so columns are numbered from 0; see --header")
    elif numbers:
        notes.append(f"line {first.line} is taken for the header; --header no makes it data")
    return named


def _is_numeric_header(first: Row, body: list[Row], name: str) -> bool:
    """Names that are numbers rise from left to right, which rows of data seldom all do."""
    cells = first.cells[first.cells[0] == "" :]
    counts = cells in ([str(k + base) for k in range(len(cells))] for base in (0, 1))
    if len(cells) < 2 or not (counts or (len(cells) > 2 and _rises(cells))):
        return False
    alike = any(_rises(row.cells) for row in body) or not body
    if counts and (first.cells[0] == "" or (not alike and len(cells) > 2)):
        return True
    if alike and not counts:
        return False
    raise InputError(
        f"{name}, line {first.line}: {quoted(', '.join(cells))} may be names or data; "
        "give --header yes or --header no"
    )


def _rises(cells: list[str]) -> bool:
    """Whole numbers that rise, or so many others that chance would not explain it."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    telling = len(values) >= 8 or all(cell.isdecimal() for cell in cells)
    return telling and all(a < b for a, b in pairwise(values))


def _recurring(cells: list[str], body: list[Row]) -> int:
    return sum(any(row.cells[k : k + 1] == [cell] for row in body) for k, cell in enumerate(cells))


def _names(header: Row, body: list[Row], width: int, name: str) -> list[str]:
    names = header.cells
    if len(names) < width and not any(any(row.cells[len(names) :]) for row in body):
        return names + [""] * (width - len(names))  # the rows end in a separator
    if len(names) == width - 1 and len({row.cells[0] for row in body}) == len(body):
        return ["", *names]  # R writes no name over its row names
    if len(names) < width or any(names[width:]):
        raise InputError(
            f"{name}, line {header.line}: the header has {len(names):,} names for {width:,} "
            "columns; mend it, or give --separator or --skip-lines"
        )
    return names[:width]
