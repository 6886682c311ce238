"""Turns one shard's batches into slabs, and reports on them."""

from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Batch, Outline, Tally
from degas_zmq.data.dataset import Csr, Matrix, matrix_bytes
from degas_zmq.data.shards import blocks, buffers, checks, digest
from degas_zmq.data.shards.buffers import Allocate, Arrays, Shapes
from degas_zmq.data.shards.columns import HeldColumns
from degas_zmq.data.shards.labels import TEXT, LabelCounts
from degas_zmq.data.shards.report import ShardReport
from degas_zmq.data.shards.spreads import Spreads
from degas_zmq.data.slabs import Order
from degas_zmq.data.threads import in_parallel
from degas_zmq.data.values.codes import code_type
from degas_zmq.data.values.narrowing import narrowest
from degas_zmq.data.values.words import Levels, Words

# A slab's rows are held in memory until it is packed. It ends at SLAB_BYTES, unless wide rows
# would leave it too short for the numerical loops.
SLAB_BYTES = 20_000_000
WIDE_SLAB_BYTES = 40_000_000
FEWEST_ROWS = 1 << 14
MOST_ROWS = 1 << 20  # so that a vector of a slab stays in the last cache
_BLOCK_BYTES = 1_024  # more than the header and the padding of one block
_WILD_TARGET = 1e30
_SLAB_BITS = 32  # a slab's shuffle is numbered by its shard, and by so many bits of its own


