"""Collections as shards: one for each partition, on a cluster or on this machine.

An estimator plans its fit from the targets and the weights. Here it gets stand-ins for those, a few
values with the same totals: each class once, or numbers with the same mean and variance.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from degas_zmq.data.catalog import ONE_SLAB_BYTES, Catalog, Summary, Survey, callers_outline
from degas_zmq.data.dataset import Column
from degas_zmq.data.memory import frames
from degas_zmq.data.memory.partitions import (
    Converted,
    PartitionReader,
    ShardInfo,
    TargetSummary,
    label_word,
)
from degas_zmq.data.shards.buffers import Allocate
from degas_zmq.data.shards.settlement import Decisions, Settlement
from degas_zmq.data.slabs import Slab
from degas_zmq.data.values.words import Words
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError, RunError
from degas_zmq.estimators.dask import at_end_of_fit
from degas_zmq.estimators.dask.cutting import Cuts, changing_lengths, header
from degas_zmq.glm.plan import ClassWeights
from degas_zmq.launch.dask.regression import ClusterShards, KnownShards, gathered
from degas_zmq.store.disks import spill_folder


class Partitioned:
    """Stands for `X` once it has been read. With no `client`, the shards are in this process."""

    def __init__(
        self, client: Any, X: Any, y: Any, weights: Any, reader: PartitionReader, offset: Any = None
    ) -> None:
        self.client = client
        self.reader = reader
        self.shards: list[Any] = []  # futures, or else `Converted`
        self.infos: list[ShardInfo] = []
        self.held_out = np.zeros((0, 0))  # (folds, classes): the weight that each fold tests on
        at_end_of_fit.get().callback(self._release)
        self._read(X, {"y": y, "sample_weight": weights, "offset": offset})
        self.target_summaries = {
            shard: info.target_summary
            for shard, info in enumerate(self.infos)
            if info.target_summary
        }
        self.targets, self.weights = self._stand_ins(list(self.target_summaries.values()))
        self.summary = self._survey()
        self.shape = self.summary.rows, self.summary.width

    def class_weights(self, weights: Vector) -> ClassWeights | None:
        """The factors by which an estimator has changed the stand-ins' weights to `weights`."""
        if np.array_equal(weights, self.weights):
            return None
        factors = weights / np.where(self.weights > 0, self.weights, 1.0)
        return ClassWeights(np.arange(len(factors), dtype=np.float64), factors)

    def train_weights(self, weights: Vector) -> list[float]:
        """What each fold trains on, in all, if `weights` are those of the classes."""
        shares = self.held_out / np.where(self.weights > 0, self.weights, 1.0)
        trained: list[float] = ((1 - shares) @ weights).tolist()
        return trained

    def map(self, function: Callable[[list[Slab]], Any] | dict[int, Any]) -> list[Any]:
        """`function` of each shard's slabs, where it lies. A dict has them by shard."""
        each = (
            function
            if isinstance(function, dict)
            else dict.fromkeys(self.target_summaries, function)
        )
        settled = partial(_on_slabs, self.summary.settlement)
        arguments = list(each.values()), list(each), [self.shards[shard] for shard in each]
        if self.client is None:
            return list(map(settled, *arguments))
        return gathered(self.client, self.client.map(settled, *arguments, pure=False))

    # As a `Source`

    def catalog(self, seed: int, digested: bool) -> Catalog:
        return _Copied(self)

    def spread(self, client: Any, seed: int, digested: bool) -> ClusterShards:
        def fail(shard: int) -> None:
            """Dask has given up on it, and its future raises why."""
            gathered(client, [self.shards[shard]])

        sizes = [info.size for info in self.infos]
        known = KnownShards(sizes, dict(enumerate(info.fingerprint for info in self.infos)))
        return ClusterShards(client, self.shards, known, self.summary, fail)

    def _read(self, X: Any, others: dict[str, Any]) -> None:
        """Again, if the partitions prove to be unpaired, or a column to be text in only some."""
        cuts = Cuts(X, others, measured=False)
        if not self._convert(cuts):
            cuts = Cuts(X, others, measured=True)
            if not self._convert(cuts):
                raise changing_lengths()
        kinds = {info.text for info in self.infos if info.target_summary}
        if len(kinds) > 1:
            self.reader = replace(self.reader, text=frozenset().union(*kinds))
            if not self._convert(cuts):
                raise changing_lengths()

    def _convert(self, cuts: Cuts) -> bool:
        """False if the partitions of a cut differ in length."""
        self._release()
        if self.client is None:
            self.shards = list(_kept(cuts.one_by_one(PartitionReader.convert, self.reader)))
            infos = list(map(_info, self.shards))
        else:
            self.shards = cuts.as_futures(self.client, PartitionReader.convert, self.reader)
            infos = gathered(self.client, self.client.map(_info, self.shards))
        self.infos = [info for info in infos if info is not None]
        return len(self.infos) == len(infos)

    def _release(self) -> None:
        while self.shards:
            shard = self.shards.pop()
            if self.client is not None:
                shard.release()

    def _stand_ins(self, target_summaries: list[TargetSummary]) -> tuple[Any, Vector]:
        if not target_summaries:
            raise InputError("X has no samples; check the data")
        values = np.concatenate([target_summary.values for target_summary in target_summaries])
        weights = np.concatenate([target_summary.weights for target_summary in target_summaries])
        if not weights.any():
            raise InputError("sample_weight is zero for every sample; give some a non-zero weight")
        if not self.reader.has_classes:
            return values, weights
        try:
            classes, codes = np.unique(values, return_inverse=True)
        except TypeError:
            raise InputError("y has labels of several types; give them all one") from None
        return classes, np.bincount(codes, weights).astype(np.float64)

    def _survey(self) -> Summary:
        survey = Survey(self.reader.outline, len(self.infos))
        for shard, info in enumerate(self.infos):
            survey.add(shard, info.report)
        self.infos = [replace(info, report=b"") for info in self.infos]
        summary = survey.finish()
        for k, column in enumerate(summary.schema.columns or []):
            if column.levels is not None and k not in self.reader.named:
                frames.check_level_count(column.name, len(column.levels), summary.rows)
        if not self.reader.has_classes:
            return summary
        decisions = msgspec.msgpack.decode(summary.settlement, type=Decisions)
        decisions.labels = (
            Words.of([label_word(label) for label in self.targets]).hashes().tobytes()
        )
        return replace(summary, settlement=msgspec.msgpack.encode(decisions))


