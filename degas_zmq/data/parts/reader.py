"""Reads the parts of a recipe, a batch at a time."""

import os
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType

from msgspec import structs

from degas_zmq.data import formats, matrices
from degas_zmq.data.batch import Batch
from degas_zmq.data.files.source import Source
from degas_zmq.data.parts.recipe import Part, Recipe
from degas_zmq.data.side_files import SideFiles
from degas_zmq.errors import InputError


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
            from degas_zmq.data.parts.table_parts import table_batches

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
