"""A text table, read in batches of whole rows."""

import dataclasses
import io
import re
from collections.abc import Collection, Iterator
from functools import cache, cached_property, partial
from itertools import islice

import numpy as np
import pyarrow as pa
from msgspec import structs

from degas_zmq.data import limits
from degas_zmq.data.dataset import Schema
from degas_zmq.data.files import text
from degas_zmq.data.files.source import CHUNK_BYTES, WHOLE, Empty, Source, Span
from degas_zmq.data.names import counted, listing, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables.cells import blank, matching
from degas_zmq.data.tables.table import Cells, Table, tidy
from degas_zmq.data.tables.table_file import Dialect, Layout
from degas_zmq.data.tables.text import fields, quotes, text_vectors
from degas_zmq.data.tables.text import layout as layouts
from degas_zmq.data.tables.text.code_pages import Decoder
from degas_zmq.data.tables.text.fields import TextRows
from degas_zmq.errors import InputError
from degas_zmq.native import function

# Parsing takes up to five times the text. A batch grows with the width, as each column costs calls.
WHOLE_BYTES = 24_000_000
BATCH_BYTES = 4_000_000
WIDE_BATCH_BYTES = 12_000_000
_COLUMN_BYTES = 16_000
_LEAST_COLUMN_BYTES = 700  # or the time for a number of rows would go by the square of the width
SAMPLE_BYTES = 1 << 18
_HEAD_LINES = 16  # below any that are skipped: enough to find the layout of very long rows
_LONGEST_ROW = 64_000_000  # bytes, of one with line breaks; a longer one is taken for an open quote
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
_BLANK_LINES = 'blank lines get no prediction; write a missing value as "" or NA'
_PADDING = "empty rows at the end of a file are taken for padding, and get no prediction"


