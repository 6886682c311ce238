"""Plans the reading of a source whose columns are known by position."""

import numpy as np
from msgspec.structs import replace

from degas_zmq.data import formats, limits, matrices
from degas_zmq.data.batch import Batch, Outline
from degas_zmq.data.dataset import Csr, Dataset, Schema
from degas_zmq.data.files.source import Source, Span
from degas_zmq.data.matrices import Selection
from degas_zmq.data.names import position
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts.plan import PART_BYTES, Files, held_bytes, no_rows
from degas_zmq.data.parts.reader import Reader
from degas_zmq.data.parts.recipe import Part, Recipe
from degas_zmq.data.side_files import SideFiles, side_options
from degas_zmq.errors import InputError


def plan(files: Files) -> Reader | tuple[Outline, Batch]:
    """A reader of the parts, or else all rows of a single file that is small or cannot be split."""
    module, options = files.module, files.options

    def spans_of(file: int, source: Source) -> list[Span]:
        if hasattr(module, "spans"):
            spans: list[Span] = module.spans(source, PART_BYTES)
            return spans
        return [Span(size=source.estimated_bytes())]

    is_held = files.is_single and not hasattr(module, "spans")
    parts = [] if is_held else files.parts(spans_of)
    if files.is_single and sum(part.span.size for part in parts) <= held_bytes(options):
        return whole(module.read(files.first, None), options)

    sample, open_ended = _sample(files, parts)
    outline, selection = _outline(sample, options)
    outline.single_file = files.is_single
    outline.open_ended = open_ended
    in_files = _side_options(sample, selection, options)

    def count(part: Part) -> int:
        found = matrices.batches(module, files.open(part.file), part.span, None, training=True)
        return sum(dataset.features.shape[0] for dataset in found)

    sides, rows = files.side_files(parts, count, in_files)
    recipe = Recipe(
        outline=outline,
        file_format=formats.name_of(module),
        names=files.listing.files,
        side_rows=rows,
        sides=in_files,
        selection=selection,
    )
    return files.reader(recipe, parts, sides)


def whole(dataset: Dataset, options: ReadOptions) -> tuple[Outline, Batch]:
    """Of a source that has been read into memory."""
    outline, selection = _outline(dataset, options)
    in_files = _side_options(dataset, selection, options)
    dataset = matrices.selected(dataset, selection, outline.name)
    sides = SideFiles(options, dataset.features.shape[0], in_files)
    outline.notes += sides.notes
    return outline, matrices.as_batch(dataset, sides, 0, outline.name)


def _outline(sample: Dataset, options: ReadOptions) -> tuple[Outline, Selection]:
    name = options.data_name
    if options.categorical:
        raise InputError(f"{name} is not a table of named columns; leave out --categorical")
    limits.check_width(sample.features.shape[1], name, options)
    selection, schema, names = matrices.select(sample, options, name)
    outline = Outline(
        name=name, options=options, schema=schema, feature_names=names, notes=list(sample.notes)
    )
    return outline, selection


def _side_options(sample: Dataset, selection: Selection, options: ReadOptions) -> list[str]:
    weights = selection.weights if sample.weights is None else sample.weights
    return side_options(options, weights, [*sample.offsets, *selection.offsets])


def _sample(files: Files, parts: list[Part]) -> tuple[Dataset, bool]:
    """Some rows, or none, with the source's columns; and whether later rows may have more."""
    module, options = files.module, files.options
    if not hasattr(module, "extent"):
        for part in parts:
            source = files.open(part.file)
            for dataset in matrices.batches(module, source, part.span, None, training=True):
                return dataset, False
        raise no_rows(options)
    # Columns can be named only once the width and the base are known, which takes a pass.
    names_columns = options.drop or options.keep is not None or options.target is not None
    words = options.weights or "", *options.offset_sources.values()
    if names_columns or any(position(word, limits.LARGEST_WIDTH) is not None for word in words):
        extents = [module.extent(source) for _, source in files.sources()]
        schema = matrices.closed_schema(extents, options, options.data_name)
        notes = (
            [] if options.index_base is not None else [matrices.base_note(schema.index_base or 0)]
        )
        return replace(_no_rows(schema), notes=notes), False
    base = module.likely_base(files.first) if options.index_base is None else options.index_base
    return _no_rows(Schema(width=0, index_base=base)), True


def _no_rows(schema: Schema) -> Dataset:
    features = Csr(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0), (0, schema.width))
    return Dataset(features, None, schema)
