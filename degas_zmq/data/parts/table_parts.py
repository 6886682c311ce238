"""Reads one part of a source of tables."""

from collections.abc import Iterator

from degas_zmq.data import encode, formats
from degas_zmq.data.batch import Batch
from degas_zmq.data.files.source import Empty, Source, Span
from degas_zmq.data.parts import hive
from degas_zmq.data.parts.hive import Partition
from degas_zmq.data.parts.recipe import Part, Recipe
from degas_zmq.data.side_files import SideFiles
from degas_zmq.data.tables.table import Table
from degas_zmq.data.tables.table_file import TableFile


class PartFile:
    """A part's file, with the columns that its folders add."""

    def __init__(self, file: TableFile, partition: Partition) -> None:
        self.file = file
        self._partition = partition
        self.header = hive.extended(file.header, partition)

    def sample(self, span: Span, wanted: list[int]) -> Table | None:
        table = self.file.sample(span, self._own(wanted))
        return table and hive.extended(table, self._partition)

    def tables(
        self, span: Span, wanted: list[int], coded: list[int], spill: str | None = None
    ) -> Iterator[Table]:
        stored = len(self.file.header.names)
        for table in self.file.tables(
            span, self._own(wanted), [k for k in coded if k < stored], spill
        ):
            yield hive.extended(table, self._partition)
            del table

    def _own(self, wanted: list[int]) -> list[int]:
        """Those that the file itself has. One is always read, to count the rows."""
        return sorted({k for k in wanted if k < len(self.file.header.names)}) or [0]


def table_batches(
    recipe: Recipe, part: Part, source: Source, sides: SideFiles | None, spill: str | None
) -> Iterator[Batch]:
    form, options, first = recipe.form, recipe.outline.options, part.first
    assert form is not None
    file = formats.named(recipe.file_format).open_table(source, None, form.dialect, alone=False)
    try:
        opened = PartFile(file, recipe.partitions[part.file] if recipe.partitions else {})
    except Empty:
        return
    role = form.roles_in(opened.header, options)
    coded = [k for k in role.used if opened.header.names[k] in form.textual]
    for table in opened.tables(part.span, role.used, coded, spill):
        weights = encode.prepare(table, role, options, sides, first)
        labels = sides.labels(first, table.rows) if sides else None
        offsets = encode.offsets_of(table, role, weights, sides, first)
        first += table.rows
        batch = [encode.encode(table, form, role, weights, labels, options.missing, None, offsets)]
        del table  # its text is not held while the batch is packed
        yield batch.pop()
