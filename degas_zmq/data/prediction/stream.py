"""A source read for prediction: in input order and bounded memory, as the training data was."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from msgspec import structs

from degas_zmq.data import builtin, limits, matrices
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files.source import WHOLE, Empty
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts import listing
from degas_zmq.data.parts.lakes import Partition
from degas_zmq.data.parts.plan import Files, no_rows
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.remarks import Remarks
from degas_zmq.data.side_files import SideFiles, side_options
from degas_zmq.data.values import offsets
from degas_zmq.data.values.arrays import finite_matrix
from degas_zmq.data.values.vectors import no_weight
from degas_zmq.errors import InputError

if TYPE_CHECKING:
    from degas_zmq.data.parts.table_parts import PartFile


class Stream:
    """Iterate once. `carry` names columns of a table that are handed on as they are.

    The model's offsets of the kinds in `left_out` are not read, and the source may lack them.
    Unless the rows are `scored`, a table's targets are not read either.
    """

    def __init__(
        self,
        options: ReadOptions,
        schema: Schema,
        carry: list[str] | None = None,
        left_out: Collection[str] = (),
        *,
        scored: bool = True,
    ) -> None:
        if options.missing_words is None:
            options = structs.replace(options, missing_words=schema.missing_words)
        wanted = {kind: name for kind, name in schema.offsets.items() if kind not in left_out}
        self.remarks = Remarks()
        self.carried_names: list[str] = []  # as the source spells them, once it has been opened
        self._options = options
        self._schema = structs.replace(schema, offsets=wanted)
        self._carry = carry or []
        self._scored = scored
        self._sides: SideFiles | None = None
        self._first = 0  # of the next batch, along the source

    def of_frame(self, frame: Any, names: list[str] | None = None) -> NewRows:
        """Read a caller's frame or 2-D array, without targets. `names` replace its own."""
        from degas_zmq.data.prediction.matching import Matcher
        from degas_zmq.data.tables import frames

        matcher = Matcher(self._schema, self._options, self.remarks)
        header = frames.header_of(frame, "X", names)
        role = structs.replace(matcher.roles(header), target=None)
        self._side_options(None, role.offsets, "X")
        table = frames.read(frame, header, role.used)
        table.whole = True
        table.keeps_rows = names is not None
        return matcher.samples(table, role, None, 0, [])

    def of_matrix(self, X: Any) -> NewRows:
        """Read a caller's array or sparse matrix of numbers, as the command reads one in a file."""
        features = finite_matrix(X, "X")
        dataset = Dataset(features, None, Schema(width=features.shape[1]))
        return self._conformed(dataset, "X", None)

    def __iter__(self) -> Iterator[NewRows]:
        limits.check_options(self._options)
        name = self._options.data_name
        any_kept = any_weight = False
        try:
            for samples in self._samples():
                any_kept |= samples.kept is None or bool(samples.kept.any())
                any_weight |= samples.weights is None or bool(samples.weights.any())
                yield samples
        except MemoryError:
            raise InputError(f"{name} does not fit in memory; split it into parts") from None
        if self._first == 0:
            raise no_rows(self._options)
        if not any_kept:
            raise InputError(f"every row of {name} lacks a value; try --missing fill or --drop")
        if not (any_weight or self.remarks.lacking_targets):
            raise no_weight(name)

    def _samples(self) -> Iterator[NewRows]:
        options = self._options
        if builtin.is_named(options):
            dataset = builtin.read(options.sources[0])
            yield self._conformed(dataset, options.data_name, None)
            return
        files = Files(listing.list_files(options), options, self._schema)
        yield from (
            self._tables(files) if hasattr(files.module, "open_table") else self._matrices(files)
        )

    def _side_options(self, weights: object, found: Collection[str], name: str) -> list[str]:
        offsets.require(self._schema.offsets, [*found, *self._options.offset_sources], name)
        return side_options(self._options, weights, found)

    def _open_sides(self, rows: int, sides: list[str]) -> None:
        words = self._schema.label_words
        self._sides = SideFiles(self._options, rows, sides, label_words=words)
        self.remarks.note(*self._sides.notes)

    def _matrices(self, files: Files) -> Iterator[NewRows]:
        module, schema = files.module, self._schema
        closed = None
        if hasattr(module, "extent") and schema.index_base is None:
            # The model cannot tell where the indices start or end, so all are read first.
            extents = [module.extent(source) for _, source in files.sources()]
            if max(high for _, high in extents) >= 0:
                schema = closed = matrices.closed_schema(extents, self._options, files.first.name)
                if self._options.index_base is None:
                    self.remarks.note(matrices.base_note(closed.index_base or 0))
        has_pairs = not hasattr(module, "extent")
        for _, source in files.sources():
            for dataset in matrices.batches(module, source, WHOLE, schema, training=False):
                has_pairs |= dataset.features.shape[1] > 0
                dataset = matrices.widened(dataset, closed.width) if closed else dataset
                yield self._conformed(dataset, source.name, files)
        if not has_pairs:
            self.remarks.note("the lines are taken for labels with no features; see --file-format")

    def _conformed(self, dataset: Dataset, name: str, files: Files | None) -> NewRows:
        options = self._options
        for flag, given in ("--carry", self._carry), ("--categorical", options.categorical):
            if given:
                raise InputError(f"{name} is not a table of named columns; leave out {flag}")
        self.remarks.note(*dataset.notes)
        dataset = matrices.conform(dataset, self._schema, options, name, self.remarks)
        rows = dataset.features.shape[0]
        sides = self._side_options(dataset.weights, dataset.offsets, name)
        if self._sides is None and sides:
            total = rows if files is None else _matrix_rows(files, self._schema)
            self._open_sides(total, sides)
        dataset = matrices.with_sides(dataset, self._sides, self._first)
        known = matrices.offsets_of(dataset, self._sides, self._first, name, training=False)
        self._first += rows
        decimal = self._schema.decimal
        return NewRows(
            dataset.features,
            dataset.scale,
            dataset.targets,
            dataset.weights,
            None,
            decimal,
            [],
            known,
        )

    def _tables(self, files: Files) -> Iterator[NewRows]:
        from degas_zmq.data.prediction.matching import Matcher, carried_columns

        options = self._options
        matcher = Matcher(self._schema, options, self.remarks)
        for opened in self._opened(files):
            role = matcher.roles(opened.header)
            role = role if self._scored else structs.replace(role, target=None)
            carried = carried_columns(opened.header, self._carry)
            self.carried_names = self.carried_names or [opened.header.names[k] for k in carried]
            sides = self._side_options(role.weights, role.offsets, opened.header.file)
            if self._sides is None and sides:
                total = sum(other.file.count(WHOLE) for other in self._opened(files))
                self._open_sides(total, sides)
            coded = [k for k in matcher.coded(role) if k not in carried]
            for table in opened.tables(WHOLE, role.used + carried, coded):
                table.whole = files.is_single and opened.file.is_whole(table)
                yield matcher.samples(table, role, self._sides, self._first, self._carry)
                self._first += table.rows
            self.remarks.note(*opened.header.notes)

    def _opened(self, files: Files) -> Iterator["PartFile"]:
        """The files that have rows."""
        from degas_zmq.data.parts import hive
        from degas_zmq.data.parts.table_parts import PartFile
        from degas_zmq.data.parts.tables import guess_dialect

        guessed, model = guess_dialect(files, self._schema)
        self.remarks.note(*model.header.notes)
        wanted = {*(self._schema.header or []), *self._carry, self._options.target}
        levels = {column.name: column.levels or [] for column in self._schema.columns or []}
        delta = files.listing.delta
        for file, source in files.sources():
            # A folder of the training data may be given by itself, with its key above it.
            partition: Partition = {
                key: text if text in levels.get(key, []) else hive.typed(text, False)
                for key, text in hive.of_path(source.name, "/").items()
                if key in wanted
            }
            table_file = model
            if file != guessed:
                table_file = files.module.open_table(
                    source, self._schema, model.dialect, alone=False
                )
            try:
                if delta:
                    opened = PartFile(table_file, delta.partitions[file], delta.columns)
                else:
                    opened = PartFile(table_file, partition)
            except Empty:
                continue
            if table_file.has_rows():
                yield opened


def _matrix_rows(files: Files, schema: Schema) -> int:
    return sum(
        dataset.features.shape[0]
        for _, source in files.sources()
        for dataset in matrices.batches(files.module, source, WHOLE, schema, training=False)
    )