class Converter:
    """`dtype` is the type to store a dense matrix in, if the caller has found it."""

    def __init__(
        self, outline: Outline, seed: int, shard: int, threads: int = 1, dtype: str | None = None
    ) -> None:
        self._outline = outline
        self._seed = seed
        self._shard = shard
        self._threads = threads
        self._dtype = dtype
        # Of the whole shard:
        self._columns = HeldColumns(len(outline.schema.columns or []), threads)
        self._labels = LabelCounts()
        self._spreads = Spreads()
        self._tally = Tally()
        self._weighed_rows = 0
        self._weight: float | None = None
        self._has_offsets = False
        self._span = (0, 0)
        self._slabs: dict[int, _Packed] = {}
        # Of the slab to come:
        self.rows = 0
        self.held_bytes = 0
        self._number = 0
        self._matrices: list[Matrix] = []
        self._targets: list[NDArray[Any]] = []
        self._weights: list[NDArray[np.float64]] = []
        self._offsets: list[NDArray[np.float64]] = []

    def convert(self, batches: Iterable[Batch], allocate: Allocate) -> bytes:
        """Packs `batches` into as many slabs as they need, and returns the report."""
        for batch in batches:
            if self.rows and not self._suits(batch):
                self._end_slab(allocate)
            self.add(batch)
            del batch  # before the next is read
            if self.held_bytes >= (SLAB_BYTES if self.rows >= FEWEST_ROWS else WIDE_SLAB_BYTES):
                self._end_slab(allocate)
        self._end_slab(allocate)
        return self.report()

    def add(self, batch: Batch) -> None:
        """Holds `batch` for the next slab."""
        self._tally.add(batch.tally)
        if batch.rows == 0:
            return
        # A column of identifiers is stopped here, before it fills the memory.
        checks.check_levels(self._outline, self._columns.vocabularies, complete=False)
        self.rows += batch.rows
        if isinstance(batch.features, list):
            self.held_bytes += self._columns.add(batch.features, batch.weights)
        else:
            self._matrices.append(batch.features)
            self._span = (self._span[0], max(self._span[1], batch.features.shape[1]))
            self.held_bytes += matrix_bytes(batch.features)
        targets = batch.targets
        if self._outline.surveyed or isinstance(targets, Levels):
            targets = self._labels.add_rows(targets, batch.weights)
        elif (classes := self._outline.classes) is not None:
            self._labels.count(Levels(Words.of(classes), targets[0]), batch.weights)
        if self._outline.surveyed:
            self._spreads.add_rows(batch)
        self._targets.append(_narrowed(np.atleast_2d(targets)))
        self.held_bytes += self._targets[-1].nbytes
        if batch.offsets is not None:  # only a row of no weight can have an infinite one
            self._offsets.append(_narrowed(np.nan_to_num(batch.offsets, neginf=0.0)))
            self.held_bytes += self._offsets[-1].nbytes
            self._has_offsets = True
        if batch.weights is None:
            self._weighed_rows += batch.rows
        else:
            self._weights.append(_narrowed(batch.weights))
            self.held_bytes += self._weights[-1].nbytes
            self._weighed_rows += int(np.count_nonzero(batch.weights))
            self._weight = (self._weight or 0.0) + float(batch.weights.sum())

    def pack(self, allocate: Allocate) -> None:
        """Writes the rows held as one slab. They stay held."""
        if self.rows == 0:
            return
        packers = self._packers()
        own, *groups = buffers.create([self._shapes(), *(p.shapes() for p in packers)], allocate)
        order = blocks.shuffled(self.rows, self._seed, (self._shard << _SLAB_BITS) + self._number)
        own["order"][:] = order
        blocks.gather(self._targets, order, own["targets"])
        if "weights" in own:
            blocks.gather(self._weights, order, own["weights"])
        if "offsets" in own:
            blocks.gather(self._offsets, order, own["offsets"])
        if "labels" in own:
            own["labels"][:] = self._labels.vocabulary.index.hashes
        in_parallel(
            lambda k: packers[k].write(groups[k], order), range(len(packers)), self._threads
        )
        is_dense = all(isinstance(p, blocks.MatrixPacker | blocks.NumbersPacker) for p in packers)
        is_digested = self._outline.surveyed or self._outline.digested
        digests = _digests(own, packers, groups, order) if is_digested else [0] * 4
        if "weights" in own and not own["weights"].all():
            _clear_idle_rows(own, groups)
        entries = sum(packer.entries for packer in packers)
        self._slabs[self._number] = _Packed(self.rows, entries, is_dense, digests)

    def slab_bytes(self) -> int:
        """What `pack` would allocate; for a matrix, at most, as in `most_bytes`."""
        if self.rows == 0:
            return buffers.size([])
        if not self._matrices:
            return buffers.size([self._shapes(), *(p.shapes() for p in self._packers())])
        features = sum(blocks.most_bytes(matrix, self._dtype) for matrix in self._matrices)
        return buffers.size([self._shapes()]) + features + _BLOCK_BYTES

    def report(self) -> bytes:
        slabs = self._slabs.values()
        report = ShardReport(
            rows=sum(slab.rows for slab in slabs),
            weighed_rows=self._weighed_rows,
            weight=self._weight,
            entries=sum(slab.entries for slab in slabs),
            dense=all(slab.dense for slab in slabs),
            span=self._span,
            digests=[digest.joined([(s.rows, s.digests[k]) for s in slabs]) for k in range(4)],
            labels=self._labels.report(),
            levels=self._columns.levels(),
            sums=self._columns.means.sums.tobytes(),
            exponent=self._columns.means.exponent,
            counting=self._columns.counting,
            tally=self._tally,
            has_offsets=self._has_offsets,
            spreads=self._spreads.sums.tobytes(),
        )
        return msgspec.msgpack.encode(report)

    def _suits(self, batch: Batch) -> bool:
        """Whether `batch` can join the rows held."""
        sparse = [isinstance(matrix, Csr) for matrix in (*self._matrices[:1], batch.features)]
        return self.rows + batch.rows <= MOST_ROWS and sparse[0] == sparse[-1]

    def _end_slab(self, allocate: Allocate) -> None:
        self.pack(allocate)
        self._number += 1
        self.rows = self.held_bytes = 0
        self._matrices, self._targets, self._weights, self._offsets = [], [], [], []
        self._columns.clear()

    def _packers(self) -> list[blocks.Packer]:
        if not self._matrices:
            return self._columns.packers(self.rows)
        self._matrices = [_stacked(self._matrices)]
        [matrix] = self._matrices
        base = self._outline.schema.index_base
        origin = 0 if base is None else base - 1  # LIBSVM's index 1 is an array's column 0
        if not isinstance(matrix, Csr):
            return [blocks.MatrixPacker(matrix, origin, self._dtype, self._threads)]
        packer = blocks.SparsePacker(matrix, origin)
        self._span = (int(packer.features.min(initial=self._span[0])), self._span[1])
        return [packer] if packer.entries else []

    def _shapes(self) -> Shapes:
        """Of the arrays that belong to no block."""
        shape = len(self._targets[0]), self.rows
        shapes: Shapes = {
            "order": ("int32", (self.rows,)),
            "targets": (_common_type(self._targets), shape),
            "settled": ("uint64", (1,)),
        }
        if self._weights:
            shapes["weights"] = _common_type(self._weights), (self.rows,)
        if self._offsets:
            shapes["offsets"] = _common_type(self._offsets), (self.rows,)
        if TEXT in self._labels.types:
            count = len(self._labels.vocabulary)
            shapes["targets"] = code_type(count), shape
            shapes["labels"] = "uint64", (count,)
            shapes["places"] = "int32", shape  # among all sorted labels, once they are known
        return shapes


