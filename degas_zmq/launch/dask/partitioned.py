"""A Dask collection as a catalog of shards, one per partition, on a cluster or in this process."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.batch import Outline
from degas_zmq.data.catalog import ONE_SLAB_BYTES, Catalog
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.partitions import Converted, PartitionReader, ShardInfo, label_word
from degas_zmq.data.shards.buffers import Allocate
from degas_zmq.data.tables import frames
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.dask.cutting import Cuts, Warn, changing_lengths, header
from degas_zmq.launch.dask.shards import ClusterShards
from degas_zmq.launch.dask.waiting import gathered
from degas_zmq.store.disks import spill_folder


class Partitioned(Catalog):
    """Close it when the fit ends, or a notebook's traceback keeps its shards on the cluster."""

    classes: NDArray[Any] | None = None  # a classifier's sorted labels

    def __init__(self, client: Any) -> None:
        self.client = client  # None for this process
        self.shards: list[Any] = []  # futures, or else `Converted`
        self.infos: list[ShardInfo] = []

    def read(
        self,
        X: Any,
        others: Mapping[str, Any],
        options: ReadOptions,
        seed: int,
        warn: Warn,
        *,
        has_classes: bool = False,
        digested: bool = False,
    ) -> None:
        """Convert the partitions. `others` are an estimator's `y`, weights and offset, if any."""
        top = header(X)
        names = [str(label) for label in frames.column_labels(top)] or None
        reader = PartitionReader(
            options=options,
            seed=seed,
            width=top.shape[1],
            names=names,
            has_classes=has_classes,
            digested=digested,
        )
        cuts = Cuts(self.client, X, others, warn)
        if not self._convert(cuts, reader):  # the partitions proved not to be paired by number
            cuts.measure()
            if not self._convert(cuts, reader):
                raise changing_lengths()
        outlines = self._outlines()
        text = [_text_columns(outline) for outline in outlines]
        if any(own != text[0] for own in text):  # a column looked like numbers in some partitions
            forced = sorted({*(options.categorical or []), *set().union(*text)})
            if not self._convert(
                cuts, replace(reader, options=replace(options, categorical=forced))
            ):
                raise changing_lengths()
        strays = {name: error for each in outlines for name, error in each.strays.items()}
        outline = replace(
            self._outlines()[0], name="X", options=options, forced=outlines[0].forced, strays=strays
        )
        outline.single_file = False
        if has_classes:
            self.classes = _classes(self.infos)
            outline.classes = [label_word(label) for label in self.classes]
        super().__init__(outline, [info.size for info in self.infos], [])

    def convert(self, shard: int, allocate: Allocate, spill: str | None = None) -> bytes:
        converted: Converted = self.shards[shard]
        return converted.copy_to(allocate)

    def on_cluster(self) -> ClusterShards:
        def fail(shard: int) -> None:
            """Raise why Dask has given up on the shard."""
            gathered(self.client, [self.shards[shard]])

        return ClusterShards(self.client, self.shards, self.infos, fail)

    def close(self) -> None:
        while self.shards:
            shard = self.shards.pop()
            if self.client is not None:
                shard.release()

    def _outlines(self) -> list[Outline]:
        outlines = [info.outline for info in self.infos if info.outline is not None]
        if not outlines:
            raise InputError("X has no samples; check the data")
        return outlines

    def _convert(self, cuts: Cuts, reader: PartitionReader) -> bool:
        """Return False if the partitions of a cut differ in length."""
        self.close()
        if self.client is None:
            self.shards = list(_kept(cuts.one_by_one(PartitionReader.convert, reader)))
            infos = list(map(_info, self.shards))
        else:
            self.shards = cuts.as_futures(PartitionReader.convert, reader)
            infos = gathered(self.client, self.client.map(_info, self.shards))
        self.infos = [info for info in infos if info is not None]
        return len(self.infos) == len(infos)


def _text_columns(outline: Outline) -> set[str]:
    schema = outline.schema
    names = {column.name for column in schema.columns or [] if column.levels is not None}
    return names | ({str(schema.target)} if schema.text_targets else set())


def _classes(infos: list[ShardInfo]) -> NDArray[Any]:
    try:
        return np.unique(np.concatenate([i.labels for i in infos if i.labels is not None]))
    except TypeError:
        raise InputError("y has labels of several types; give them all one") from None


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
