"""Completes converted shards with what only the survey of them all could tell.

That is the feature of each level, the mean that fills each gap, and the place of each text label.
A slab has room for these, so a node holds them once and no source is read twice. Processes that
share a slab may settle it at the same time, since all write the same bytes. Where a buffer is
read-only, the arrays concerned are copied.
"""

from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.shards.buffers import Arrays, Bytes, views
from degas_zmq.data.slabs import Block, Codes, Dense, Slab, Sparse
from degas_zmq.data.values.codes import recoded
from degas_zmq.data.values.words import Hashes, HashIndex, Words

LABELS = -1  # in place of a column's number


class Decisions(Struct):
    """A settlement as it is sent."""

    firsts: list[int]  # each shard's first row, and the number of rows
    starts: list[int] = []  # of a table: each column's first feature
    fills: list[float] = []  # by column
    levels: dict[int, bytes] = {}  # by column: the hashes of its sorted levels
    labels: bytes = b""  # the hashes of the sorted text labels
    long_labels: list[int] = []  # sorted, if float64 cannot tell them apart
    stand_ins: list[float] = []  # for those
    # By column: the hashes of words that stand for a level of another spelling, and its place.
    respelled: dict[int, tuple[bytes, list[int]]] = {}
    shift: int = 0  # 1 if LIBSVM text that was taken to count from 1 has an index 0


class Settlement:
    def __init__(self, settlement: bytes) -> None:
        self._decisions = msgspec.msgpack.decode(settlement, type=Decisions)
        self._starts = np.array(self._decisions.starts, np.int64)
        self._fills = np.array(self._decisions.fills)
        self._indexes: dict[int, HashIndex] = {}
        # Marks the slabs that have been completed by these very decisions. It is never 0.
        whole = Words(np.array([0, len(settlement)]), np.frombuffer(settlement, np.uint8))
        self._stamp = whole.hashes()[0] | np.uint64(1)

    def slabs(self, shard: int, buffers: list[Bytes]) -> list[Slab]:
        slabs, first = [], self._decisions.firsts[shard]
        for buffer in buffers:
            own, *groups = views(buffer)
            if own["settled"][0] != self._stamp:
                self._complete(own, groups)
            blocks = [self._block(group) for group in groups]
            targets = own.get("places", own["targets"])
            if self._decisions.long_labels:
                targets = self._told_apart(targets)
            rows = len(own["order"])
            weights, offsets = own.get("weights"), own.get("offsets")
            slabs.append(Slab(rows, first, own["order"], blocks, targets, weights, offsets))
            first += rows
        return slabs

    def _complete(self, own: Arrays, groups: list[Arrays]) -> None:
        for group in groups:
            if "codes" in group:
                column = int(group["column"][0])
                places = self._places(column, group["levels"])
                if column in self._decisions.respelled:
                    places = _merge_codes(group, places)
                features = np.where(places < 0, -1, places + self._starts[column])
                _writable(group, "features")[:] = features
            elif len(gaps := group.get("gaps", ())):
                values = _writable(group, "values")
                fills = self._fills[group["columns"]]
                values.reshape(-1)[gaps] = fills[group["gaps"] // values.shape[1]]
        if "labels" in own:
            _writable(own, "places")[:] = self._places(LABELS, own["labels"])[own["targets"]]
        _writable(own, "settled")[0] = self._stamp

    def _told_apart(self, targets: NDArray[Any]) -> NDArray[np.float64]:
        """A copy with the stand-ins. A row of no weight may have a label that is not listed."""
        known = self._decisions.long_labels
        labels = np.array(known, np.int64 if known[0] < 0 else np.uint64)
        with np.errstate(invalid="ignore"):
            places = np.searchsorted(labels, targets.astype(labels.dtype))
        return np.array(self._decisions.stand_ins).take(places, mode="clip")

    def _block(self, group: Arrays) -> Block:
        if "codes" in group:
            return Codes(group["features"], group["codes"])
        if "starts" in group:
            shift = self._decisions.shift
            features = group["features"] + shift if shift else group["features"]
            return Sparse(features, group["starts"], group["rows"], group["values"])
        columns = group["columns"]
        return Dense(self._starts[columns] if len(self._starts) else columns, group["values"])

    def _places(self, column: int, hashes: Hashes) -> NDArray[np.int32]:
        """Return each word's place among the column's sorted levels, or -1."""
        decisions = self._decisions
        levels = decisions.labels if column == LABELS else decisions.levels[column]
        others, their_places = decisions.respelled.get(column, (b"", []))
        if column not in self._indexes:
            index = HashIndex()
            index.add(np.frombuffer(levels + others, np.uint64))
            self._indexes[column] = index
        places = self._indexes[column].find(hashes)
        count = len(levels) // hashes.itemsize
        is_other = places >= count
        places[is_other] = np.array(their_places, np.int32)[places[is_other] - count]
        return places


def _merge_codes(group: Arrays, places: NDArray[np.int32]) -> NDArray[np.int32]:
    """Give the rows of one level one code, and return the places with -1 for the codes left over.

    Doing it a second time changes nothing.
    """
    _, firsts, inverse = np.unique(places, return_index=True, return_inverse=True)
    kept = firsts[inverse]
    _writable(group, "codes")[:] = recoded(group["codes"], kept, len(kept))
    return np.where(kept == np.arange(len(kept)), places, np.int32(-1))


def _writable(group: Arrays, name: str) -> NDArray[Any]:
    if not group[name].flags.writeable:
        group[name] = group[name].copy()
    return group[name]
