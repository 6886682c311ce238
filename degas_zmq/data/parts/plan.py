"""What the planning of tables and of matrices share: opening the files, and cutting them up."""

from collections.abc import Callable, Iterator

from degas_zmq.data import formats, limits
from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Empty, Source, Span
from degas_zmq.data.names import counted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts import stamps
from degas_zmq.data.parts.listing import Listing
from degas_zmq.data.parts.reader import Reader
from degas_zmq.data.parts.recipe import Part, Recipe
from degas_zmq.data.parts.stamps import Stamp
from degas_zmq.data.side_files import SideFiles
from degas_zmq.errors import InputError

PART_BYTES = 36_000_000  # converted; one slab, or two
SHARD_BYTES = 48_000_000  # at most, unless one part has more, or the source is large
# Each shard costs the master a report. So beyond this size, shards grow with the source's root.
LARGE_BYTES = 2e9
MOST_GROWTH = 5.0
FEWEST_SHARDS = 32  # that a small source of many parts is given, to spread over the nodes
HELD_BYTES = 256_000_000  # a single file that converts to no more is read by the master
_HELD_SHARE = 0.1  # of --max-gigabytes, since the master has the rows twice for a moment


def held_bytes(options: ReadOptions) -> float:
    return min(HELD_BYTES, _HELD_SHARE * 1e9 * (options.max_gigabytes or float("inf")))


class Files:
    """A source's files, on the master. They all have the format of the first that is not empty."""

    def __init__(
        self, listing: Listing, options: ReadOptions, schema: Schema | None = None
    ) -> None:
        """`schema` is that of training, if these files are for prediction."""
        self.listing = listing
        self.options = options
        self.is_single = listing.root is None
        self.stamps: dict[str, Stamp] = {}
        self._pipes: dict[str, Source] = {}
        self._latest: Source | None = None
        for name in listing.files:
            self._stamp(name)
        first = next(self.sources(check=False), None)
        if first is None:
            raise no_rows(options)
        self.first = first[1]
        self.module = formats.find(self.first, options.file_format, schema)

    def open(self, file: int) -> Source:
        name = self.listing.files[file]
        if self._latest is None or self._latest.name != name:
            self._latest = self._pipes.get(name) or Source(name, self.options)
        if name not in self.stamps:
            self._pipes[name] = self._latest
        return self._latest

    def sources(self, *, check: bool = True) -> Iterator[tuple[int, Source]]:
        """Those that are not empty, with their numbers."""
        for file in range(len(self.listing.files)):
            try:
                source = self.open(file)
            except Empty:
                if self.is_single:
                    raise
                continue
            if check:
                self.check_format(source)
            yield file, source

    def check_format(self, source: Source) -> None:
        if self.is_single or self.options.file_format is not None:
            return
        wanted = formats.name_of(self.module)
        try:
            found = formats.name_of(formats.find(source))
        except InputError:
            found = "no known format"
        # Labels without features look like a table.
        if found != wanted and (wanted, found) != ("libsvm", "csv"):
            raise InputError(
                f"{source.name} is read as {found}, and {self.first.name} as {wanted}; mend or "
                "move one of them, or choose the parts with a glob"
            )

    def parts(self, spans_of: Callable[[int, Source], list[Span]]) -> list[Part]:
        """Of all files. Compressed text is judged by the first such file, to spare the rest."""
        parts: list[Part] = []
        rate: float | None = None
        for file, source in self.sources():
            stamp = self.stamps.get(source.name)
            is_packed = stamp and not source.is_plain and formats.name_of(self.module) != "parquet"
            if stamp and is_packed and rate is not None:
                spans = [Span(size=int(rate * stamp.size))]
            else:
                spans = spans_of(file, source)
                if stamp and is_packed and stamp.size > len(source.head):
                    rate = sum(span.size for span in spans) / stamp.size
            parts += [Part(file, span) for span in spans]
        return parts

    def side_files(
        self, parts: list[Part], count: Callable[[Part], int], sides: list[str]
    ) -> tuple[SideFiles | None, int | None]:
        """The side files, if any, and the source's rows. Each part learns its first row."""
        if not sides:
            return None, None
        for option in sides:
            self._stamp(getattr(self.options, option))
        rows = 0
        for part in parts:
            part.first = rows
            rows += count(part)
        return SideFiles(self.options, rows, sides), rows

    def reader(self, recipe: Recipe, parts: list[Part], sides: SideFiles | None) -> Reader:
        """The master's own reader, with the rest of the `recipe` filled in."""
        if not parts:
            raise no_rows(self.options)
        recipe.stamps = self.stamps
        recipe.shards = _grouped(parts)
        recipe.roomy = not recipe.outline.single_file and limits.is_roomy(self.options)
        # Text without rows has no bytes. Any other such file may be left by a writer that died.
        blank = [
            name
            for name in self.listing.files
            if name in self.stamps and not self.stamps[name].size
        ]
        if blank and recipe.file_format not in ("csv", "libsvm"):
            recipe.outline.notes.append(
                f"passed over {counted(len(blank), 'file')} of 0 bytes, such as {blank[0]}"
            )
        recipe.sides_in_memory = sides is not None and sides.in_memory
        recipe.outline.notes += sides.notes if sides else []
        # Side files are let go, unless they came through a pipe.
        return Reader(recipe, self._pipes, None if is_portable(recipe) else sides)

    def _stamp(self, name: str) -> None:
        if stamps.is_regular(name):
            self.stamps[name] = Stamp.of(name)


def is_portable(recipe: Recipe) -> bool:
    """Whether another process can open every input."""
    options = recipe.outline.options
    sides = [getattr(options, option) for option in recipe.sides]
    return all(name in recipe.stamps for name in (*recipe.names, *sides))


def no_rows(options: ReadOptions) -> InputError:
    return InputError(f"{options.data_name} has no rows of data; give at least one sample")


def _grouped(parts: list[Part]) -> list[list[Part]]:
    total = sum(part.span.size for part in parts)
    growth = min(max(total / LARGE_BYTES, 1.0) ** 0.5, MOST_GROWTH)
    most = min(total / FEWEST_SHARDS, growth * SHARD_BYTES)
    shards: list[list[Part]] = []
    size = 0
    for part in parts:
        if not shards or size + part.span.size / 2 > most:
            shards.append([])
            size = 0
        shards[-1].append(part)
        size += part.span.size
    return shards
