"""Files of labels, weights or offsets, which run along the rows of all the data's parts."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from degas_zmq.data import formats
from degas_zmq.data.files.source import Source
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables.spelling import MISSING_TEXT
from degas_zmq.data.values.offsets import Fault, Given, as_numbers, at_row
from degas_zmq.data.values.vectors import as_targets, as_vector, as_weights, no_weight
from degas_zmq.errors import InputError


def side_options(options: ReadOptions, weights: object, found: Collection[str]) -> list[str]:
    """The options that must name files, as the data has only these `weights` and offsets."""
    sides = ["labels"] if options.labels is not None else []
    if options.weights is not None and weights is None:
        sides.append("weights")
    return sides + [option for option in options.offset_sources if option not in found]


class SideFiles:
    """The files that some options name, for data of `rows` rows.

    An uncompressed array stays mapped. Any other format is held in memory.
    """

    def __init__(
        self, options: ReadOptions, rows: int, sides: list[str], label_words: Sequence[str] = ()
    ) -> None:
        """`sides` are from `side_options`. `label_words` are no gaps."""
        self.notes: list[str] = []
        self._options = options
        self._labels = self._weights = None
        if options.labels is not None:
            reading = options
            if options.missing_words is None and label_words:
                words = [word for word in MISSING_TEXT if word not in label_words]
                reading = structs.replace(options, missing_words=words)
            self._labels = _vector(options.labels, rows, reading, self.notes)
        if "weights" in sides:
            self._weights = self._numbers("weights", rows)
            if self._weights.dtype.kind in "biuf" and not self._weights.any():
                raise no_weight(str(options.weights))
        self._offsets = {o: self._numbers(o, rows) for o in options.offset_sources if o in sides}

    def _numbers(self, option: str, rows: int) -> NDArray[Any]:
        options, name = self._options, getattr(self._options, option)
        if not Path(name).expanduser().exists():
            raise InputError(
                f"--{option} {name} is neither a column of {options.data_name} nor a file; "
                "check the name"
            )
        reading = structs.replace(options, target=None)
        return _vector(name, rows, reading, self.notes, holds_numbers=True)

    @property
    def in_memory(self) -> bool:
        """Whether a file's values are held, rather than mapped read-only."""
        vectors = self._labels, self._weights, *self._offsets.values()
        return any(v is not None and v.flags.writeable for v in vectors)

    def labels(self, first: int, count: int) -> NDArray[Any] | None:
        if self._labels is None:
            return None
        return as_targets(self._labels[first:][:count], count, str(self._options.labels), first)

    def weights(self, first: int, count: int) -> NDArray[np.float64] | None:
        if self._weights is None:
            return None
        name = str(self._options.weights)
        return as_weights(as_vector(self._weights[first:][:count], count, name), name, first)

    def offsets(self, first: int, count: int) -> Given:
        names = self._options.offset_sources
        return {
            option: as_numbers(
                as_vector(values[first:][:count], count, names[option]), names[option], first
            )
            for option, values in self._offsets.items()
        }

    def fault(self, first: int, otherwise: Fault) -> Fault:
        """Blames an option's file, if it has one."""

        def blame(option: str, row: int, message: str) -> InputError:
            own = at_row(self._options.offset_sources.get(option, ""), first)
            return (own if option in self._offsets else otherwise)(option, row, message)

        return blame


def _vector(
    name: str, rows: int, options: ReadOptions, notes: list[str], holds_numbers: bool = False
) -> NDArray[Any]:
    # The layout that the user gave is that of the data file.
    options = structs.replace(options, separator=None, quoting=None, header=None, skip_lines=None)
    source = Source(name, options)
    source.holds_numbers = holds_numbers
    module = formats.find(source)
    if not hasattr(module, "read_vector"):
        raise InputError(f"{name} holds samples; give a file with one value for each sample")
    vector: NDArray[Any] = module.read_vector(source, rows)
    notes.extend(f"{name}: {note}" for note in source.notes)
    return as_vector(vector, rows, name)
