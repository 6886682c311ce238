"""One partition of a Dask collection, converted to a shard wherever it lies."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xxhash
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.batch import Batch, Outline, Values
from degas_zmq.data.dataset import Schema, matrix_bytes
from degas_zmq.data.in_memory import Vectors, read_frame, read_matrix
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.shards.buffers import ALIGNMENT, Allocate, Bytes
from degas_zmq.data.shards.converter import MOST_ROWS, SLAB_BYTES, Converter
from degas_zmq.data.tables import frames
from degas_zmq.data.values.arrays import as_matrix, check_finite, first_not_finite, real, spell
from degas_zmq.data.values.vectors import caller_numbers, without_idle
from degas_zmq.data.values.words import Levels, Words
from degas_zmq.errors import InputError
from degas_zmq.pages import map_for_writing


class ShardInfo(Struct, frozen=True):
    """All that the caller is told of a converted partition."""

    report: bytes
    fingerprint: bytes
    size: int
    outline: Outline | None  # None without rows
    labels: NDArray[Any] | None  # the distinct ones of a classifier, in the caller's type


class Converted:
    """A shard as a value that Dask can keep, spill and send."""

    def __init__(self, buffers: list[Bytes], report: bytes) -> None:
        self.buffers = buffers
        self.report = report
        self.outline: Outline | None = None
        self.labels: NDArray[Any] | None = None
        self.size = sum(buffer.size for buffer in buffers)
        self.fingerprint = xxhash.xxh3_64_digest(report)

    @classmethod
    def of(cls, convert: Callable[[Allocate], bytes]) -> "Converted":
        buffers: list[Bytes] = []

        def allocate(size: int) -> Bytes:
            buffers.append(_aligned_zeros(size))
            return buffers[-1]

        return cls(buffers, convert(allocate))

    def __sizeof__(self) -> int:
        return self.size + sys.getsizeof(self.report)

    def info(self) -> ShardInfo:
        return ShardInfo(self.report, self.fingerprint, self.size, self.outline, self.labels)

    def copy_to(self, allocate: Allocate) -> bytes:
        for buffer in self.buffers:
            allocate(buffer.size)[:] = buffer
        return self.report

    def aligned(self) -> "Converted":
        """Itself, unless the network or a spill file has left its buffers where slabs cannot be."""
        if all(b.flags.writeable and not b.ctypes.data % ALIGNMENT for b in self.buffers):
            return self
        return Converted.of(self.copy_to)

    def on_disk(self, folder: str | None) -> "Converted":
        """A copy in nameless files, which last as long as its buffers."""
        import tempfile

        buffers = []
        for buffer in self.buffers:
            with tempfile.TemporaryFile(prefix="degas-zmq-", dir=folder) as file:
                buffers.append(map_for_writing(file.fileno(), buffer.size, 0))
            buffers[-1][:] = buffer
        return Converted(buffers, self.report)


class PartitionReader(Struct, frozen=True, kw_only=True):
    """How to convert any partition: an estimator's `X` with its `y`, or else a frame alone."""

    options: ReadOptions
    seed: int
    width: int
    names: list[str] | None  # of a frame's columns
    has_classes: bool = False
    digested: bool = False

    def convert(
        self, shard: int, X: Any, y: Any = None, weights: Any = None, offset: Any = None
    ) -> Converted:
        where = f"partition {shard} of"
        if not X.shape[0]:
            nothing = Outline(name="X", options=self.options, schema=Schema(width=0))
            return Converted([], Converter(nothing, self.seed, shard).report())
        given, labels = None, None
        if y is not None:
            weights = checked_weights(weights, X.shape[0], f"{where} sample_weight")
            y = without_idle(np.asarray(y), weights)
            if offset is not None:
                offset = caller_numbers(offset, X.shape[0], f"{where} offset", weights)
            if self.has_classes:
                labels, codes = _labels(y, f"{where} y")
                targets: Values = Levels(Words.of([label_word(each) for each in labels]), codes)
            else:
                targets = _finite(y, f"{where} y").reshape(len(y), -1).T
            given = Vectors(targets, weights, offset)
        outline, batch = self._read(X, given, f"{where} X")
        outline.digested = self.digested
        converter = Converter(outline, self.seed, shard)
        converted = Converted.of(lambda allocate: converter.convert(_batches(batch), allocate))
        converted.outline, converted.labels = outline, labels
        return converted

    def _read(self, X: Any, given: Vectors | None, name: str) -> tuple[Outline, Batch]:
        if X.shape[1] != self.width:
            raise InputError(f"{name} has {X.shape[1]} columns; give all {self.width}")
        if self.names is not None and [str(k) for k in frames.column_labels(X)] != self.names:
            raise InputError(f"{name} has other columns than its frame declares; correct `meta`")
        fills_gaps = self.options.missing == "fill" and isinstance(X, np.ndarray)
        if self.names is not None or fills_gaps or given is None:
            return read_frame(X, self.options, given, name=name, whole=False)
        matrix = as_matrix(X, name)
        check_finite(matrix, name, weights=given.sample_weight)
        return read_matrix(matrix, given)


def label_word(label: Any) -> str:
    """One spelling, whichever type of number a partition holds the label in."""
    if isinstance(label, bool | float | np.bool_ | np.floating):
        return str(int(label))
    return str(label)


def checked_weights(weights: Any, rows: int, name: str) -> NDArray[np.float64] | None:
    if weights is None:
        return None
    vector = _finite(weights, name)
    if vector.shape != (rows,):
        raise InputError(f"{name} has shape {vector.shape}; give one number for each sample")
    if (vector < 0).any():
        raise InputError(f"{name} has negative values; give 0 or more for each sample")
    return vector


def _finite(values: Any, where: str) -> NDArray[np.float64]:
    numbers = real(values, where).astype(np.float64, copy=False)
    if (place := first_not_finite(numbers)) is not None:
        raise InputError(
            f"{where}, row {place[0]} (counting from 0): the value is {spell(numbers[place])}; "
            "remove the row or fill the value in"
        )
    return numbers


def _labels(y: NDArray[Any], where: str) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Return the distinct labels, and each row's place among them."""
    labels = y.reshape(-1)
    if labels.dtype.kind == "f" and (_finite(labels, where) != np.rint(labels)).any():
        raise InputError(f"Unknown label type: continuous. {where} has fractions; give classes")
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
        if any(label is None or label != label for label in distinct):
            raise TypeError
    except TypeError:
        raise InputError(
            f"{where} has missing labels, or labels of several types; mend it"
        ) from None
    return distinct, codes


def _batches(batch: Batch) -> Iterator[Batch]:
    """In pieces, so that slabs have their usual size however large the partition is."""
    features = batch.features
    size = 8 * len(features) * batch.rows if isinstance(features, list) else matrix_bytes(features)
    pieces = max(size // (2 * SLAB_BYTES), -(-batch.rows // MOST_ROWS), 1)
    step = max(-(-batch.rows // pieces), 1)
    yield replace(batch.row_range(0, step), tally=batch.tally)
    for top in range(step, batch.rows, step):
        yield batch.row_range(top, top + step)


def _aligned_zeros(size: int) -> Bytes:
    room = np.zeros(size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][:size]
