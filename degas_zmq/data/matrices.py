"""Data whose columns are known by position: taking columns out, and matching a model's width."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np
from msgspec import Struct, structs
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.batch import Batch, Sides, as_values
from degas_zmq.data.dataset import Csr, Dataset, Matrix, Schema, matrix_bytes, row_range
from degas_zmq.data.files.source import Source, Span
from degas_zmq.data.names import counted, position, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.remarks import Remarks, feature_as_offset
from degas_zmq.data.values import offsets
from degas_zmq.data.values.arrays import finite_matrix
from degas_zmq.data.values.vectors import as_targets, as_weights
from degas_zmq.data.values.words import Levels
from degas_zmq.errors import InputError

PIXEL_SCALE = 1 / 255
BATCH_BYTES = 20_000_000  # a batch of this size is a slab by itself
BATCH_ROWS = 1 << 20


class Selection(Struct, frozen=True):
    """Columns, counted from 0."""

    target: int | None
    weights: int | None
    removed: list[int]  # sorted: those two, the offsets, and the unwanted
    offsets: dict[str, int] = {}  # by option


def from_array(array: NDArray[Any], name: str, scale: float = 1.0, first_row: int = 0) -> Dataset:
    """Samples along the first axis; the other axes, as of images, are flattened."""
    if array.ndim > 0:
        array = array.reshape(len(array), math.prod(array.shape[1:]))
    features = finite_matrix(array, name, first_row)
    return Dataset(features, None, Schema(width=features.shape[1]), scale, first_row=first_row)


def batch_rows(row_bytes: float) -> int:
    return min(max(int(BATCH_BYTES // max(row_bytes, 1)), 1), BATCH_ROWS)


def rows_of(dataset: Dataset, start: int, stop: int) -> Dataset:
    return replace(
        dataset,
        features=row_range(dataset.features, start, stop),
        targets=None if dataset.targets is None else dataset.targets[start:stop],
        weights=None if dataset.weights is None else dataset.weights[start:stop],
        first_row=dataset.first_row + start,
        offsets={option: values[start:stop] for option, values in dataset.offsets.items()},
    )


def widened(dataset: Dataset, width: int) -> Dataset:
    """Sparse rows that do not state their width, with that of their whole source."""
    assert isinstance(dataset.features, Csr)
    features = replace(dataset.features, shape=(dataset.features.shape[0], width))
    return replace(dataset, features=features, schema=replace(dataset.schema, width=width))


def base_note(base: int) -> str:
    return f"feature indices count from {base}; --index-base {1 - base} changes that"


def no_pairs(name: str) -> InputError:
    return InputError(f"{name} has no pair index:value; check that it is LIBSVM text")


def batches(
    module: ModuleType, source: Source, span: Span, schema: Schema | None, *, training: bool
) -> Iterator[Dataset]:
    """A part's rows. A format that cannot stream is read whole, and then cut."""
    if hasattr(module, "batches"):
        yield from module.batches(source, span, schema)
    else:
        yield from in_batches(module.read(source, None if training else schema))


def in_batches(dataset: Dataset) -> Iterator[Dataset]:
    rows = dataset.features.shape[0]
    step = batch_rows(matrix_bytes(dataset.features) / max(rows, 1))
    return (rows_of(dataset, top, top + step) for top in range(0, rows, step))


def closed_schema(extents: list[tuple[int, int]], options: ReadOptions, name: str) -> Schema:
    """The width and the index base of files with these lowest and highest indices."""
    highest = max(high for _, high in extents)
    if highest < 0:
        raise no_pairs(name)
    base = options.index_base
    if base is None:
        base = min(1, *(low for low, _ in extents))
    return Schema(width=highest + 1 - base, index_base=base)


def as_wide(dataset: Dataset, schema: Schema, name: str, first: str) -> Dataset:
    """Rows of the part `name`, which must have the columns that `schema` has from `first`."""
    width = schema.stored_width or schema.width
    if dataset.schema.index_base is not None and dataset.features.shape[1] <= width:
        return widened(dataset, width)
    if dataset.features.shape[1] != width:
        raise InputError(
            f"{name} has {counted(dataset.features.shape[1], 'column')}, and {first} has "
            f"{width:,}; give parts with the same columns"
        )
    if dataset.scale != schema.scale:
        raise InputError(f"only one of {name} and {first} holds 8-bit pixels; save both in one way")
    return dataset


