"""Plans the reading of a source of tables, and reads its parts."""

from functools import lru_cache

import numpy as np

from degas_zmq.data import encode, formats, limits
from degas_zmq.data.batch import Batch, Outline
from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import WHOLE, Empty, Source, Span
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts import hive
from degas_zmq.data.parts.plan import PART_BYTES, Files, no_rows
from degas_zmq.data.parts.reader import Reader
from degas_zmq.data.parts.recipe import Part, Recipe
from degas_zmq.data.parts.table_parts import PartFile
from degas_zmq.data.side_files import SideFiles, side_options
from degas_zmq.data.tables import cells, gaps, roles
from degas_zmq.data.tables.form import Form
from degas_zmq.data.tables.guess import FormGuess
from degas_zmq.data.tables.roles import Roles
from degas_zmq.data.tables.table import Table
from degas_zmq.data.tables.table_file import Dialect, TableFile
from degas_zmq.data.threads import threads_for_columns
from degas_zmq.data.values.narrowing import narrowest
from degas_zmq.data.values.words import Levels
from degas_zmq.errors import InputError

_TELLING_BYTES = 4_096  # a shorter file may have too few rows to show its layout
_MOST_SAMPLES = 32  # parts whose first rows decide which columns are text
_SAMPLED_COLUMNS = 2_000  # in all those parts together, so that a wide table is not slow to start
_ROW_BYTES = 12  # beside the features: a row's place, its target and its weight
_FEW_LEVELS = 100  # in a sample; all rows will then hardly have too many for one byte


def plan(files: Files) -> Reader | tuple[Outline, Batch]:
    """A reader of the parts, or else all rows of a single small file."""
    return _Planner(files).plan()


def guess_dialect(files: Files, schema: Schema | None) -> tuple[int, TableFile]:
    """The first file that is long enough to guess on, or else the longest; and its number."""
    sizes = [getattr(files.stamps.get(name), "size", 0) for name in files.listing.files]
    for file in sorted(range(len(sizes)), key=lambda k: -min(sizes[k], _TELLING_BYTES)):
        try:
            source = files.open(file)
            files.check_format(source)
            model = files.module.open_table(source, schema, None, alone=files.is_single)
            model.header  # noqa: B018 (it makes the guesses)
        except Empty:
            if files.is_single:
                raise
        else:
            return file, model
    raise no_rows(files.options)


