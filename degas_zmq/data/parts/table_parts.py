"""Reads one part of a source of tables."""

from collections.abc import Iterator, Sequence

from degas_zmq.data import encode, formats
from degas_zmq.data.batch import Batch
from degas_zmq.data.files.source import Empty, Source, Span
from degas_zmq.data.parts import hive
from degas_zmq.data.parts.lakes import Partition
from degas_zmq.data.parts.recipe import Part, Recipe
from degas_zmq.data.side_files import SideFiles
from degas_zmq.data.tables.table import Table
from degas_zmq.data.tables.table_file import TableFile


class PartFile:
    """A part's file, with the columns that its folders add, or that its table has `declared`."""

    def __init__(self, file: TableFile, partition: Partition, declared: Sequence[str] = ()) -> None:
        self.file = file
        self._partition = partition
        self._declared = declared
        self.header = self._extended(file.header)

    def sample(self, span: Span, wanted: list[int]) -> Table | None:
        table = self.file.sample(span, self._own(wanted) or [0])
        return table and self._extended(table)

    def tables(
        self, span: Span, wanted: list[int], coded: list[int], spill: str | None = None
    ) -> Iterator[Table]:
        # One column is always read, to count the rows.
        for table in self.file.tables(span, self._own(wanted) or [0], self._own(coded), spill):
            yield self._extended(table)
            del table

    def _own(self, wanted: list[int]) -> list[int]:
        """Return the places in the file of those columns that it has itself."""
        names = {self.header.names[k] for k in wanted}
        return [k for k, name in enumerate(self.file.header.names) if name in names]

    def _extended(self, table: Table) -> Table:
        return hive.extended(table, self._partition, self._declared)


def table_batches(
    recipe: Recipe, part: Part, source: Source, sides: SideFiles | None, spill: str | None
) -> Iterator[Batch]:
    form, options, first = recipe.form, recipe.outline.options, part.first
    assert form is not None
    file = formats.named(recipe.file_format).open_table(source, None, form.dialect, alone=False)
    partition = recipe.partitions[part.file] if recipe.partitions else {}
    try:
        opened = PartFile(file, partition, recipe.declared)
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