def select(
    sample: Dataset, options: ReadOptions, name: str
) -> tuple[Selection, Schema, list[str] | None]:
    """Which columns of training data are no features; and the schema and names of the rest."""
    schema = structs.replace(sample.schema, scale=sample.scale)
    width, base = sample.features.shape[1], schema.index_base or 0
    removed = {_require(word, sample, "--drop", name) for word in options.drop or []}
    if options.keep is not None:
        wanted = {_require(word, sample, "--keep", name) for word in options.keep}
        removed |= set(range(width)) - wanted
    target = None
    if options.target is not None and not options.labels and schema.target is None:
        target = _require(options.target, sample, "--target", name)
        schema.target = str(target + base)
    weights = position(options.weights or "", width, base) if sample.weights is None else None
    places = _offset_columns(sample, options.offset_sources, width, base)
    arrays = {option: options.offset_sources[option] for option in sample.offsets}
    schema.offsets = offsets.origins(
        options, arrays | {o: str(k + base) for o, k in places.items()}
    )
    removed |= {index for index in (target, weights, *places.values()) if index is not None}
    selection = Selection(target, weights, sorted(removed), places)
    if not removed:
        return selection, schema, sample.feature_names
    if len(removed) == width:
        raise InputError(f"no column of {name} is left as a feature; leave fewer out")
    schema = structs.replace(
        schema, width=width - len(removed), stored_width=width, removed=selection.removed
    )
    names = sample.feature_names or [f"x{k + base}" for k in range(width)]
    return selection, schema, [label for k, label in enumerate(names) if k not in removed]


def selected(dataset: Dataset, selection: Selection, name: str) -> Dataset:
    """Training data with its targets and weights taken out of the features."""
    features = dataset.features
    if selection.target is not None:
        dataset = _with_targets(dataset, selection.target, name)
    if selection.weights is not None:
        weights = as_weights(_column(features, selection.weights), name, dataset.first_row)
        dataset = replace(dataset, weights=weights)
    dataset = _with_offsets(dataset, selection.offsets, name)
    if not selection.removed:
        return dataset
    return replace(dataset, features=_without(features, selection.removed))


def with_sides(dataset: Dataset, sides: Sides | None, first: int) -> Dataset:
    """`first` is the first row of `dataset`, counted along the source."""
    if sides is None:
        return dataset
    rows = dataset.features.shape[0]
    labels, weights = sides.labels(first, rows), sides.weights(first, rows)
    assert not isinstance(labels, Levels)  # a file gives strings
    return replace(
        dataset,
        targets=dataset.targets if labels is None else labels,
        weights=dataset.weights if weights is None else weights,
        offsets={**dataset.offsets, **sides.offsets(first, rows)},
    )


def offsets_of(
    dataset: Dataset, sides: Sides | None, first: int, name: str, *, training: bool = True
) -> NDArray[np.float64] | None:
    """Of rows that are `with_sides`."""
    fault = offsets.at_row(name, dataset.first_row)
    fault = sides.fault(first, fault) if sides else fault
    return offsets.combined(dataset.offsets, dataset.weights, fault, training=training)


def as_batch(dataset: Dataset, sides: Sides | None, first: int, name: str) -> Batch:
    dataset = with_sides(dataset, sides, first)
    if dataset.targets is None:
        raise InputError(
            f"{name} has no targets; give a file with --labels or a column with --target"
        )
    known = offsets_of(dataset, sides, first, name)
    return Batch(dataset.features, as_values(dataset.targets), dataset.weights, offsets=known)


