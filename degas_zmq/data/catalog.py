"""A source as a list of shards: the one way by which training data is read."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache

import msgspec
import numpy as np
from msgspec.structs import replace

from degas_zmq.data import builtin, limits
from degas_zmq.data.batch import Batch, Outline, Values
from degas_zmq.data.dataset import Matrix, stored_values
from degas_zmq.data.limits import READING_BYTES
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts import listing, matrices, stamps
from degas_zmq.data.parts.plan import Files, held_bytes, is_portable
from degas_zmq.data.parts.reader import Reader
from degas_zmq.data.parts.recipe import Recipe
from degas_zmq.data.shards import blocks
from degas_zmq.data.shards.buffers import Allocate
from degas_zmq.data.shards.converter import FEWEST_ROWS, Converter
from degas_zmq.data.shards.survey import Survey
from degas_zmq.data.threads import threads_for, threads_for_columns
from degas_zmq.data.values.arrays import check_finite
from degas_zmq.data.values.narrowing import narrowest
from degas_zmq.errors import InputError

ONE_SLAB_BYTES = 256_000_000  # rows in memory up to this size stay together
SHARD_BYTES = 64_000_000  # of those beyond it
_LEVEL_BYTES = 64  # in a shard's vocabulary and its report
_USUAL_LEVELS = 50_000  # in one shard and column, however high --max-levels is
_SIDE_ROW_BYTES = 64  # while a side file of text is parsed
_SLAB_BYTES = 4_096  # a header, and padding
_CHECKED_FILES = 8  # by `visible`; `convert` checks each file that it reads


class Catalog:
    """The shards of a source, as the master knows them before they are read.

    They depend on the source and its options, not on the workers.
    """

    def __init__(self, outline: Outline, sizes: list[int], files: list[str]) -> None:
        self.sizes = sizes  # estimates of the shards' bytes
        self.recipe = b""  # for `convert` on a worker; empty if only the master can read
        self.files = files  # absolute paths of all inputs
        self.values = sum(sizes) // 4  # about how many it stores, for choosing the workers
        self.outline = outline

    def convert(self, shard: int, allocate: Allocate, spill: str | None = None) -> bytes:
        """As the function `convert`, but on the master."""
        raise NotImplementedError

    def release(self) -> None:
        """Frees the rows held in memory, once every shard has been converted and stored."""

    def survey(self) -> Survey:
        return Survey(self.outline, len(self.sizes))

    def check_unchanged(self) -> None:
        """Raises InputError if a file has changed that may be read again."""

    def check_room(self, readers: int) -> None:
        """Refuse a table so wide that this many processes cannot read it side by side."""


class _Held(Catalog):
    """Rows that the master has in memory. Each shard is one slab."""

    def __init__(self, outline: Outline, converters: list[Converter]) -> None:
        options = outline.options
        inputs = (*options.sources, *options.side_names)
        paths = (os.path.abspath(os.path.expanduser(name)) for name in inputs if name)  # noqa: PTH100, PTH111
        files = [path for path in paths if os.path.isfile(path)]  # noqa: PTH113
        super().__init__(outline, [converter.slab_bytes() for converter in converters], files)
        self._converters = converters

    def convert(self, shard: int, allocate: Allocate, spill: str | None = None) -> bytes:
        self._converters[shard].pack(allocate)
        return self._converters[shard].report()

    def release(self) -> None:
        self._converters = []


class _InParts(Catalog):
    def __init__(self, reader: Reader) -> None:

        recipe = reader.recipe
        sizes = [sum(p.span.size + _SLAB_BYTES for p in parts) for parts in recipe.shards]
        paths = [os.fsdecode(stamp.path) for stamp in recipe.stamps.values()]
        super().__init__(recipe.outline, sizes, paths)
        self._reader: Reader | None = reader
        self._recipe = recipe
        if is_portable(recipe):
            with suppress(UnicodeEncodeError):  # a name that is not UTF-8 leaves it to the master
                self.recipe = msgspec.msgpack.encode(recipe)

    def convert(self, shard: int, allocate: Allocate, spill: str | None = None) -> bytes:
        assert self._reader is not None
        return _convert(self._reader, shard, allocate, spill)

    def release(self) -> None:
        if not self.recipe:
            self._reader = None

    def check_room(self, readers: int) -> None:
        recipe, outline = self._recipe, self.outline
        count = min(readers, len(self.sizes)) if self.recipe else 1
        width = len(recipe.form.header) if recipe.form else 0
        limits.check_readers(count, recipe.width_bytes, width, outline.name, outline.options)

    def check_unchanged(self) -> None:

        if not self.recipe:
            return
        for stamp in self._recipe.stamps.values():
            stamp.check(copies=False)
        if self._recipe.declared:  # later commits leave this version of a Delta table as it is
            return
        known = set(self._recipe.names)
        for name in listing.list_files(self.outline.options).files:
            if name not in known:
                raise stamps.Changed(name, "was added")


def open_source(options: ReadOptions, seed: int) -> Catalog:
    """Lists the parts of the data that `options` name, and makes every guess about them."""
    limits.check_options(options)
    with _within_memory(options.data_name):
        planned = _plan(options)
        if isinstance(planned, tuple):
            return open_batch(*planned, seed)

        recipe = planned.recipe
        recipe.seed = seed
        parts = [part for parts in recipe.shards for part in parts]
        if not recipe.outline.single_file or sum(p.span.size for p in parts) > held_bytes(options):
            if recipe.width_bytes:
                gc.collect()  # the planner refers to itself, and holds the files that it opened
                _give_back_memory()
            return _InParts(planned)
        converter = Converter(recipe.outline, seed, 0)
        for batch in planned.batches(parts):
            converter.add(batch)
        _give_back_memory()
        return _Held(recipe.outline, [converter])


def open_batch(outline: Outline, batch: Batch, seed: int) -> Catalog:
    """Return the catalog of rows in memory.

    A caller's matrix is checked here for whether it is finite: finding its stored type often tells
    that too.
    """
    features = batch.features
    dtype = _stored_type(features)
    is_narrowed = isinstance(features, np.ndarray) and np.dtype(dtype).itemsize < features.itemsize
    if not (outline.surveyed or isinstance(features, list) or is_narrowed):
        threads = threads_for(stored_values(features))
        check_finite(features, outline.name, threads=threads, weights=batch.weights)
    count = _shard_count(batch, dtype)
    step = max(-(-batch.rows // count), 1)
    threads = threads_for(stored_values(features) // count)
    if isinstance(features, list):
        threads = threads_for_columns(step, len(features))
    converters = []
    for shard, top in enumerate(range(0, max(batch.rows, 1), step)):
        converter = Converter(outline, seed, shard, threads, dtype)
        rows = batch.row_range(top, top + step)
        converter.add(rows if shard else replace(rows, tally=batch.tally))
        converters.append(converter)
    catalog = _Held(outline, converters)
    catalog.values = stored_values(features)
    return catalog


def convert(recipe: bytes, shard: int, allocate: Allocate, spill: str | None = None) -> bytes:
    """Reads a shard into slabs, and returns its report for the `Survey`.

    `allocate` is called once for each slab, of which there may be none. A Parquet row group too
    large for memory passes through a nameless file in the folder `spill`.
    """
    return _convert(_reader(recipe), shard, allocate, spill)


def end_reading() -> None:
    """Call when the shards have been read for now: frees what `convert` has kept."""
    if _reader.cache_info().currsize:
        _give_back_memory()


def visible(recipe: bytes) -> bool:
    """Whether this process finds the master's files, or copies of them, at the same paths."""
    if not recipe:
        return False
    stamps = list(_reader(recipe).recipe.stamps.values())
    some = stamps[:: max(len(stamps) // _CHECKED_FILES, 1)] + stamps[-2:]  # side files come last
    return all(stamp.matches(copies=True) for stamp in some)


def reading_bytes(recipe: bytes) -> int:
    """The most that `convert` takes, beside the imports and what `allocate` gives."""
    if not recipe:
        return READING_BYTES
    found = _reader(recipe).recipe
    text_columns = len(found.form.textual) if found.form else 0
    levels = text_columns * min(found.outline.options.max_levels, _USUAL_LEVELS)
    side_rows = (found.side_rows or 0) if found.sides_in_memory else 0
    whole_group = limits.ROOMY_BYTES if found.roomy else 0
    return (
        READING_BYTES
        + found.width_bytes
        + whole_group
        + _LEVEL_BYTES * levels
        + _SIDE_ROW_BYTES * side_rows
    )


def _plan(options: ReadOptions) -> Reader | tuple[Outline, Batch]:

    if builtin.is_named(options):
        return matrices.whole(builtin.read(options.sources[0]), options)
    files = Files(listing.list_files(options), options)
    if not hasattr(files.module, "open_table"):
        return matrices.plan(files)
    from degas_zmq.data.parts import tables

    return tables.plan(files)


def _stored_type(features: Matrix | list[Values]) -> str | None:
    """Of a dense matrix; None for anything else."""
    if not isinstance(features, np.ndarray):
        return None
    return narrowest(features, threads_for(features.size))


def _shard_count(batch: Batch, dtype: str | None) -> int:
    features = batch.features
    if isinstance(features, list):
        size = 8 * stored_values(features)  # at most
        return 1 if size <= ONE_SLAB_BYTES else -(-size // SHARD_BYTES)
    size = blocks.most_bytes(features, dtype)
    if size <= ONE_SLAB_BYTES:
        return 1
    # Shards of wide rows are larger, to have enough of them.
    wanted = min(-(-size // SHARD_BYTES), batch.rows // FEWEST_ROWS)
    return max(wanted, -(-size // ONE_SLAB_BYTES))


@lru_cache(maxsize=1)
def _reader(recipe: bytes) -> Reader:

    return Reader(msgspec.msgpack.decode(recipe, type=Recipe))


def _convert(reader: Reader, shard: int, allocate: Allocate, spill: str | None) -> bytes:
    recipe = reader.recipe
    try:
        converter = Converter(recipe.outline, recipe.seed, shard)
        return converter.convert(reader.batches(recipe.shards[shard], spill), allocate)
    finally:
        if not recipe.roomy:  # else the next shard is spared taking the pages anew
            _give_back_memory()


def _give_back_memory() -> None:
    """Arrow and the C library keep what was freed, which would count against the fit."""

    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@contextmanager
def _within_memory(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{name} does not fit in memory; split it into parts") from None
