"""Tables in text, with any separator. It comes last, and takes whatever text is left."""

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Source
from degas_zmq.data.files.text import is_text

if TYPE_CHECKING:
    from degas_zmq.data.tables.table_file import Dialect, TableFile


def recognises(source: Source) -> bool:
    return is_text(source)


def open_table(
    source: Source, schema: Schema | None, like: "Dialect | None", alone: bool
) -> "TableFile":
    from degas_zmq.data.tables.text.delimited import TextFile

    return TextFile(source, schema, like, alone)


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    from degas_zmq.data.tables.text.delimited import TextFile
    from degas_zmq.data.tables.vector import only_column

    return only_column(TextFile(source, None, None, alone=True).as_vector(rows), source)
