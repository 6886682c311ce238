"""Parquet, through Arrow."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Empty, Source

if TYPE_CHECKING:
    from degas_zmq.data.tables.table_file import Dialect, TableFile


def recognises(source: Source) -> bool:
    # The signature, then a Thrift header: of a page or, in a file without rows, of the footer.
    return source.head.startswith(b"PAR1\x15")


def open_table(
    source: Source, schema: Schema | None, like: "Dialect | None", alone: bool
) -> "TableFile":
    from degas_zmq.data.tables.row_groups import ParquetFile

    return ParquetFile(source)


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    from degas_zmq.data.tables.row_groups import ParquetFile
    from degas_zmq.data.tables.vector import candidates, only_column

    file = ParquetFile(source)
    if not file.has_rows():
        raise Empty(f"{source.name} has no rows of data; give at least one sample")
    return only_column(file.everything(candidates(file.header, source)), source)
