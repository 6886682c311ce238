"""One partition of a Dask collection, converted to a shard wherever it lies."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xxhash
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.batch import Batch, Outline, Values
from degas_zmq.data.dataset import Matrix, matrix_bytes
from degas_zmq.data.memory import frames
from degas_zmq.data.shards.buffers import ALIGNMENT, Allocate, Bytes
from degas_zmq.data.shards.converter import MOST_ROWS, SLAB_BYTES, Converter
from degas_zmq.data.values.arrays import finite_matrix, first_not_finite, real, spell
from degas_zmq.data.values.words import Levels, Words
from degas_zmq.errors import InputError
from degas_zmq.pages import map_for_writing


class TargetSummary(Struct, frozen=True):
    """A partition's targets in a few values, which the caller plans with.

    They are its distinct labels. Or they are two numbers that have, under `weights`, the mean and
    the variance of its targets.
    """

    values: NDArray[Any]
    weights: NDArray[np.float64]
    rows: NDArray[np.int64] | None = None  # of each label
    firsts: NDArray[np.int64] | None = None  # the row where each label first is


class ShardInfo(Struct, frozen=True):
    """All that the caller is told of a converted partition."""

    report: bytes
    fingerprint: bytes
    size: int
    target_summary: TargetSummary | None  # None without rows
    text: frozenset[int]  # the columns that became levels


class Converted:
    """A shard as a value that Dask can keep, spill and send."""

    def __init__(self, buffers: list[Bytes], report: bytes) -> None:
        self.buffers = buffers
        self.report = report
        self.target_summary: TargetSummary | None = None
        self.text: frozenset[int] = frozenset()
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
        return ShardInfo(self.report, self.fingerprint, self.size, self.target_summary, self.text)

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
    """How to convert any partition."""

    outline: Outline
    seed: int
    has_classes: bool
    named: frozenset[int] = frozenset()  # the columns in `categorical`
    text: frozenset[int] = frozenset()  # those that other partitions showed to be text

    def convert(self, shard: int, X: Any, y: Any, weights: Any, offset: Any = None) -> Converted:
        converter = Converter(self.outline, self.seed, shard)
        if not X.shape[0]:
            return Converted([], converter.report())
        where = f"partition {shard} of"
        features = self._features(X, f"{where} X")
        weights = checked_weights(weights, f"{where} sample_weight")
        read = _labels if self.has_classes else _numbers
        targets, target_summary = read(y, weights, f"{where} y")
        offsets = checked_offsets(offset, X.shape[0], f"{where} offset")
        batches = _batches(Batch(features, targets, weights, offsets=offsets))
        converted = Converted.of(lambda allocate: converter.convert(batches, allocate))
        converted.target_summary = target_summary
        if isinstance(features, list):
            converted.text = frozenset(k for k, v in enumerate(features) if isinstance(v, Levels))
        return converted

    def _features(self, X: Any, where: str) -> Matrix | list[Values]:
        schema = self.outline.schema
        if X.shape[1] != schema.width:
            raise InputError(f"{where} has {X.shape[1]} columns; give all {schema.width}")
        if schema.columns is None:
            return finite_matrix(X, where)
        names = [column.name for column in schema.columns]
        if [str(label) for label in X.columns] != names:
            raise InputError(f"{where} has other columns than its frame declares; correct `meta`")
        columns = frames.read_columns(X, names, self.named | self.text, where)
        for k, values in enumerate(columns):
            if isinstance(values, Levels) and k not in self.named:
                frames.check_level_count(names[k], int(np.count_nonzero(np.bincount(values.codes))))
        return columns


def label_word(label: Any) -> str:
    """One spelling, whichever type of number a partition holds the label in."""
    if isinstance(label, bool | float | np.bool_ | np.floating):
        return str(int(label))
    return str(label)


def checked_weights(weights: Any, where: str) -> NDArray[np.float64] | None:
    if weights is None:
        return None
    vector = _finite(weights, where)
    if vector.ndim != 1:
        raise InputError(f"{where} has shape {vector.shape}; give one number for each sample")
    if (vector < 0).any():
        raise InputError(f"{where} has negative values; give 0 or more for each sample")
    return vector


def checked_offsets(offset: Any, rows: int, where: str) -> NDArray[np.float64] | None:
    if offset is None:
        return None
    vector = _finite(np.full(rows, offset) if np.isscalar(offset) else offset, where)
    if vector.shape != (rows,):
        raise InputError(f"{where} has shape {vector.shape}; give one number for each sample")
    return vector


def _finite(values: Any, where: str) -> NDArray[np.float64]:
    numbers = real(values, where).astype(np.float64, copy=False)
    if (place := first_not_finite(numbers)) is not None:
        raise InputError(
            f"{where}, row {place[0]} (counting from 0): the value is {spell(numbers[place])}; "
            "remove the row or fill the value in"
        )
    return numbers


def _numbers(
    y: Any, weights: NDArray[np.float64] | None, where: str
) -> tuple[Values, TargetSummary]:
    values = _finite(y, where)
    columns = values.reshape(len(values), -1)
    total = float(len(values) if weights is None else weights.sum())
    shares = weights if total else None
    mean = np.average(columns, axis=0, weights=shares)
    variance = np.average((columns - mean) ** 2, axis=0, weights=shares)
    below = above = np.sqrt(variance)
    upper_share = 0.5
    lowest = columns.min(axis=0)
    if len(mean) == 1 and variance[0] and mean[0] > lowest[0]:  # stay within the targets' range
        below = mean - lowest
        above = variance / below
        upper_share = float(below[0] / (below[0] + above[0]))
    pair = np.array([np.maximum(mean - below, lowest if len(mean) == 1 else -np.inf), mean + above])
    pair_weights = total * np.array([1 - upper_share, upper_share])
    return columns.T, TargetSummary(pair.reshape(2, *values.shape[1:]), pair_weights)


def _labels(
    y: Any, weights: NDArray[np.float64] | None, where: str
) -> tuple[Values, TargetSummary]:
    labels = np.asarray(y).reshape(-1)
    if labels.dtype.kind == "f" and (_finite(labels, where) != np.rint(labels)).any():
        raise InputError(f"Unknown label type: continuous. {where} has fractions; give classes")
    try:
        distinct, firsts, codes, rows = np.unique(labels, True, True, True)
        if any(label is None or label != label for label in distinct):
            raise TypeError
    except TypeError:
        raise InputError(
            f"{where} has missing labels, or labels of several types; mend it"
        ) from None
    target_summary = TargetSummary(
        distinct, np.bincount(codes, weights).astype(np.float64), rows, firsts
    )
    return Levels(Words.of([label_word(label) for label in distinct]), codes), target_summary


def _batches(batch: Batch) -> Iterator[Batch]:
    """In pieces, so that slabs have their usual size however large the partition is."""
    features = batch.features
    size = 8 * len(features) * batch.rows if isinstance(features, list) else matrix_bytes(features)
    pieces = max(size // (2 * SLAB_BYTES), -(-batch.rows // MOST_ROWS))
    step = -(-batch.rows // pieces)
    for top in range(0, batch.rows, step):
        yield batch.row_range(top, top + step)


def _aligned_zeros(size: int) -> Bytes:
    room = np.zeros(size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][:size]
