"""From the user's options to a checked data set, for training or for prediction."""

import numpy as np
from msgspec import structs
from msgspec.structs import replace

from degas_zmq.data import builtin, formats, limits, matrices, side_files
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.tables.spelling import MISSING_TEXT
from degas_zmq.errors import InputError


def read(options: ReadOptions, schema: Schema | None = None) -> Dataset:
    """The data that `options` name.

    Without a `schema` it is training data and must have targets. With one, it is read as the
    training file was, into the same features, and targets are optional.
    """
    if options.data is None:
        raise InputError("no data was given; name a file or builtin:NAME with --data")
    _check(options)
    name = options.data
    if schema is not None and options.missing_words is None:
        options = structs.replace(options, missing_words=schema.missing_words)
    try:
        dataset = _with_side_files(_samples(name, options, schema), options)
    except MemoryError:
        raise InputError(f"{options.data} does not fit in memory; use fewer rows") from None
    if schema is not None:
        return dataset
    if dataset.targets is None:
        raise InputError(
            f"{name} has no targets; give a file with --labels or a column with --target"
        )
    return replace(dataset, schema=_with_words(dataset, options))


def _with_words(dataset: Dataset, options: ReadOptions) -> Schema:
    """The training schema, with what it takes to tell gaps from labels in another file."""
    labels, label_words = dataset.targets, []
    if labels is not None and labels.dtype.kind == "U":
        labels = labels if dataset.weights is None else labels[dataset.weights > 0]
        label_words = [word for word in MISSING_TEXT if word and np.any(labels == word)]
    return structs.replace(
        dataset.schema, missing_words=options.missing_words, label_words=label_words
    )


def _check(options: ReadOptions) -> None:
    for field in "max_features", "max_levels", "max_expansion", "max_gigabytes":
        if (limit := getattr(options, field)) is not None and not limit > 0:
            raise InputError(f"--{field.replace('_', '-')} is {limit}; give a positive number")
    if options.index_base not in (None, 0, 1):
        raise InputError(f"--index-base is {options.index_base}; give 0 or 1")
    if (options.skip_lines or 0) < 0:
        raise InputError(f"--skip-lines is {options.skip_lines}; give 0 or more")


def _samples(name: str, options: ReadOptions, schema: Schema | None) -> Dataset:
    if name.startswith(builtin.PREFIX):
        found = builtin.read(name)
    else:
        source = Source(name, options)
        found = formats.find(source, options.file_format, schema).read(source, schema)
    if found.schema.columns is not None:
        return found  # a table, whose columns were chosen by name
    if options.categorical:
        raise InputError(f"{name} is not a table of named columns; leave out --categorical")
    if schema is not None:
        return matrices.conform(found, schema, options, name)
    limits.check_width(found.features.shape[1], name, options)
    return matrices.select(found, options, name)


def _with_side_files(dataset: Dataset, options: ReadOptions) -> Dataset:
    kept = slice(None) if dataset.kept is None else dataset.kept
    rows = dataset.features.shape[0] if dataset.kept is None else len(dataset.kept)
    if options.labels is not None:
        reading = options
        if options.missing_words is None and dataset.schema.label_words:
            words = [word for word in MISSING_TEXT if word not in dataset.schema.label_words]
            reading = structs.replace(options, missing_words=words)
        labels = side_files.read_labels(options.labels, rows, reading, dataset.notes)
        dataset = replace(dataset, targets=labels[kept])
    if options.weights is not None and dataset.weights is None:
        weights = side_files.read_weights(options.weights, rows, options, dataset.notes)
        dataset = replace(dataset, weights=weights[kept])
    return dataset
