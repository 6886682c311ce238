"""A Parquet file, read in batches of bounded size however large its row groups are."""

import dataclasses
import math
import os
import tempfile
from collections.abc import Collection, Iterator
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from degas_zmq.data import limits
from degas_zmq.data.files.source import WHOLE, Source, Span, damaged, decoding
from degas_zmq.data.tables import arrow, footers
from degas_zmq.data.tables.table import Cells, Table
from degas_zmq.errors import RunError

WHOLE_BYTES = 64_000_000  # at 8 bytes a cell
BATCH_BYTES = 20_000_000  # as Arrow holds it
_BATCH_ROWS = 1 << 17  # at most: a column's temporary arrays take some tens of bytes for each
_FEWEST_ROWS = 128  # of a batch: its columns' own objects take more memory than so many values
_SAMPLE_ROWS = 4_096
_TEXT_BYTES = 24  # a guess at a cell of text that is not read as a code
_BUFFER_BYTES = 1 << 16  # read ahead in a column; without a buffer Arrow reads all its pages
# A column's reader holds a page and a dictionary, of a megabyte each by default. So only so many
# can be read side by side.
_OPEN_COLUMNS = 24
_PAGES_BYTES = 2_000_000
_SIDE_BY_SIDE_BYTES = 12_000_000  # for the readers of a wide table's columns
_SHARE_BYTES = 1_000  # of those, at least, for each column of the file
_TEXT_COLUMNS = 4  # one of text counts as so many, for the hash table of its values
_FAULTS = (pa.ArrowException, OSError, UnicodeDecodeError)  # what Arrow raises for a bad file
_OTHER_ROWS = "it has fewer or more rows than its footer says"


