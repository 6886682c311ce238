"""The master's reduction of the shards' reports to one schema."""

import math
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct, structs
from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.batch import Outline, Tally
from degas_zmq.data.dataset import Column, Schema
from degas_zmq.data.matrices import base_note, no_pairs
from degas_zmq.data.names import listing, quoted
from degas_zmq.data.shards import checks, digest, merging
from degas_zmq.data.shards.labels import TEXT, LabelCounts
from degas_zmq.data.shards.report import LabelReport, ShardReport
from degas_zmq.data.shards.settlement import LABELS, Decisions
from degas_zmq.data.shards.spreads import Spreads
from degas_zmq.data.shards.sums import Means
from degas_zmq.data.tables.spelling import MISSING_TEXT, TRUTH
from degas_zmq.data.values.vectors import no_weight
from degas_zmq.data.values.words import Vocabulary, Words
from degas_zmq.errors import InputError


class Summary(Struct, kw_only=True, frozen=True, eq=False):
    """All that the master knows of the data."""

    schema: Schema
    scale: float  # a feature is its stored value times this
    feature_names: list[str] | None
    notes: list[str]
    cautions: list[str]  # as in `Outline`
    warnings: list[str] = []  # signs that the data was misread
    deviations: list[float]  # by column, as in `Spreads`; empty if they are not known
    rows: int
    width: int
    entries: int  # values stored
    dense: bool  # whether every block is
    shard_rows: list[int]
    shard_entries: list[int]
    weighted: bool
    weight: float  # of all rows
    # The first target's sorted labels. None for a continuum, and for a regressor's y. Text that
    # only rows of weight 0 have is among them, and such numbers are not.
    labels: NDArray[Any] | None
    stored_labels: NDArray[np.float64] | None  # as slabs have them: distinct and ascending
    label_rows: NDArray[np.int64] | None  # those of positive weight
    label_weights: NDArray[np.float64] | None
    whole_labels: bool  # whether all numbers are integers
    single_file: bool
    features_digest: str  # as in digest.py; empty for a caller's arrays
    targets_digest: str
    weights_digest: str
    settlement: bytes  # for `Settlement`
    offsets_digest: str | None = None  # None without offsets


