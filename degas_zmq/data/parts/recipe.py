"""All that a process needs to read any shard of a source."""

import os
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType

from msgspec import Struct, structs

from degas_zmq.data import formats, matrices
from degas_zmq.data.batch import Batch, Outline
from degas_zmq.data.files.side_files import SideFiles
from degas_zmq.data.files.source import Source, Span
from degas_zmq.data.matrices import Selection
from degas_zmq.data.parts.stamps import Stamp
from degas_zmq.data.tables.form import Form
from degas_zmq.errors import InputError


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
    form: Form | None = None  # of a table
    partitions: list[dict[str, str | int | None]] = []  # of a table's files; empty if it has none
    selection: Selection | None = None  # of a matrix


class Reader:
    """Reads the parts of a recipe. The master may hand it what cannot be opened twice."""

    def __init__(
        self, recipe: Recipe, pipes: dict[str, Source] | None = None, sides: SideFiles | None = None
    ) -> None:
        self.recipe = recipe
        self._pipes = pipes or {}
        self._given_sides = sides

    def batches(self, parts: list[Part], spill: str | None = None) -> Iterator[Batch]:
        """A file that changes before or while it is read is reported as such, not as damaged."""
        for part in parts:
            name = self.recipe.names[part.file]
            stamps = [self.recipe.stamps[name]] if name in self.recipe.stamps else []
            try:
                for stamp in stamps:
                    stamp.check(copies=True)
                yield from self._batches(part, self._source(name), spill)
            except InputError:
                for stamp in stamps:
                    stamp.check(copies=True)
                raise
            for stamp in stamps:
                stamp.check(copies=True)

    @cached_property
    def _module(self) -> ModuleType:
        return formats.named(self.recipe.file_format)

    @cached_property
    def _sides(self) -> SideFiles | None:
        recipe, options = self.recipe, self.recipe.outline.options
        if self._given_sides is not None or recipe.side_rows is None:
            return self._given_sides
        paths = {}
        for field in recipe.sides:
            if stamp := recipe.stamps.get(getattr(options, field)):
                stamp.check(copies=True)
                paths[field] = os.fsdecode(stamp.path)
        options = structs.replace(options, **paths)
        return SideFiles(options, recipe.side_rows, recipe.sides)

    def _source(self, name: str) -> Source:
        if name in self._pipes:
            return self._pipes[name]
        path = os.fsdecode(self.recipe.stamps[name].path)
        source = Source(name, self.recipe.outline.options, path)
        source.roomy = self.recipe.roomy
        return source

    def _batches(self, part: Part, source: Source, spill: str | None) -> Iterator[Batch]:
        recipe, first = self.recipe, part.first
        if recipe.form is not None:
            from degas_zmq.data.parts.tables import table_batches

            yield from table_batches(recipe, part, source, self._sides, spill)
            return
        assert recipe.selection is not None
        schema = recipe.outline.schema
        for dataset in matrices.batches(self._module, source, part.span, schema, training=True):
            if not recipe.outline.open_ended:
                dataset = matrices.as_wide(dataset, schema, source.name, recipe.names[0])
            dataset = matrices.selected(dataset, recipe.selection, source.name)
            yield matrices.as_batch(dataset, self._sides, first, source.name)
            first += dataset.features.shape[0]