class _Planner:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._options = files.options
        root, delta = files.listing.root, files.listing.delta
        self._declared = delta.columns if delta else []
        if delta:
            self._partitions = delta.partitions
        else:
            self._partitions = [] if root is None else hive.of_files(files.listing.files, root)
        self._guessed, self._model = guess_dialect(files, None)
        self._dialect: Dialect | None = self._model.dialect
        self._open = lru_cache(maxsize=1)(self._opened)
        self._sides: SideFiles | None = None

    def plan(self) -> Reader | tuple[Outline, Batch]:
        files, options = self._files, self._options
        first = self._first_with_rows()
        header = first.header
        header.notes = list(dict.fromkeys([*self._model.header.notes, *header.notes]))
        guess = FormGuess(header, self._dialect, options, roles.for_training(header, options))
        role = guess.form.roles_in(header, options)
        sides = side_options(options, role.weights, role.offsets)
        if files.is_single and (table := first.file.whole(role.used)) is not None:
            table.whole = True
            table.threads = threads_for_columns(table.rows, len(role.used))
            side_files = SideFiles(options, table.rows, sides)
            return encode.encode_whole(table, guess, role, options, side_files)

        width = len(header.names)
        width_bytes = self._model.width_bytes if width > limits.VERY_WIDE else 0
        limits.check_readers(1, width_bytes, width, options.data_name, options)
        sample = first.sample(WHOLE, role.used)
        assert sample is not None
        rate = self._model.rate(_row_bytes(sample, role, guess.form, options))
        del sample
        parts = files.parts(lambda file, source: self._spans(file, source, rate, guess.form))
        self._sides, rows = files.side_files(parts, self._count, sides)
        self._look_at_samples(guess, parts)
        self._look_further(guess, parts)
        recipe = Recipe(
            outline=guess.outline(options.data_name, single_file=files.is_single),
            file_format=formats.name_of(files.module),
            names=files.listing.files,
            side_rows=rows,
            sides=sides,
            form=guess.form,
            partitions=self._partitions if any(self._partitions) else [],
            declared=self._declared,
            width_bytes=width_bytes,
        )
        return files.reader(recipe, parts, self._sides)

    def _table_file(self, file: int, source: Source | None = None) -> TableFile:
        if file == self._guessed:
            return self._model
        source = source or self._files.open(file)
        opened: TableFile = self._files.module.open_table(source, None, self._dialect, alone=False)
        return opened

    def _opened(self, file: int) -> PartFile | None:
        """None for a file without rows."""
        try:
            return self._part_file(file, self._table_file(file))
        except Empty:
            return None

    def _part_file(self, file: int, table_file: TableFile) -> PartFile:
        partition = self._partitions[file] if self._partitions else {}
        return PartFile(table_file, partition, self._declared)

    def _first_with_rows(self) -> PartFile:
        files = self._files
        for file in [0] if files.is_single else (file for file, _ in files.sources()):
            if (opened := self._open(file)) and opened.file.has_rows():
                return opened
        raise no_rows(self._options)

    def _spans(self, file: int, source: Source, rate: float, form: Form) -> list[Span]:
        table_file = self._table_file(file, source)
        try:
            spans = table_file.spans(rate, PART_BYTES)
        except Empty:
            return []
        if spans and self._dialect is None:  # its header has been read, so a fault shows at once
            form.roles_in(self._part_file(file, table_file).header, self._options)
        return spans

    def _count(self, part: Part) -> int:
        opened = self._open(part.file)
        return opened.file.count(part.span) if opened else 0

    def _look_at_samples(self, guess: FormGuess, parts: list[Part]) -> None:
        columns = len(guess.form.features)
        count = min(len(parts), _MOST_SAMPLES, max(_SAMPLED_COLUMNS // columns, 2))
        for k in range(count):
            part = parts[k * (len(parts) - 1) // max(count - 1, 1)]
            if (opened := self._open(part.file)) is None:
                continue
            role = guess.form.roles_in(opened.header, self._options)
            looked_at = guess.worth_a_look(opened.header)
            if looked_at and (table := opened.sample(part.span, _with_weights(looked_at, role))):
                encode.prepare(table, role, self._options, self._sides, part.first)
                guess.look(table, looked_at)

    def _look_further(self, guess: FormGuess, parts: list[Part]) -> None:
        """Reads on, to the end if need be, until every column has shown a value."""
        for part in parts:
            if not guess.undecided():
                return
            if (opened := self._open(part.file)) is None:
                continue
            role, first = guess.form.roles_in(opened.header, self._options), part.first
            places = {name: k for k, name in enumerate(opened.header.names)}
            wanted = _with_weights([places[name] for name in guess.undecided()], role)
            for table in opened.tables(part.span, wanted, []):
                encode.prepare(table, role, self._options, self._sides, first)
                guess.look(table, [places[name] for name in guess.undecided()])
                first += table.rows
                if not guess.undecided():
                    return


def _with_weights(columns: list[int], role: Roles) -> list[int]:
    return columns if role.weights is None else [*columns, role.weights]


def _row_bytes(sample: Table, role: Roles, form: Form, options: ReadOptions) -> float:
    """What a row is likely to take in a slab."""
    sample.missing_words = gaps.missing_words(sample, options, None)
    total = _ROW_BYTES + 8 * bool(options.offset_sources)
    forced = set(form.forced)
    cells.parse_together(sample, role.features)
    for k in role.features:
        try:
            is_forced = sample.names[k] in forced
            values = cells.levels(sample, k) if is_forced else cells.examine(sample, k).values
        except InputError:  # reported later, unless its row has no weight
            total += 8
            continue
        if isinstance(values, Levels):
            total += 1 if len(values.names) < _FEW_LEVELS else 4  # with a share of the levels
        else:
            total += np.dtype(narrowest(values)).itemsize
    return total