def conform(
    dataset: Dataset, schema: Schema, options: ReadOptions, name: str, remarks: Remarks
) -> Dataset:
    """Data for prediction, with the columns of the training data."""
    features, width = dataset.features, schema.stored_width or schema.width
    open_ended = schema.index_base is not None  # a LIBSVM file does not state its width
    if features.shape[1] == schema.width and dataset.schema.index_base is None:
        width = schema.width  # already without the columns that training took out
    elif isinstance(features, Csr) and (open_ended or features.shape[1] == width):
        dataset = replace(dataset, features=_resized(features, width, remarks))
    elif features.shape[1] != width:
        raise InputError(
            f"{name} has {counted(features.shape[1], 'column')} and the model was trained on "
            f"{width:,}; give data with the same columns"
        )
    base = schema.index_base or 0
    column = position(options.weights or "", width, base) if dataset.weights is None else None
    if column is not None:
        weights = as_weights(_column(dataset.features, column), name, dataset.first_row)
        dataset = replace(dataset, weights=weights)
    words = (schema.offsets if width != schema.width else {}) | options.offset_sources
    places = _offset_columns(dataset, words, width, base)
    for option, k in places.items():
        if width == schema.width or k not in schema.removed:
            remarks.warn(feature_as_offset(option, str(k + base)))
    dataset = _with_offsets(dataset, places, name)
    if width != schema.width:
        index = position(schema.target or "", width, base)
        if index is not None and dataset.targets is None:
            dataset = _with_targets(dataset, index, name)
        dataset = replace(dataset, features=_without(dataset.features, schema.removed))
    if dataset.scale != schema.scale and getattr(features, "dtype", None) == np.uint8:
        how = "left unscaled" if schema.scale == 1 else "divided by 255"
        remarks.note(f"8-bit values are {how}, as they were in training")
        dataset = replace(dataset, scale=schema.scale)
    return replace(dataset, schema=schema)


def _require(word: str, dataset: Dataset, flag: str, name: str) -> int:
    width, base = dataset.features.shape[1], dataset.schema.index_base or 0
    if dataset.feature_names and word in dataset.feature_names:
        return dataset.feature_names.index(word)
    index = position(word, width, base)
    if index is None:
        raise InputError(
            f"{name} has no column {quoted(word)} for {flag}; "
            f"give a number from {base} to {width - 1 + base}, or -1 for the last"
        )
    return index


def _with_targets(dataset: Dataset, index: int, name: str) -> Dataset:
    values = _column(dataset.features, index)
    return replace(dataset, targets=as_targets(values, len(values), name, dataset.first_row))


def _offset_columns(
    dataset: Dataset, words: dict[str, str], width: int, base: int
) -> dict[str, int]:
    """The columns that `words` name, for the options that `dataset` has no values of."""
    places = {o: position(word, width, base) for o, word in words.items()}
    return {o: k for o, k in places.items() if k is not None and o not in dataset.offsets}


def _with_offsets(dataset: Dataset, places: dict[str, int], name: str) -> Dataset:
    found = {
        option: offsets.as_numbers(_column(dataset.features, k), name, dataset.first_row)
        for option, k in places.items()
    }
    return replace(dataset, offsets=dataset.offsets | found)


def _column(matrix: Matrix, index: int) -> NDArray[Any]:
    if not isinstance(matrix, Csr):
        return matrix[:, index]
    entries = np.flatnonzero(matrix.indices == index)
    column = np.zeros(matrix.shape[0])
    column[np.searchsorted(matrix.indptr, entries, "right") - 1] = matrix.values[entries]
    return column


def _without(matrix: Matrix, removed: list[int]) -> Matrix:
    if isinstance(matrix, Csr):
        rest = _entries(matrix, ~np.isin(matrix.indices, removed), matrix.shape[1] - len(removed))
        shift = np.searchsorted(removed, rest.indices).astype(np.int32)
        return replace(rest, indices=rest.indices - shift)
    kept = np.delete(np.arange(matrix.shape[1]), removed)
    if kept[-1] - kept[0] + 1 == len(kept):
        return matrix[:, kept[0] : kept[-1] + 1]  # still a view of the mapped file
    return matrix.take(kept, axis=1)


def _entries(matrix: Csr, chosen: NDArray[np.bool_], width: int) -> Csr:
    indptr = matrix.indptr - np.searchsorted(np.flatnonzero(~chosen), matrix.indptr)
    return Csr(indptr, matrix.indices[chosen], matrix.values[chosen], (matrix.shape[0], width))


def _resized(matrix: Csr, width: int, remarks: Remarks) -> Csr:
    known = (matrix.indices >= 0) & (matrix.indices < width)
    remarks.add_sparse(matrix.shape[1], width, matrix.indices[~known])
    if known.all():
        return replace(matrix, shape=(matrix.shape[0], width))
    return _entries(matrix, known, width)
