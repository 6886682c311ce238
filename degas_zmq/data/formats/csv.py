"""Tables in text, with any separator. It comes last, and takes whatever text is left."""

from typing import Any

from numpy.typing import NDArray

from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.source import Source
from degas_zmq.data.text import is_text


def recognises(source: Source) -> bool:
    return is_text(source)


def read(source: Source, schema: Schema | None) -> Dataset:
    from degas_zmq.data.tables import delimited, encode

    return encode.encode(delimited.read(source, schema), source.options, schema)


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    from degas_zmq.data.tables import delimited, encode

    return encode.only_column(delimited.read_vector(source, rows), source)