class TextFile:
    """A `TableFile`. Without a dialect to be `like`, it makes the guesses itself."""

    def __init__(
        self, source: Source, schema: Schema | None, like: Dialect | None, alone: bool
    ) -> None:
        self.width_bytes = 0
        self._source = source
        self._schema = schema
        self._like = like
        self._alone = alone
        self._decoder = Decoder(like.code_page, settled=True) if like else Decoder()
        self._notes: list[str] = []
        self._first: Table | None = None  # the rows that the guesses were made on
        self._row_length = 1.0  # in bytes of text
        self._last_guessed = False  # whether those rows are all

    @cached_property
    def dialect(self) -> Dialect:
        if self._like is None:
            return self._guess()
        return self._like if self._like.file == self._source.name else self._follow(self._like)

    @cached_property
    def header(self) -> Table:
        return self._header(self.dialect)

    def whole(self, wanted: Collection[int]) -> Table | None:
        self.dialect  # noqa: B018 (guessing reads a small file whole)
        return self._first if self._last_guessed else None

    def sample(self, span: Span, wanted: Collection[int]) -> Table | None:
        self.dialect  # noqa: B018
        if span.start == 0 and self._first is not None:
            return self._first
        return next(self._tables(span, SAMPLE_BYTES), None)

    def tables(
        self,
        span: Span,
        wanted: Collection[int],
        coded: Collection[int] = (),
        spill: str | None = None,
    ) -> Iterator[Table]:
        if span.start == 0 and span.stop is None and (table := self.whole(wanted)) is not None:
            return iter([table])
        self._first = None
        width = self.dialect.layout.width
        size = min(max(_COLUMN_BYTES * width, BATCH_BYTES), WIDE_BATCH_BYTES)
        return self._tables(span, max(size, _least_bytes(width)))

    def is_whole(self, table: Table) -> bool:
        return self._last_guessed

    def has_rows(self) -> bool:
        return True  # or `header` raises Empty

    def count(self, span: Span) -> int:
        layout = self.dialect.layout
        batches = self._batches(span, max(BATCH_BYTES, _least_bytes(layout.width)), layout)
        return sum(len(fields.columns(rows)[0]) for rows, _ in batches)

    def rate(self, row_bytes: float) -> float:
        return row_bytes / self._row_length

    def spans(self, rate: float, size: int) -> list[Span]:
        return text.spans(self._source, rate, size, self._are_rows)

    def _are_rows(self, lines: list[bytes]) -> bool:
        """Whether each line is a row by itself, and so lies in no quoted field."""
        layout, content = self.dialect.layout, b"\n".join(lines)
        is_quoted = layout.quoting != "none" and b'"' in content
        if is_quoted and any(line.count(b'"') % 2 for line in lines):
            return False
        plain = content.decode("ascii", "replace").replace("\r", "").encode()
        rows = layouts.rows(plain, layout.separator, 1, layout.quoting)
        return all(len(row.cells) == layout.width for row, _ in zip(rows, range(20), strict=False))

    def _guess(self) -> Dialect:
        source, options = self._source, self._source.options
        is_small = self._alone and source.estimated_bytes() <= WHOLE_BYTES
        head, self._last_guessed = self._head(WHOLE_BYTES if is_small else BATCH_BYTES)
        schema = self._schema
        if options.separator is None and schema and text_vectors.is_the_only_feature(head, schema):
            options = structs.replace(options, separator=layouts.NO_SEPARATOR)
        return self._guess_on(head, options)

    def _guess_on(self, head: bytes, options: ReadOptions) -> Dialect:
        name = self._source.name
        self._notes += self._decoder.notes()
        if re.match(rb'\s*(<[?!a-zA-Z]|\[?\s*\{\s*")', head):
            raise InputError(f"{name} holds HTML, XML or JSON, not a table; save the data as CSV")
        layout = layouts.find(head, name, options, self._schema, self._notes)
        limits.check_width(layout.width - 1, name, options)
        if self._alone and not self._last_guessed:
            size = _least_bytes(layout.width)
            if size and self._source.estimated_bytes() <= size:
                head, self._last_guessed = self._head(size)
        if not self._last_guessed:
            head = head[: _whole_rows(head, layout)]
        elif layout.keeps_empty:
            head = self._without_padding(head, layout, ends_file=True)
        rows = TextRows(name, head, layout, lambda: 0)
        columns = self._columns(rows)
        unused = _blank(columns, [k for k in range(layout.width) if not _name(layout, k)])
        if not self._last_guessed and any(k + 1 not in (*unused, layout.width) for k in unused):
            # Only trailing separators are common; any other column may have values further on.
            for later, _ in self._batches(WHOLE, BATCH_BYTES, layout):
                if not (unused := _blank(fields.columns(later), unused)):
                    break
        if len(columns[0]) == 0 or len(unused) == layout.width:
            raise Empty(f"{name} has no rows of data; give at least one sample")
        dialect = Dialect(name, layout, unused, options.decimal, self._decoder.code_page)
        self._first = self._table(rows, columns, dialect, self._header(dialect), self._last_guessed)
        has_more = not (self._last_guessed and self._alone)
        if dialect.decimal is None and has_more and layout.separator == ",":
            mark = fields.decimal_mark(self._first, ",")
            dialect.decimal = mark if isinstance(mark, str) else None
        self._row_length = len(head) / self._first.rows
        if self.width_bytes and not (self._last_guessed and self._alone):  # batches are longer
            more = min(_least_bytes(layout.width), self._source.estimated_bytes()) - len(head)
            self.width_bytes += int(max(more, 0) * (3 + 12 * layout.width / self._row_length))
            limits.check_columns(self.width_bytes, layout.width, name, options)
        return dialect

    def _follow(self, like: Dialect) -> Dialect:
        """This file's own header and title, under the separator and the rest of `like`."""
        name, first = self._source.name, like.layout
        options = structs.replace(
            self._source.options, separator=first.separator, header="yes" if first.names else "no"
        )
        aside = f"{like.file} has {counted(first.width, 'column')}"
        head = self._head(SAMPLE_BYTES)[0]
        _check_top_line(head, name, like)
        try:
            layout = layouts.find(head, name, options, self._schema, [])
        except layouts.OnlyHeader as empty:
            _check_lone_row(empty.row, name, like)
            raise
        except Empty:
            raise
        except InputError as error:
            raise InputError(f"{error} ({aside})") from None
        if layout.names and layout.width == 1 < first.width:
            _check_separator(layout.names[0], name, like)
        # The lines of any part may end in separators, whether or not those of the others do.
        end = max(set(range(first.width)).difference(like.unused)) + 1
        spare = [k for k in range(end, layout.width) if not _name(layout, k)]
        for row in islice(layouts.data_rows(head, layout), _HEAD_LINES if spare else 0):
            spare = [k for k in spare if not any(row.cells[k : k + 1])]
        if first.names is None and layout.width - len(spare) != end:
            raise InputError(
                f"{name}, line {layout.first_line}: {counted(layout.width, 'field')}, but {aside}; "
                "give parts with the same columns and separator"
            )
        unused = [k for k in like.unused if k < min(end, layout.width) and not _name(layout, k)]
        return structs.replace(like, layout=layout, unused=unused + spare)

    def _head(self, size: int) -> tuple[bytes, bool]:
        """The first lines, and whether they are all."""
        lines = (self._source.options.skip_lines or 0) + _HEAD_LINES
        head, is_last = next(_pieces(self._source, WHOLE, size, lines))
        if len(head) > _HEAD_LINES * limits.VERY_WIDE:  # finding the layout would take much memory
            width = _rough_width(head, lines)
            options = self._source.options
            limits.check_columns(fields.COLUMN_BYTES * width, width, self._source.name, options)
        return self._decoder.utf8(head, self._source, lambda: 0), is_last

    def _header(self, dialect: Dialect) -> Table:
        layout, unused = dialect.layout, set(dialect.unused)
        used = [k for k in range(layout.width) if k not in unused]
        names = [_name(layout, k) if layout.names else str(place) for place, k in enumerate(used)]
        header = Table.headed(self._source.name, names)
        header.named = layout.names is not None
        header.notes = self._notes = self._notes + [n for n in header.notes if n not in self._notes]
        header.columns = [pa.chunked_array([], pa.string())] * len(used)
        return header

    def _batches(self, span: Span, size: int, layout: Layout) -> Iterator[tuple[TextRows, bool]]:
        """Whole rows, and whether they end the file."""
        source, left, lines = self._source, b"", 0
        above_span = cache(partial(text.lines_before, source, span))
        below_header = structs.replace(layout, first_line=1)
        layout = below_header if span.start else layout
        for piece, is_last in _pieces(source, span, size, layout.first_line):
            before = partial(lambda count: above_span() + count, lines + left.count(b"\n"))
            content = left + self._decoder.utf8(piece, source, before)
            del piece
            end = len(content) if is_last else _whole_rows(content, layout)
            before = partial(lambda count: above_span() + count, lines)
            if len(content) - end > _LONGEST_ROW:
                line = before() + content.count(b"\n", 0, end) + 1
                within = f" within {_LONGEST_ROW // 10**6} MB"
                raise fields.open_quote(source.name, f"line {line}", within)
            ends_file = is_last and (span.stop is None or span.stop >= source.path.stat().st_size)
            if layout.keeps_empty:  # empty rows wait for the next batch, to see if a sample follows
                end = len(self._without_padding(content[:end], layout, ends_file=ends_file))
            left, content = content[end:], content[:end]
            yield TextRows(source.name, content, layout, before), ends_file
            lines += content.count(b"\n")
            layout = below_header

    def _without_padding(self, content: bytes, layout: Layout, *, ends_file: bool) -> bytes:
        """Take off the empty rows at the end, where spreadsheets leave them."""
        end = fields.padding_start(content, layout)
        if ends_file and content[end:].strip(b" \n") and _PADDING not in self._notes:
            self._notes.append(_PADDING)
        return content[:end]

    def _tables(self, span: Span, size: int) -> Iterator[Table]:
        dialect = structs.replace(self.dialect)  # its decimal mark may be settled on the way
        for rows, is_last in self._batches(span, size, dialect.layout):
            columns = self._columns(rows)
            if len(columns[0]):
                yield self._table(rows, columns, dialect, self.header, is_last)
            del rows, columns

    def _columns(self, rows: TextRows) -> list[Cells]:
        needed, width = fields.needed_bytes(rows), rows.layout.width
        if width > limits.VERY_WIDE:
            limits.check_columns(needed, width, rows.file, self._source.options)
            self.width_bytes = max(self.width_bytes, needed)
        limits.check_bytes(needed, rows.file, self._source.options)
        return fields.columns(rows)

    def _table(
        self, rows: TextRows, columns: list[Cells], dialect: Dialect, header: Table, is_last: bool
    ) -> Table:
        for k in set(dialect.unused).difference(_blank(columns, dialect.unused)):
            raise InputError(
                f"{rows.file}, {rows.where(int(blank(columns[k]).argmin()))}: field {k + 1} has a "
                f"value, but is empty at the start of {dialect.file}; give the column a name"
            )
        unused = set(dialect.unused)
        table = dataclasses.replace(
            header,
            rows=len(columns[0]),
            columns=[cells for k, cells in enumerate(columns) if k not in unused],
            where=rows.where,
            empty=fields.empty_rows(columns) if rows.layout.keeps_empty else None,
            warnings=fields.swallowed_rows(rows, columns),
        )
        corner = columns[0][-1].as_py().strip()
        if is_last and table.rows > 2 and _TOTAL.fullmatch(corner):
            _refuse_totals(table, corner)
        if dialect.decimal is None:
            dialect.decimal = self._decimal(table, rows)
            table.shows_decimal = dialect.decimal is not None
        table.decimal = dialect.decimal or "point"
        table.notes = self._decoder.notes()
        if rows.layout.keeps_empty and rows.layout.width == 1 and b"\n\n" in rows.content:
            table.notes = [*table.notes, _BLANK_LINES]  # Polars writes a lone missing value so
        return table

    def _decimal(self, table: Table, rows: TextRows) -> str | None:
        separator = rows.layout.separator
        if not any(mark in rows.content for mark in ([b'"'] if separator == "," else [b".", b","])):
            return None
        mark = fields.decimal_mark(table, separator)
        if not isinstance(mark, InputError):
            return mark
        if not (self._schema and self._schema.decimal):
            raise mark
        trained = self._schema.decimal
        self._notes.append(f"the decimal mark is taken to be the {trained}, as in training")
        return trained

    def as_vector(self, rows: int) -> Table:
        """The whole file, as one of labels or weights for `rows` samples."""
        content = self._decoder.utf8(b"".join(text.blocks(self._source)), self._source, lambda: 0)
        self._source.notes += self._decoder.notes()
        self._last_guessed = True
        self._guess_on(content, text_vectors.options_for(self._source, content, rows))
        assert self._first is not None
        return self._first


