"""Data whose columns are known by position: taking columns out, and matching a model's width."""

import math
from typing import Any

import numpy as np
from msgspec import structs
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.arrays import as_matrix
from degas_zmq.data.dataset import Csr, Dataset, Matrix, Schema
from degas_zmq.data.names import counted, position, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.vectors import as_targets, as_weights
from degas_zmq.errors import InputError

PIXEL_SCALE = 1 / 255


def from_array(array: NDArray[Any], name: str, scale: float = 1.0) -> Dataset:
    """Samples along the first axis; the other axes, as of images, are flattened."""
    if array.ndim > 0:
        array = array.reshape(len(array), math.prod(array.shape[1:]))
    features = as_matrix(array, name)
    return Dataset(features, None, Schema(width=features.shape[1]), scale)


def select(dataset: Dataset, options: ReadOptions, name: str) -> Dataset:
    """Training data without the columns that are targets, weights or unwanted."""
    features, schema = dataset.features, dataset.schema
    width, base = features.shape[1], schema.index_base or 0
    removed = {_require(word, dataset, "--drop", name) for word in options.drop or []}
    if options.keep is not None:
        wanted = {_require(word, dataset, "--keep", name) for word in options.keep}
        removed |= set(range(width)) - wanted
    if options.target is not None and not options.labels and schema.target is None:
        removed.add(index := _require(options.target, dataset, "--target", name))
        dataset = _with_targets(dataset, index, name)
        schema = structs.replace(schema, target=str(index + base))
    column = position(options.weights or "", width, base) if dataset.weights is None else None
    if column is not None:
        removed.add(column)
        weights = as_weights(_column(features, column), features.shape[0], name)
        dataset = replace(dataset, weights=weights)
    schema = structs.replace(schema, scale=dataset.scale)
    if not removed:
        return replace(dataset, schema=schema)
    if len(removed) == width:
        raise InputError(f"no column of {name} is left as a feature; leave fewer out")
    schema = structs.replace(
        schema, width=width - len(removed), stored_width=width, removed=sorted(removed)
    )
    names = dataset.feature_names or [f"x{k + base}" for k in range(width)]
    return replace(
        dataset,
        features=_without(features, schema.removed),
        feature_names=[label for k, label in enumerate(names) if k not in removed],
        schema=schema,
    )


def conform(dataset: Dataset, schema: Schema, options: ReadOptions, name: str) -> Dataset:
    """Data for prediction, with the columns of the training data."""
    features, width = dataset.features, schema.stored_width or schema.width
    open_ended = schema.index_base is not None  # a LIBSVM file does not state its width
    if features.shape[1] == schema.width and dataset.schema.index_base is None:
        width = schema.width  # already without the columns that training took out
    elif isinstance(features, Csr) and (open_ended or features.shape[1] == width):
        dataset = replace(dataset, features=_resized(features, width, dataset.notes))
    elif features.shape[1] != width:
        raise InputError(
            f"{name} has {counted(features.shape[1], 'column')} and the model was trained on "
            f"{width:,}; give data with the same columns"
        )
    base = schema.index_base or 0
    column = position(options.weights or "", width, base) if dataset.weights is None else None
    if column is not None:
        weights = as_weights(_column(dataset.features, column), features.shape[0], name)
        dataset = replace(dataset, weights=weights)
    if width != schema.width:
        index = position(schema.target or "", width, base)
        if index is not None and dataset.targets is None:
            dataset = _with_targets(dataset, index, name)
        dataset = replace(dataset, features=_without(dataset.features, schema.removed))
    if dataset.scale != schema.scale and getattr(features, "dtype", None) == np.uint8:
        how = "left unscaled" if schema.scale == 1 else "divided by 255"
        dataset.notes.append(f"8-bit values are {how}, as they were in training")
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
    return replace(dataset, targets=as_targets(values, len(values), name))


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


def _resized(matrix: Csr, width: int, notes: list[str]) -> Csr:
    known = (matrix.indices >= 0) & (matrix.indices < width)
    if known.all():
        if matrix.shape[1] < width:
            notes.append(f"the file has {matrix.shape[1]:,} of {width:,} features; the rest are 0")
        return replace(matrix, shape=(matrix.shape[0], width))
    unseen = matrix.indices[~known]
    notes.append(
        f"ignored {counted(len(np.unique(unseen)), 'feature')} unseen in training "
        f"({counted(len(unseen), 'value')})"
    )
    return _entries(matrix, known, width)
