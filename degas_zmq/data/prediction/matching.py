"""A table read for prediction: its columns and levels are matched to those of training."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data import encode, names
from degas_zmq.data.batch import Values
from degas_zmq.data.dataset import Column, Schema
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.remarks import Remarks, UnknownWords, feature_as_offset
from degas_zmq.data.side_files import SideFiles
from degas_zmq.data.tables import cells, gaps, roles, synonyms
from degas_zmq.data.tables.roles import Roles
from degas_zmq.data.tables.table import Table
from degas_zmq.data.tables.vector import inferred_target
from degas_zmq.data.values.words import HashIndex, Levels, Words
from degas_zmq.errors import InputError


class Matcher:
    """Serves all the batches of one prediction."""

    def __init__(self, schema: Schema, options: ReadOptions, remarks: Remarks) -> None:
        self._schema = schema
        self._options = options
        self._remarks = remarks
        self._rule = options.missing or schema.missing
        self._columns = schema.columns
        if self._columns is None and schema.header is not None:
            removed = set(schema.removed)
            self._columns = [Column(n) for k, n in enumerate(schema.header) if k not in removed]
        self._trained = {
            place: _TrainedLevels.of(column, schema.decimal)
            for place, column in enumerate(self._columns or [])
            if column.levels is not None
        }

    def roles(self, header: Table) -> Roles:
        schema, options = self._schema, self._options
        if self._columns is None:
            role = roles.for_matrix_model(header, options, schema)
        else:
            role = roles.for_prediction(header, options, schema, [c.name for c in self._columns])
        has_means = all(c.levels is not None or c.fill is not None for c in self._columns or [])
        if self._rule == "fill" and (schema.columns is None or not has_means):
            raise InputError("the model has no means to fill in with; give --missing drop")
        for option, k in role.offsets.items():
            if k in role.features:
                self._remarks.warn(feature_as_offset(option, header.names[k]))
        if schema.scale != 1:
            header.notes.append("values are taken for pixels and divided by 255, as in training")
        return Roles(
            role.features, None if options.labels else role.target, role.weights, role.offsets
        )

    def coded(self, role: Roles) -> list[int]:
        return [role.features[place] for place in self._trained]

    def samples(
        self, table: Table, role: Roles, sides: SideFiles | None, first: int, carry: list[str]
    ) -> NewRows:
        """`first` is the table's first row, counted along the source."""
        table.missing_words = gaps.missing_words(table, self._options, self._schema)
        cells.parse_together(table, set(role.features).difference(self.coded(role)))
        values = {k: self._values(table, k, place) for place, k in enumerate(role.features)}
        weights = encode.weigh(table, role, sides, first)
        offsets = encode.offsets_of(table, role, weights, sides, first, training=False)
        checked = encode.offset_gaps(table, role) | values
        if role.weights is not None and weights is not None:
            checked.setdefault(role.weights, weights)
        tally = encode.tally_of(table)
        tally.decimals = {}  # each file is read by its own mark
        if table.shows_decimal and table.decimal == "comma":
            tally.notes.append("the decimal mark is the comma; --decimal says otherwise")
        fillable = set(role.features) - {role.weights, *role.offsets.values()}
        if table.empty is not None:  # such a row keeps its place, and is no error under any rule
            table.has_weight = ~table.empty
        kept = gaps.usable_rows(table, checked, fillable, self._rule, tally, training=False)
        self._remarks.tally.add(tally)
        for warning in self._remarks.tally.warnings:
            self._remarks.warn(warning)
        rows = np.arange(table.rows) if kept is None else np.flatnonzero(kept)
        features = [
            self._feature(values[k] if kept is None else values[k][kept], place, table.decimal)
            for place, k in enumerate(role.features)
        ]
        targets = sides.labels(first, table.rows) if sides else None
        if targets is not None:
            targets = targets[rows]
        elif role.target is not None:
            table.has_weight = None if weights is None else weights != 0  # only these are scored
            targets, absent = self._targets(table, role.target, rows)
            if lacking := int(table.where_weighed(absent)[rows].sum()):
                self._remarks.lacking_targets += lacking
                weights = np.where(absent, 0.0, 1.0 if weights is None else weights)
        carried = [table.columns[k] for k in carried_columns(table, carry)]
        weights = None if weights is None else weights[rows]
        offsets = None if offsets is None else offsets[rows]
        scale = self._schema.scale
        return NewRows(features, scale, targets, weights, kept, table.decimal, carried, offsets)

    def _values(self, table: Table, column: int, place: int) -> Values:
        if place not in self._trained:
            name = names.quoted(table.names[column])
            return cells.numbers(table, column, f"mend it ({name} holds text, but not in training)")
        # What was a level in training is one here, unless the user says otherwise.
        trusting = self._options.missing_words is None
        known = self._trained[place].among(table.missing_words) if trusting else []
        return cells.levels(table, column, known)

    def _feature(self, values: Values, place: int, decimal: str) -> NDArray[Any]:
        """Numbers with their gaps filled, or each row's place in the levels, with -1 for none."""
        column = self._columns[place] if self._columns else Column("")
        if isinstance(values, Levels):
            strangers = self._remarks.levels.setdefault(column.name, UnknownWords())
            return self._trained[place].places(values.filled(), decimal, strangers)
        absent = np.isnan(values)
        return np.where(absent, np.float64(column.fill or 0), values) if absent.any() else values

    def _targets(
        self, table: Table, column: int, rows: NDArray[np.intp]
    ) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Return the labels of `rows`, and which of all rows have none. Those get another's."""
        if self._schema.text_targets:
            known = self._schema.label_words if self._options.missing_words is None else []
            values: Values = cells.levels(table, column, known)
        else:
            values = inferred_target(table, column, self._options)
        absent = cells.missing(values)
        if absent.all():
            return np.zeros(len(rows)), absent
        rows = np.where(absent[rows], absent.argmin(), rows)
        labels = cells.labels(table, column, values[rows], rows)
        return cells.spelled_out(labels, table.file, self._options), absent


def carried_columns(table: Table, carry: list[str]) -> list[int]:
    return [table.require(word, "--carry") for word in carry]


class _TrainedLevels:
    def __init__(self, levels: list[str], decimal: str | None) -> None:
        self._levels = levels
        self._exact = HashIndex()
        self._exact.add(Words.of(levels).hashes())
        self._others = synonyms.Known(levels, decimal)

    @classmethod
    def of(cls, column: Column, decimal: str | None) -> "_TrainedLevels":
        if decimal not in column.lookups:
            column.lookups[decimal] = cls(column.levels or [], decimal)
        known: _TrainedLevels = column.lookups[decimal]
        return known

    def among(self, words: frozenset[str]) -> list[str]:
        found = self._exact.find(Words.of(listed := list(words)).hashes())
        return [word for word, place in zip(listed, found, strict=True) if place >= 0]

    def places(self, values: Levels, decimal: str, strangers: UnknownWords) -> NDArray[np.int32]:
        places = self._exact.find(values.names.hashes())
        rows = np.bincount(values.codes, minlength=len(places))
        others = np.flatnonzero((places < 0) & (rows > 0))
        for k, word in zip(others.tolist(), values.names.take(others).tolist(), strict=True):
            places[k] = place = self._others.alike(word, decimal)
            strangers.add(word, self._levels[place] if place >= 0 else None, int(rows[k]))
        return places.take(values.codes)
