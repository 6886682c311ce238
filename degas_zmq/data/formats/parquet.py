"""Parquet, through Arrow."""

import json
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.source import Source, decoding
from degas_zmq.resources import usable_cores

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

    pa.set_cpu_count(min(pa.cpu_count(), usable_cores()))  # Arrow knows no CPU quota
    name, options = source.name, source.options
    with decoding(name):
        content = pa.BufferReader(pa.py_buffer(source.content))
        file = pyarrow.parquet.ParquetFile(content, page_checksum_verification=True)
        groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
        cells = sum(group.num_rows for group in groups) * file.metadata.num_columns
        unpacked = sum(group.total_byte_size for group in groups)
        limits.check_expansion(len(source.content), max(cells, unpacked), name, options)
        limits.check_bytes(8 * cells, f"{name}, with {cells:,} values,", options)
        found = file.read()
        found.validate(full=True)
        names = found.column_names
    index, coded = _pandas_columns(found.schema.metadata)
    return Table(
        name,
        names,
        [_stored(cells) for cells in found.columns],
        lambda row: f"row {row} (counting from 0)",
        indexes=[k for k, column in enumerate(names) if column in index],
        coded={k: coded[column] for k, column in enumerate(names) if column in coded},
        has_nulls=True,
    )


def _pandas_columns(metadata: dict[bytes, bytes] | None) -> tuple[list[Any], dict[str, str]]:
    """The names of a saved frame's index, and of the columns that may be codes, with their kind."""
    try:
        frame = json.loads((metadata or {})[b"pandas"])
        index, coded = list(frame["index_columns"]), {}
        for column in frame.get("columns", []):
            field = column.get("field_name", column.get("name"))
            if column.get("pandas_type") == "categorical":
                coded[field] = "categories"
            elif str(column.get("numpy_type")).startswith("period"):
                coded[field] = "periods"
    except (AttributeError, KeyError, TypeError, ValueError):  # not written by pandas
        return [], {}
    return index, coded


def _stored(cells: Any) -> Any:
    """Periods as the file's numbers. Arrow wraps them if pandas happens to be loaded."""
    if getattr(cells.type, "extension_name", None) != "pandas.period":
        return cells
    return cells.cast(cells.type.storage_type)
