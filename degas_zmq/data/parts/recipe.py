"""All that a process needs to read any shard of a source."""

from msgspec import Struct

from degas_zmq.data.batch import Outline
from degas_zmq.data.files.source import Span
from degas_zmq.data.matrices import Selection
from degas_zmq.data.parts.lakes import Partition
from degas_zmq.data.parts.stamps import Stamp
from degas_zmq.data.tables.form import Form


class Part(Struct, array_like=True):
    file: int
    span: Span
    first: int = 0  # its first row along the source, if side files need that


class Recipe(Struct, kw_only=True):
    outline: Outline
    file_format: str
    names: list[str]  # of the files
    stamps: dict[str, Stamp] = {}  # by name: the regular ones, and the side files
    shards: list[list[Part]] = []
    seed: int = 0
    side_rows: int | None = None  # the source's rows, if it has side files
    sides: list[str] = []  # the options that name them
    sides_in_memory: bool = False  # whether a reader has to hold them whole
    roomy: bool = False  # whether a reader may hold a large row group whole; the slabs depend on it
    width_bytes: int = 0  # what a reader takes for the columns of a very wide table
    form: Form | None = None  # of a table
    partitions: list[Partition] = []  # of a table's files; empty if it has none
    declared: list[str] = []  # the columns of a Delta table
    selection: Selection | None = None  # of a matrix