class ParquetFile:
    """A `TableFile`. A span counts row groups."""

    dialect = None

    def __init__(self, source: Source) -> None:
        self._source = source
        self._metadata = None
        with decoding(source.name, _FAULTS):
            self._footer = footers.measure(source)
            self._check_memory(0)
            file = self._open()
            self._metadata = metadata = file.metadata
            schema = file.schema_arrow
            groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
            self._firsts = [0, *accumulate(group.num_rows for group in groups)]
            self._cells = self._firsts[-1] * metadata.num_columns
            self._stored_bytes = [group.total_byte_size for group in groups]
            unpacked = max(self._cells, sum(self._stored_bytes))
            empty = [arrow.without_periods(pa.chunked_array([], kind)) for kind in schema.types]
            self._types = [cells.type for cells in empty]
            self._leaves = [0, *accumulate(map(_leaf_count, self._types))]
            index, coded = arrow.pandas_columns(schema.metadata)
            names = schema.names
        size = source.path.stat().st_size if source.is_plain else len(source.content)
        limits.check_expansion(size, unpacked, source.name, source.options)
        indexes = [k for k, name in enumerate(names) if name in index]
        self.header = Table.headed(source.name, names, indexes)
        self.header.coded = {k: coded[name] for k, name in enumerate(names) if name in coded}
        self.header.has_nulls = True
        self.header.columns = empty

    @property
    def width_bytes(self) -> int:
        rows = min(self._firsts[-1], 2 * _FEWEST_ROWS)  # as read, and as held for a slab
        return self._footer.reader_bytes + rows * sum(_cell_bytes(k, False) for k in self._types)

    def whole(self, wanted: Collection[int]) -> Table | None:
        rows = self._firsts[-1]
        is_very_wide = rows <= _FEWEST_ROWS and len(wanted) > limits.VERY_WIDE
        is_small = rows > 0 and (8 * rows * len(wanted) <= WHOLE_BYTES or is_very_wide)
        return self.everything(wanted) if is_small else None

    def everything(self, wanted: Collection[int]) -> Table:
        cells = self._firsts[-1] * len(wanted)
        name = f"{self._source.name}, with {cells:,} values,"
        limits.check_bytes(8 * cells, name, self._source.options)
        if len(wanted) > limits.VERY_WIDE:
            self._check_memory(cells)
        with decoding(self._source.name, _FAULTS):
            columns = self._read(self._open(), list(self._groups(WHOLE)), sorted(set(wanted)))
            return self._table(columns, 0)

    def sample(self, span: Span, wanted: Collection[int]) -> Table | None:
        for group in self._groups(span):
            if self._rows(group):
                with decoding(self._source.name, _FAULTS):
                    file = self._open()
                    size = _FEWEST_ROWS if len(wanted) > limits.VERY_WIDE else _SAMPLE_ROWS
                    heads: dict[int, Cells] = {}
                    for some in self._side_by_side([group], sorted(set(wanted)), 1):
                        batch = next(self._stream(file, group, some, size), None)
                        if batch is None:
                            raise damaged(self._source.name, _OTHER_ROWS)
                        heads.update(zip(some, batch.columns, strict=True))
                    return self._table(heads, self._firsts[group])
        return None

    def tables(
        self,
        span: Span,
        wanted: Collection[int],
        coded: Collection[int] = (),
        spill: str | None = None,
    ) -> Iterator[Table]:
        columns, coded = sorted(set(wanted)), set(coded)
        row_bytes = sum(_cell_bytes(self._types[k], k in coded) for k in columns)
        fewest = _FEWEST_ROWS if len(columns) > limits.VERY_WIDE else 1
        most = min(max(BATCH_BYTES // row_bytes, fewest), _BATCH_ROWS)
        unspilled = max(2 * most, self._source.roomy * limits.ROOMY_BYTES // row_bytes)
        first = self._firsts[span.start]
        with decoding(self._source.name, _FAULTS):
            file = self._open(coded)
            for groups in self._runs(span, most):
                for batch in self._batches(file, groups, columns, most, unspilled, spill):
                    table = self._table(batch, first)
                    first += table.rows
                    yield table
                    del table, batch
            if first != self._firsts[self._groups(span).stop]:
                raise damaged(self._source.name, _OTHER_ROWS)

    def is_whole(self, table: Table) -> bool:
        return table.rows == self._firsts[-1]

    def has_rows(self) -> bool:
        return self._firsts[-1] > 0

    def count(self, span: Span) -> int:
        return sum(map(self._rows, self._groups(span)))

    def rate(self, row_bytes: float) -> float:
        return row_bytes

    def spans(self, rate: float, size: int) -> list[Span]:
        if not self._source.is_plain:  # every reader would decompress all of it
            return [Span(size=int(rate * self._firsts[-1]))] if self.has_rows() else []
        runs = self._runs(WHOLE, size / rate)
        return [Span(r[0], r[-1] + 1, int(rate * sum(map(self._rows, r)))) for r in runs]

    def _check_memory(self, cells: int) -> None:
        """Refuse a file whose footer, with so many `cells` read and converted, is too large."""
        source, width = self._source, self._footer.columns
        size = self._footer.reader_bytes + 16 * cells
        limits.check_columns(size, width, source.name, source.options)

    def _open(self, coded: Collection[int] = ()) -> Any:
        source = self._source
        if source.is_plain:
            content = pa.OSFile(os.fsencode(source.path))
        else:
            content = pa.BufferReader(pa.py_buffer(source.content))
        return pyarrow.parquet.ParquetFile(
            content,
            metadata=self._metadata,
            read_dictionary=[self._leaves[k] for k in coded if arrow.is_text(self._types[k])]
            or None,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            **self._footer.thrift_limits,
        )

    def _groups(self, span: Span) -> range:
        return range(len(self._firsts) - 1)[span.start : span.stop]

    def _rows(self, group: int) -> int:
        return self._firsts[group + 1] - self._firsts[group]

    def _runs(self, span: Span, most: float) -> Iterator[list[int]]:
        """Consecutive row groups of at most `most` rows together, unless one alone has more."""
        run: list[int] = []
        for group in filter(self._rows, self._groups(span)):
            if run and self._firsts[group + 1] - self._firsts[run[0]] > most:
                yield run
                run = []
            run.append(group)
        if run:
            yield run

    def _batches(
        self,
        file: Any,
        groups: list[int],
        columns: list[int],
        most: int,
        unspilled: int,
        spill: str | None,
    ) -> Iterator[dict[int, Cells]]:
        """Batches of up to `most` rows. A wide group of up to `unspilled` is not worth a file."""
        rows = sum(map(self._rows, groups))
        load = sum(_TEXT_COLUMNS if arrow.is_text(self._types[k]) else 1 for k in columns)
        is_wide = load > _OPEN_COLUMNS
        if rows <= (unspilled if is_wide else most):
            yield self._read(file, groups, columns)
            return
        size = math.ceil(rows / math.ceil(rows / most))  # so that the last is not short
        if is_wide:
            yield from self._spilled(file, groups[0], columns, size, spill)
            return
        for batch in self._stream(file, groups[0], columns, size):
            yield dict(zip(columns, batch.columns, strict=True))
            del batch  # before the next is read

    def _read(self, file: Any, groups: list[int], columns: list[int]) -> dict[int, Cells]:
        """A few columns at a time, since each holds on to its pages until all are read."""
        found: dict[int, Cells] = {}
        for some in self._side_by_side(groups, columns, _OPEN_COLUMNS // 4):
            table = file.reader.read_row_groups(groups, self._leaves_of(some), use_threads=False)
            found.update(zip(some, table.columns, strict=True))
        return found

    def _side_by_side(self, groups: list[int], columns: list[int], fewest: int) -> list[list[int]]:
        """Divide `columns` among calls to Arrow, by the memory that their readers will hold.

        A call takes time for every column of the file, so short columns must share one.
        """
        width = len(self._types)
        stored = sum(self._stored_bytes[group] for group in groups) // width
        each = _BUFFER_BYTES + min(2 * max(stored, 8 * sum(map(self._rows, groups))), _PAGES_BYTES)
        if each > _PAGES_BYTES:
            step = fewest
        else:
            step = max(_SIDE_BY_SIDE_BYTES, _SHARE_BYTES * width) // each
        return [columns[left : left + step] for left in range(0, len(columns), step)]

    def _stream(self, file: Any, group: int, columns: list[int], size: int) -> Iterator[Any]:
        leaves = self._leaves_of(columns)
        yield from file.reader.iter_batches(size, [group], leaves, use_threads=False)

    def _spilled(
        self, file: Any, group: int, columns: list[int], size: int, folder: str | None
    ) -> Iterator[dict[int, Cells]]:
        """A wide row group, turned from columns into batches by way of a nameless file."""
        with _Spill(folder) as spill:
            places = [
                [spill.write(batch) for batch in self._stream(file, group, some, size)]
                for some in self._side_by_side([group], columns, 1)
            ]
            if len(set(map(len, places))) > 1:
                raise damaged(self._source.name, _OTHER_ROWS)
            for pieces in zip(*places, strict=True):
                found = (cells for piece in pieces for cells in spill.read(*piece))
                yield dict(zip(columns, found, strict=True))

    def _leaves_of(self, columns: list[int]) -> list[int]:
        return [leaf for k in columns for leaf in range(self._leaves[k], self._leaves[k + 1])]

    def _table(self, found: dict[int, Cells], first: int) -> Table:
        columns: list[Cells] = [None] * len(self._types)
        for k, cells in found.items():
            cells.validate(full=True)
            columns[k] = arrow.without_periods(cells)
        rows, *others = {len(cells) for cells in found.values()}
        if others:
            raise damaged(self._source.name, _OTHER_ROWS)
        return dataclasses.replace(
            self.header,
            rows=rows,
            columns=columns,
            where=lambda row: f"row {first + row} (counting from 0)",
            notes=[],
        )


class _Spill:
    """Batches of a few columns in a temporary file. Its faults are not the Parquet file's."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder

    def __enter__(self) -> "_Spill":
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)
        except OSError as error:
            raise self._failure(error) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def write(self, batch: Any) -> tuple[int, int]:
        """Returns its offset and its length."""
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        left = memoryview(sink.getvalue())
        place = self._file.tell(), len(left)
        try:
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            raise self._failure(error) from None
        return place

    def read(self, offset: int, length: int) -> list[Cells]:
        stream = pa.py_buffer(os.pread(self._file.fileno(), length, offset))
        options = pa.ipc.IpcReadOptions(use_threads=False)
        return list(pa.ipc.open_stream(stream, options=options).read_next_batch().columns)

    def _failure(self, error: OSError) -> RunError:
        return RunError(
            f"cannot write a row group to {self._folder or tempfile.gettempdir()}: "
            f"{error.strerror}; free some space, or give another folder with --scratch"
        )


def _leaf_count(kind: Any) -> int:
    """How many of the file's own columns a column of this type takes."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(k).type) for k in range(kind.num_fields)) or 1


def _cell_bytes(kind: Any, coded: bool) -> int:
    if arrow.is_text(kind) and coded:
        return 4
    try:
        return max(int(kind.bit_width) // 8, 4)  # a narrower one is widened on the way
    except ValueError:
        return _TEXT_BYTES
