"""Files of labels or weights, which run along the rows of the data, through all its parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from degas_zmq.data import formats
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.tables.spelling import MISSING_TEXT
from degas_zmq.data.vectors import as_targets, as_vector, as_weights, no_weight
from degas_zmq.errors import InputError


class SideFiles:
    """The files of --labels and --weights, for data of `rows` rows.

    An uncompressed array stays mapped. Any other format is held in memory.
    """

    def __init__(
        self, options: ReadOptions, rows: int, *, weights: bool, label_words: Sequence[str] = ()
    ) -> None:
        """With `weights` false, --weights is absent or a column. `label_words` are no gaps."""
        self.notes: list[str] = []
        self._options = options
        self._labels = self._weights = None
        if options.labels is not None:
            reading = options
            if options.missing_words is None and label_words:
                words = [word for word in MISSING_TEXT if word not in label_words]
                reading = structs.replace(options, missing_words=words)
            self._labels = _vector(options.labels, rows, reading, self.notes)
        if weights:
            name = str(options.weights)
            if not Path(name).expanduser().exists():
                raise InputError(
                    f"--weights {name} is neither a column of {options.data_name} nor a file; "
                    "check the name"
                )
            self._weights = _vector(name, rows, structs.replace(options, target=None), self.notes)
            if self._weights.dtype.kind in "biuf" and not self._weights.any():
                raise no_weight(name)

    @property
    def in_memory(self) -> bool:
        """Whether a file's values are held, rather than mapped read-only."""
        return any(v is not None and v.flags.writeable for v in (self._labels, self._weights))

    def labels(self, first: int, count: int) -> NDArray[Any] | None:
        if self._labels is None:
            return None
        return as_targets(self._labels[first:][:count], count, str(self._options.labels), first)

    def weights(self, first: int, count: int) -> NDArray[np.float64] | None:
        if self._weights is None:
            return None
        name = str(self._options.weights)
        return as_weights(as_vector(self._weights[first:][:count], count, name), name, first)


def _vector(name: str, rows: int, options: ReadOptions, notes: list[str]) -> NDArray[Any]:
    # The layout that the user gave is that of the data file.
    options = structs.replace(options, separator=None, header=None, skip_lines=None)
    source = Source(name, options)
    module = formats.find(source)
    if not hasattr(module, "read_vector"):
        raise InputError(f"{name} holds samples; give a file with one value for each sample")
    vector: NDArray[Any] = module.read_vector(source, rows)
    notes.extend(f"{name}: {note}" for note in source.notes)
    return as_vector(vector, rows, name)
