"""Parquet, through Arrow."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.source import Source, decoding

if TYPE_CHECKING:
    from degas_zmq.data.tables.table import Table


def recognises(source: Source) -> bool:
    return source.head.startswith(b"PAR1\x15")  # the signature, then a Thrift header


def read(source: Source, schema: Schema | None) -> Dataset:
    from degas_zmq.data.tables.encode import encode

    return encode(_table(source), source.options, schema)


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    from degas_zmq.data.tables.encode import only_column

    return only_column(_table(source), source)


def _table(source: Source) -> "Table":
    import pyarrow as pa
    import pyarrow.parquet

    from degas_zmq.data.tables.table import Table

    name, options = source.name, source.options
    with decoding(name):
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(pa.py_buffer(source.content)))
        groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
        cells = sum(group.num_rows for group in groups) * file.metadata.num_columns
        unpacked = sum(group.total_byte_size for group in groups)
        limits.check_expansion(len(source.content), max(cells, unpacked), name, options)
        limits.check_bytes(8 * cells, f"{name}, with {cells:,} values,", options)
        found = file.read()
        found.validate(full=True)
        names = found.column_names
    return Table(name, names, found.columns, lambda row: f"row {row} (counting from 0)")
