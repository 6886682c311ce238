"""Files of labels or weights, which run along the rows of the data file."""

from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from degas_zmq.data import formats
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.vectors import as_targets, as_weights
from degas_zmq.errors import InputError


def read_labels(name: str, rows: int, options: ReadOptions, notes: list[str]) -> NDArray[Any]:
    return as_targets(_vector(name, rows, options, notes), rows, name)


def read_weights(
    name: str, rows: int, options: ReadOptions, notes: list[str]
) -> NDArray[np.float64]:
    if not Path(name).expanduser().exists():
        raise InputError(
            f"--weights {name} is neither a column of {options.data} nor a file; check the name"
        )
    unnamed = structs.replace(options, target=None)
    return as_weights(_vector(name, rows, unnamed, notes), rows, name)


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