class Survey:
    """Reports may come in any order. Its memory goes by the schema and the number of shards."""

    def __init__(self, outline: Outline, shards: int) -> None:
        self._outline = outline
        self._shards = shards
        self._reports: dict[int, ShardReport] = {}  # without what has been merged
        self._vocabularies: dict[int, Vocabulary] = {}
        self._means = Means(len(outline.schema.columns or []))
        self._labels = LabelCounts()
        self._spreads = Spreads()
        self._tally = Tally()  # of all shards, once they are finished

    def add(self, shard: int, report: bytes) -> None:
        if shard in self._reports:
            return
        found = msgspec.msgpack.decode(report, type=ShardReport)
        for k, counted in found.levels.items():
            counted.add_to(self._vocabularies.setdefault(k, Vocabulary()))
        if found.rows:
            sums = np.frombuffer(found.sums).reshape(self._means.sums.shape)
            self._means.add(sums, found.exponent)
        self._spreads.add(np.frombuffer(found.spreads).reshape(3, -1))
        found.spreads = b""
        self._labels.add_report(found.labels)
        found.levels, found.sums, found.labels = {}, b"", LabelReport(None, b"", [], True)
        self._reports[shard] = found
        complete = len(self._reports) == self._shards
        checks.check_levels(self._outline, self._vocabularies, complete=complete)

    def finish(self) -> Summary:
        outline = self._outline
        reports = [self._reports[shard] for shard in range(self._shards)]
        self._tally = tally = Tally()
        for report in reports:
            tally.add(report.tally)
        self._check_rows(reports, tally)
        notes = outline.notes + [note for note in tally.described() if note not in outline.notes]
        decisions = Decisions(firsts=[0, *accumulate(report.rows for report in reports)])
        schema = structs.replace(outline.schema, missing_words=outline.options.missing_words)
        names = outline.feature_names
        if schema.columns is not None:
            schema.decimal = next(iter(tally.decimals), schema.decimal)
            schema.columns = self._columns(reports, decisions, notes)
            schema.width = sum(column.width for column in schema.columns)
            names = [name for column in schema.columns for name in column.feature_names()]
        elif outline.open_ended:
            self._close(schema, reports, decisions, notes)
        if outline.surveyed:
            limits.check_width(schema.width, outline.name, outline.options)
        labels, label_rows, label_weights = self._sorted_labels(schema, decisions, notes)
        stored_labels = None if labels is None else _stored(labels, decisions)
        weights = [report.weight for report in reports if report.weight is not None]
        if not math.isfinite(sum(weights)):
            raise InputError("the weights are too large to add up; divide them all by one number")
        has_offsets = any(report.has_offsets for report in reports)
        return Summary(
            schema=schema,
            scale=schema.scale,
            feature_names=names,
            notes=notes,
            cautions=outline.cautions,
            warnings=tally.warnings,
            deviations=self._spreads.deviations(),
            rows=decisions.firsts[-1],
            width=schema.width,
            entries=sum(report.entries for report in reports),
            dense=all(report.dense for report in reports),
            shard_rows=[report.rows for report in reports],
            shard_entries=[report.entries for report in reports],
            weighted=bool(weights),
            weight=sum(weights) if weights else float(decisions.firsts[-1]),
            labels=labels,
            stored_labels=stored_labels,
            label_rows=label_rows,
            label_weights=label_weights,
            whole_labels=self._labels.whole,
            single_file=outline.single_file,
            features_digest=self._digest(reports, 0, schema.width),
            targets_digest=self._digest(reports, 1, 1),
            weights_digest=self._digest(reports, 2, len(weights[:1])),
            settlement=msgspec.msgpack.encode(decisions),
            offsets_digest=self._digest(reports, 3, 1) if has_offsets else None,
        )

    def _check_rows(self, reports: list[ShardReport], tally: Tally) -> None:
        name = self._outline.name
        if any(report.weighed_rows for report in reports):
            return
        if tally.dropped:
            raise InputError(f"every row of {name} lacks a value; try --missing fill or --drop")
        if any(report.rows for report in reports):
            raise no_weight(name)
        raise InputError(f"{name} has no rows of data; give at least one sample")

    def _columns(
        self, reports: list[ShardReport], decisions: Decisions, notes: list[str]
    ) -> list[Column]:
        """The table's columns, with their levels and means."""
        outline, columns = self._outline, []
        weighed_rows = sum(report.weighed_rows for report in reports)
        for k, mean in enumerate(self._means.result()):
            name = (outline.schema.columns or [])[k].name
            if k not in self._vocabularies:
                columns.append(Column(name, fill=mean or 0.0))
                if _counts_rows(k, reports, decisions.firsts):
                    notes.append(f"{quoted(name)} only counts the rows; --drop would leave it out")
                continue
            checks.check_strays(outline, name, self._vocabularies[k])
            words = self._vocabularies[k].words().tolist()
            levels = sorted(dict.fromkeys(self._merged(name, k, words, decisions, notes)))
            self._check_levels(name, levels, weighed_rows, notes)
            columns.append(Column(name, levels))
            decisions.levels[k] = Words.of(levels).hashes().tobytes()
        if encoded := [f"{c.name} ({len(c.levels):,})" for c in columns if c.levels is not None]:
            notes.append(f"one-hot encoded {listing(encoded)}; --drop leaves columns out")
        decisions.starts = [0, *accumulate(column.width for column in columns)]
        decisions.fills = [column.fill or 0.0 for column in columns]
        return columns

    def _merged(
        self, name: str, column: int, words: list[str], decisions: Decisions, notes: list[str]
    ) -> list[str]:
        """Return the level of each of a column's `words`. Parts may spell one in several ways."""
        types = self._tally.types.get(name, [])
        others = merging.respellings(name, words, types, single_file=self._outline.single_file)
        if not others:
            return words
        levels = [others.get(word, word) for word in words]
        places = {level: k for k, level in enumerate(sorted(set(levels)))}
        hashes = Words.of(list(others)).hashes().tobytes()
        decisions.respelled[column] = hashes, [places[level] for level in others.values()]
        word, level = min(others.items())
        notes.append(
            f"{quoted(name)} differs in type between the parts, so {quoted(word)} is read as "
            f"{quoted(level)}"
        )
        return levels

    def _check_levels(self, name: str, levels: list[str], rows: int, notes: list[str]) -> None:
        """Check a column's sorted levels, among `rows` of some weight."""
        checks.check_identifiers(self._outline, name, levels, rows)
        if self._outline.surveyed and (twins := checks.look_alikes(levels)):
            notes.append(f"{quoted(name)} has {listing(twins)}, which count as different levels")

    def _close(
        self, schema: Schema, reports: list[ShardReport], decisions: Decisions, notes: list[str]
    ) -> None:
        """Settles the width and the index base of LIBSVM text."""

        decisions.shift = -min(report.span[0] for report in reports)
        schema.width = max(report.span[1] for report in reports) + decisions.shift
        schema.index_base = base = (schema.index_base or 0) - decisions.shift
        if not any(report.entries for report in reports):
            raise no_pairs(self._outline.name)
        if self._outline.options.index_base is None:
            notes.append(base_note(base))

    def _sorted_labels(
        self, schema: Schema, decisions: Decisions, notes: list[str]
    ) -> tuple[Any, Any, Any]:
        """The labels, their rows and their weights; or None for each."""
        found, outline = self._labels, self._outline
        if (classes := self._outline.classes) is not None:
            hashes = Words.of(classes).hashes()
            decisions.labels = hashes.tobytes()
            order = found.vocabulary.index.find(hashes)
            return np.array(classes), found.vocabulary.rows[order], found.weights.sum(axis=0)[order]
        if found.continuous or not self._outline.surveyed:
            return None, None, None
        if TEXT in found.types:
            words = found.vocabulary.words()
            limits.check_labels(len(words), words.longest, outline.name, outline.options)
            target = schema.target or ""
            labels = np.array(self._merged(target, LABELS, words.tolist(), decisions, notes))
        else:
            labels = found.values()
        ascending = np.argsort(labels, kind="stable")
        labels, rows = labels[ascending], found.vocabulary.rows[ascending]
        weights = found.weights.sum(axis=0)[ascending]
        # Spellings may have been merged, and long integers may have been rounded to one float.
        firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        labels = labels[firsts]
        rows, weights = np.add.reduceat(rows, firsts), np.add.reduceat(weights, firsts)
        if TEXT in found.types:
            if len(found.types) > 1:
                raise InputError(
                    f"{self._outline.name} has parts whose targets are text, and parts where they "
                    "are numbers; save them all in one way"
                )
            checks.check_strays(self._outline, schema.target or "", found.vocabulary)
            hashes = found.vocabulary.index.hashes[ascending]
            if LABELS in decisions.respelled:
                hashes = Words.of(labels.tolist()).hashes()
            decisions.labels = hashes.tobytes()
            weighed = set(labels[rows > 0].tolist())
            others = sorted(word for word in weighed if word.lower() not in TRUTH)
            if twins := checks.look_alikes(others):
                notes.append(f"the targets have {listing(twins)}, which count as different labels")
            schema.label_words = [word for word in MISSING_TEXT if word and word in weighed]
        return labels, rows, weights

    def _digest(self, reports: list[ShardReport], which: int, width: int) -> str:
        if not (self._outline.surveyed or self._outline.digested):
            return ""
        value = digest.joined([(report.rows, report.digests[which]) for report in reports])
        return digest.text(sum(report.rows for report in reports), width, value)


def _stored(labels: NDArray[Any], decisions: Decisions) -> NDArray[np.float64]:
    """Text as its place. Long integers that round to one float take the floats that follow it."""
    if labels.dtype.kind == "U":
        return np.arange(len(labels), dtype=np.float64)
    stored = labels.astype(np.float64)
    if (np.diff(stored) == 0).any():
        for k in range(1, len(stored)):
            stored[k] = max(stored[k], np.nextafter(stored[k - 1], np.inf))
        decisions.long_labels = labels.tolist()
        decisions.stand_ins = stored.tolist()
    return stored


def _counts_rows(column: int, reports: list[ShardReport], firsts: list[int]) -> bool:
    origins = {
        report.counting.get(column, math.inf) - first
        for report, first in zip(reports, firsts, strict=False)
        if report.rows
    }
    return firsts[-1] >= checks.FEW_ROWS and origins in ({0}, {1})
