"""From the user's options to a checked data set, for training or for prediction."""

from pathlib import Path
from typing import Any

from msgspec import structs
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import builtin, formats, limits, matrices
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.vectors import as_targets, as_weights
from degas_zmq.errors import InputError


def read(options: ReadOptions, schema: Schema | None = None) -> Dataset:
    """The data that `options` name.

    Without a `schema` it is training data and must have targets. With one, it is read as the
    training file was, into the same features, and targets are optional.
    """
    if options.data is None:
        raise InputError("no data was given; name a file or builtin:NAME with --data")
    _check(options)
    try:
        dataset = _with_side_files(_samples(options.data, options, schema), options)
    except MemoryError:
        raise InputError(f"{options.data} does not fit in memory; use fewer rows") from None
    if dataset.targets is None and schema is None:
        raise InputError(
            f"{options.data} has no targets; give a file with --labels or a column with --target"
        )
    return dataset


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
        found = formats.find(source, options.file_format).read(source, schema)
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
        labels = _vector(options.labels, rows, options, dataset.notes)
        dataset = replace(dataset, targets=as_targets(labels, rows, options.labels)[kept])
    if options.weights is not None and dataset.weights is None:
        if not Path(options.weights).expanduser().exists():
            raise InputError(
                f"--weights {options.weights} is neither a column of {options.data} nor a file; "
                "check the name"
            )
        unnamed = structs.replace(options, target=None)
        weights = _vector(options.weights, rows, unnamed, dataset.notes)
        dataset = replace(dataset, weights=as_weights(weights, rows, options.weights)[kept])
    return dataset


def _vector(name: str, rows: int, options: ReadOptions, notes: list[str]) -> NDArray[Any]:
    # The layout that the user gave is that of the data file.
    options = structs.replace(options, separator=None, header=None, skip_lines=None)
    source = Source(name, options)
    module = formats.find(source)
    if not hasattr(module, "read_vector"):
        raise InputError(f"{name} holds samples; give a file with one value for each sample")
    vector: NDArray[Any] = module.read_vector(source, rows)
    notes.extend(f"{name}: {note}" for note in source.notes)
    return vector