def reader_of(
    X: Any, categorical: Any, seed: int, *, has_classes: bool, digested: bool
) -> PartitionReader:
    top = header(X)
    named = frames.named_columns(top, categorical)
    outline = callers_outline(top.shape[1], None)
    if frames.is_frame(top):
        names = [str(label) for label in top.columns]
        outline = callers_outline(len(names), [Column(name) for name in names])
        outline.strays = frames.stray_errors(top, names, named)
    outline.digested = digested
    return PartitionReader(
        outline=outline, seed=seed, has_classes=has_classes, named=frozenset(named)
    )


class _Copied(Catalog):
    """Shards of this process, for the store that its local workers share."""

    def __init__(self, source: Partitioned) -> None:
        super().__init__(source.reader.outline, [info.size for info in source.infos], [])
        self._source = source

    def convert(self, shard: int, allocate: Allocate, spill: str | None = None) -> bytes:
        converted: Converted = self._source.shards[shard]
        return converted.copy_to(allocate)

    def survey(self) -> Survey:
        return _Finished(self._source.summary)


class _Finished(Survey):
    def __init__(self, summary: Summary) -> None:
        self._summary = summary

    def add(self, shard: int, report: bytes) -> None:
        """The summary has it already."""

    def finish(self) -> Summary:
        return self._summary


def _kept(shards: Iterator[Converted | None]) -> Iterator[Converted | None]:
    """The store will hold a second copy, so all but the first few go to disk."""
    size = 0
    for shard in shards:
        size += shard.size if shard else 0
        if shard and size > ONE_SLAB_BYTES and (folder := spill_folder()):
            try:
                shard.buffers = shard.on_disk(folder).buffers
            except OSError as error:
                raise RunError(
                    f"cannot keep the converted data in {folder}: {error.strerror}; set TMPDIR to "
                    "a larger folder, or fit on a cluster with workers='dask'"
                ) from None
        yield shard


def _info(converted: Converted | None) -> ShardInfo | None:
    return None if converted is None else converted.info()


def _on_slabs(
    settlement: bytes, function: Callable[[list[Slab]], Any], shard: int, converted: Converted
) -> Any:
    return function(Settlement(settlement).slabs(shard, converted.aligned().buffers))