class _Packed(msgspec.Struct):
    rows: int
    entries: int
    dense: bool
    digests: list[int]


def _digests(
    own: Arrays, packers: list[blocks.Packer], groups: list[Arrays], order: Order
) -> list[int]:
    features, targets = (digest.RowHashes(len(order)) for _ in range(2))
    for packer, out in zip(packers, groups, strict=True):
        packer.hash(out, features)
    if "labels" in own:
        targets.add_codes(own["targets"][0], own["labels"], 0)
    else:
        targets.add_vectors(own["targets"])
    optional = (_vector_digest(own.get(name), order) for name in ("weights", "offsets"))
    return [features.digest(order), targets.digest(order), *optional]


def _clear_idle_rows(own: Arrays, groups: list[Arrays]) -> None:
    """Zero the numbers in rows of no weight: in a sum, 0 times an overflow would give NaN."""
    idle = own["weights"] == 0
    for group in groups:
        if "starts" in group:
            group["values"][idle[group["rows"]]] = 0
        elif "values" in group:
            group["values"][:, np.flatnonzero(idle)] = 0
    if "offsets" in own:
        own["offsets"][idle] = 0
    if own["targets"].dtype.kind == "f":  # others are labels, by which folds may be stratified
        own["targets"][idle & (np.abs(own["targets"]) > _WILD_TARGET)] = 0


def vector_digest(values: NDArray[np.float64]) -> str:
    """Return the digest that a `Summary` has of these weights."""
    order = np.arange(len(values), dtype=np.int32)
    return digest.text(len(values), 1, _vector_digest(_narrowed(values), order))


def _vector_digest(values: NDArray[Any] | None, order: Order) -> int:
    if values is None:
        return 0
    hashes = digest.RowHashes(len(order))
    hashes.add_vectors(values[np.newaxis])
    return hashes.digest(order)


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Targets or weights in the narrowest of DENSE_TYPES, unless they are too long for a float."""
    dtype = narrowest(values)
    may_be_long = values.dtype.kind in "iu" and dtype != "uint8"
    if may_be_long and max(int(values.max()), -int(values.min())) >= 2**53:
        return values
    return values.astype(dtype, copy=False)


def _common_type(pieces: list[NDArray[Any]]) -> str:
    """As NumPy would promote them, but long integers beside whole numbers keep their digits."""
    long = {piece.dtype.name for piece in pieces if piece.dtype.name.endswith("int64")}
    if long:
        name = max(long)  # unsigned, if any is
        if all((piece == np.rint(piece)).all() for piece in pieces if piece.dtype.kind == "f"):
            lowest = min(int(piece.min()) for piece in pieces)
            highest = max(int(piece.max()) for piece in pieces)
            if np.iinfo(name).min <= lowest and highest <= np.iinfo(name).max:
                return name
    return np.result_type(*{piece.dtype for piece in pieces}).name


def _stacked(matrices: list[Matrix]) -> Matrix:
    """`matrices` are all dense or all sparse."""
    if len(matrices) == 1:
        return matrices[0]
    sparse = [matrix for matrix in matrices if isinstance(matrix, Csr)]
    if not sparse:
        return np.concatenate([matrix for matrix in matrices if not isinstance(matrix, Csr)])
    indptr = np.cumsum(np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in sparse)]))
    return Csr(
        indptr,
        np.concatenate([matrix.indices[: matrix.indptr[-1]] for matrix in sparse]),
        np.concatenate([matrix.values[: matrix.indptr[-1]] for matrix in sparse]),
        (len(indptr) - 1, max(matrix.shape[1] for matrix in sparse)),
    )
