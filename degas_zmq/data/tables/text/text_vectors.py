"""A text file of labels or weights, and how to tell a file of one column."""

import re
from itertools import islice

from msgspec import structs

from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Source
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import spelling
from degas_zmq.data.tables.cells import blank
from degas_zmq.data.tables.table import Cells
from degas_zmq.data.tables.text import fields
from degas_zmq.data.tables.text import layout as layouts


def is_the_only_feature(content: bytes, schema: Schema) -> bool:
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


def options_for(source: Source, content: bytes, rows: int) -> ReadOptions:
    """How to read labels or weights. The number of samples tells how many rows stand above them."""
    options = source.options
    if _is_one_column(content):
        options = structs.replace(options, separator=layouts.NO_SEPARATOR)
    bare = structs.replace(options, header="no")
    layout = layouts.find(content, source.name, bare, None, [])
    columns = fields.columns(fields.TextRows(source.name, content, layout, lambda: 0))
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
    return options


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