def _least_bytes(width: int) -> int:
    """Return the size of a batch of a very wide table, and 0 for any other."""
    return _LEAST_COLUMN_BYTES * width if width > limits.VERY_WIDE else 0


def _rough_width(head: bytes, lines: int) -> int:
    """Count the commonest separator in a usual line. Spaces count only if there is no other."""
    last = list(islice(io.BytesIO(head), lines))[-_HEAD_LINES:]
    usual = sorted(last, key=len)[(len(last) - 1) // 2]
    marks = [mark.encode() for mark in layouts.SEPARATORS.values() if mark != " "]
    if count := max(map(usual.count, marks)):
        return count + 1
    is_space = np.frombuffer(usual, np.uint8) <= ord(" ")
    return int(np.count_nonzero(is_space[1:] > is_space[:-1]))


def _pieces(source: Source, span: Span, size: int, lines: int) -> Iterator[tuple[bytes, bool]]:
    """Pieces of about `size`, the first of at least so many `lines`; and which is the last."""
    held: list[bytes] = []
    length = 0
    for block in text.blocks(source, span, min(size, CHUNK_BYTES)):
        if length >= size and lines <= 0:
            yield _drained(held), False
            length = 0
        held.append(block)
        length += len(block)
        if length > limits.FREE_BYTES:  # they are joined, and decoded
            limits.check_bytes(3 * length, f"the start of {source.name}", source.options)
        lines -= block.count(b"\n") if lines > 0 else 0
    yield _drained(held), True


def _drained(blocks: list[bytes]) -> bytes:
    whole = b"".join(blocks)
    blocks.clear()
    return whole


def _whole_rows(content: bytes, layout: Layout) -> int:
    """Where the last row ends that is not cut off inside quotes."""
    if layout.quoting == "none" or b'"' not in content:
        return len(content)
    content = quotes.doubled(content, layout.separator, layout.quoting, goes_on=True)
    start = fields.body_start(content, layout)
    body = np.frombuffer(content, np.uint8)[start:]
    return start + int(function("whole_rows")(body, len(body), ord(layout.separator)))


def _check_separator(header: str, name: str, like: Dialect) -> None:
    """`header` is of a part that has a single column under the separator of `like`."""
    for word, mark in layouts.SEPARATORS.items():
        if header.count(mark) + 1 == like.layout.width:
            raise InputError(
                f"{name} has the {word} for its separator, and {like.file} has another; save it as "
                "the others, or choose the parts with a glob"
            )


def _check_top_line(head: bytes, name: str, like: Dialect) -> None:
    """The header under another separator would pass for a title, if decimal commas follow it."""
    top = next(layouts.rows(head, layouts.NO_SEPARATOR), None)
    if top is None or like.layout.names is None or like.layout.width == 1:
        return
    header = top.cells[0]
    if like.layout.separator in header or like.layout.separator == " ":
        return
    for mark in layouts.SEPARATORS.values():
        if {cell.strip(' "') for cell in header.split(mark)} == set(like.layout.names):
            _check_separator(header, name, like)


def _check_lone_row(row: layouts.Row, name: str, like: Dialect) -> None:
    """A part of one row is empty if that is a header or a comment, and not a sample or a message.

    Most names must be known, not all, since an empty part may be of an older set of columns.
    """
    cells = [tidy(cell) for cell in row.cells if cell]
    known = {tidy(word) for word in like.layout.names or []}
    if not row.cells[0].startswith("#") and 2 * sum(cell in known for cell in cells) <= len(cells):
        raise InputError(
            f"{name}, line {row.line}: its only row, {listing(cells, 5)}, is not the header of "
            f"{like.file}; give parts with the same header and separator, or move the file"
        )


def _name(layout: Layout, column: int) -> str:
    return layout.names[column] if layout.names else ""


def _blank(columns: list[Cells], among: list[int]) -> list[int]:
    return [k for k in among if blank(columns[k]).all()]


def _refuse_totals(table: Table, word: str) -> None:
    if matching(table.columns[0], f"^ *{word} *$").sum() == 1:
        raise InputError(
            f"{table.file}, {table.where(table.rows - 1)}: the last row, {quoted(word)}, looks "
            "like a sum of the others; remove it or, if it is a sample, move it up"
        )
