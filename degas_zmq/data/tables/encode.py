"""From a table to a data set: gaps are dealt with, and text is one-hot encoded."""

import unicodedata
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from degas_zmq.data import limits, names, side_files
from degas_zmq.data.dataset import Column, Dataset, Matrix, Schema
from degas_zmq.data.names import counted, listing, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.tables import cells, gaps, one_hot, roles, spelling
from degas_zmq.data.tables.cells import Levels, Values
from degas_zmq.data.tables.table import Table
from degas_zmq.data.vectors import as_weights
from degas_zmq.errors import InputError

_FEW_ROWS = 20  # among fewer, values that are all different need not be identifiers

Weights = NDArray[np.float64] | None


def encode(table: Table, options: ReadOptions, schema: Schema | None) -> Dataset:
    table.missing_words = gaps.missing_words(table, options, schema)
    if schema is None:
        return _for_training(table, options)
    return _for_prediction(table, options, schema)


def only_column(table: Table, source: Source) -> NDArray[Any]:
    """The labels or weights in a file of their own."""
    options = source.options
    table.missing_words = gaps.missing_words(table, options, None)
    columns = [k for k in range(len(table.names)) if k not in table.indexes] or [0]
    if len(columns) > 1 and options.target is not None:
        columns = [names.require(options.target, table.names, "--target", table.file)]
    elif len(columns) > 1 and source.name == options.labels:
        columns = [roles.guess_target(table, set())]
        source.notes.append(table.notes[-1])
    if len(columns) > 1:
        raise InputError(
            f"{table.file} has the columns {listing(table.names)}; keep only the weights"
        )
    values = _target(table, columns[0], options)
    if (absent := cells.missing(values)).any():
        raise table.fault(columns[0], int(absent.argmax()), "the value is missing; fill it in")
    return _as_labels(table, columns[0], values, np.arange(table.rows))


def _for_training(table: Table, options: ReadOptions) -> Dataset:
    role = roles.for_training(table, options)
    forced = roles.chosen(table, options.categorical, "--categorical")
    # Rows of weight 0 decide nothing, but keep their places: folds and checkpoints go by those.
    weights = _weights(table, role, options)
    table.has_weight = None if weights is None else weights != 0
    values = {
        k: cells.levels(table, k) if k in forced else cells.infer(table, k) for k in role.features
    }
    if role.target is not None and not options.labels:
        values[role.target] = _target(table, role.target, options)
    kept, weights = _drop_rows(table, values, weights, role, options.missing, training=True)
    columns = [_describe(table, k, values[k], weights, k in forced, options) for k in role.features]
    if encoded := [f"{c.name} ({len(c.levels):,})" for c in columns if c.levels is not None]:
        table.notes.append(f"one-hot encoded {listing(encoded)}; --drop leaves columns out")
    schema = Schema(
        width=sum(column.width for column in columns),
        target=None if role.target is None else table.names[role.target],
        text_targets=role.target in values and isinstance(values[role.target], Levels),
        columns=columns,
        header=table.names,
        named=table.named,
        decimal=table.decimal,
        missing=options.missing,
        has_nulls=table.has_nulls,
    )
    limits.check_width(schema.width, table.file, options)
    targets = None
    if role.target in values:
        targets = _as_labels(table, role.target, values[role.target], _row_numbers(table, kept))
    features = _features(table, [values[k] for k in role.features], schema, notes=[])
    return Dataset(features, targets, schema, 1.0, _names(columns), weights, table.notes, kept)


def _for_prediction(table: Table, options: ReadOptions, schema: Schema) -> Dataset:
    columns = schema.columns
    if columns is None and schema.header is None:
        role = roles.for_matrix_model(table, options, schema)
        columns = [Column(table.names[k]) for k in role.features]
    else:
        header = [n for k, n in enumerate(schema.header or []) if k not in schema.removed]
        columns = columns or [Column(name) for name in header]
        role = roles.for_prediction(table, options, schema, [column.name for column in columns])
    # What was a level in training is one here, unless the user says otherwise.
    trusting = options.missing_words is None
    values: dict[int, Values] = {
        k: cells.numbers(table, k)
        if column.levels is None
        else cells.levels(table, k, column.levels if trusting else ())
        for k, column in zip(role.features, columns, strict=True)
    }
    rule = options.missing or schema.missing
    if rule == "fill" and schema.columns is None:
        raise InputError("the model has no means to fill in with; give --missing drop")
    weights = _weights(table, role, options)
    has_weight = None if weights is None else weights != 0
    kept, weights = _drop_rows(table, values, weights, role, rule, training=False)
    schema = structs.replace(schema, columns=columns)
    features = _features(table, [values[k] for k in role.features], schema, table.notes)
    targets = None
    if role.target is not None and not options.labels:
        table.has_weight = has_weight  # every row is predicted, but only these are scored
        if schema.text_targets:
            found: Values = cells.levels(table, role.target, schema.label_words if trusting else ())
        else:
            found = _target(table, role.target, options)
        targets = _scored_labels(table, role.target, found, _row_numbers(table, kept))
    if schema.scale != 1:
        table.notes.append("values are taken for pixels and divided by 255, as in training")
    schema = structs.replace(schema, decimal=table.decimal)  # by which its labels are to be read
    return Dataset(
        features, targets, schema, schema.scale, _names(columns), weights, table.notes, kept
    )


def _target(table: Table, column: int, options: ReadOptions) -> Values:
    if any(names.find(word, table.names) == column for word in options.categorical or []):
        return cells.levels(table, column)
    return cells.infer(table, column, is_target=True)


def _weights(table: Table, role: roles.Roles, options: ReadOptions) -> Weights:
    """From a column, with NaN for its gaps, or else from a file."""
    if options.weights is None:
        return None
    if role.weights is None:
        return side_files.read_weights(options.weights, table.rows, options, table.notes)
    weights = cells.numbers(table, role.weights)
    if (negative := weights < 0).any():
        message = "the weight is negative; give 0 or more"
        raise table.fault(role.weights, int(negative.argmax()), message)
    return weights if weights.any() else as_weights(weights, table.rows, table.file)


def _drop_rows(
    table: Table,
    values: dict[int, Values],
    weights: Weights,
    role: roles.Roles,
    rule: str | None,
    training: bool,
) -> tuple[NDArray[np.bool_] | None, Weights]:
    """Takes out of `values` the rows that `rule` drops. Returns those kept, and their weights."""
    checked = dict(values)
    if role.weights is not None and weights is not None:
        checked[role.weights] = weights
    kept = gaps.usable_rows(table, checked, role, rule, training)
    if kept is not None:
        values.update({k: column[kept] for k, column in values.items()})
    if weights is not None:
        weights = weights if kept is None else weights[kept]
        weights = as_weights(weights, len(weights), table.file)
    return kept, weights


def _row_numbers(table: Table, kept: NDArray[np.bool_] | None) -> NDArray[np.intp]:
    return np.arange(table.rows) if kept is None else np.flatnonzero(kept)


def _describe(
    table: Table, column: int, values: Values, weights: Weights, forced: bool, options: ReadOptions
) -> Column:
    name = table.names[column]
    if not isinstance(values, Levels):
        if len(values) >= _FEW_ROWS and values[0] in (0, 1) and (np.diff(values) == 1).all():
            table.notes.append(f"{quoted(name)} only counts the rows; --drop would leave it out")
        if column in table.coded:
            table.notes.append(
                f"{quoted(name)} was saved from {table.coded[column]}, and is used as numbers; "
                "--categorical would one-hot encode it"
            )
        return Column(name, fill=gaps.fill_value(values, weights))
    codes = values.codes if weights is None else values.codes[weights > 0]
    spelled = [*values.names, one_hot.MISSING_LEVEL]
    levels = sorted({spelled[code] for code in np.unique(codes)})
    place = f"{table.file}, column {quoted(name)}"
    if len(levels) > options.max_levels:
        raise InputError(
            f"{place} has {len(levels):,} different values, over the limit of "
            f"{options.max_levels:,}; leave it out with --drop, or raise --max-levels"
        )
    if len(levels) == len(codes) >= _FEW_ROWS and not forced:
        raise InputError(
            f"{place} is text that differs in every row, like {quoted(levels[0])}; leave it out "
            "with --drop, or one-hot encode it with --categorical"
        )
    if twins := _look_alikes(levels):
        table.notes.append(f"{quoted(name)} has {listing(twins)}, which count as different levels")
    return Column(name, levels)


def _look_alikes(levels: list[str]) -> list[str]:
    """Two levels that differ only as typing does, if there are any."""
    seen: dict[str, str] = {}
    for level in levels:
        key = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if seen.setdefault(key, level) != level:
            return [seen[key], level]
    return []


def _features(table: Table, values: list[Values], schema: Schema, notes: list[str]) -> Matrix:
    columns = schema.columns or []
    parts = [
        one_hot.part(found, table.decimal, column, schema.decimal, notes)
        for found, column in zip(values, columns, strict=True)
    ]
    return one_hot.matrix(parts, columns, schema.width)


def _names(columns: list[Column]) -> list[str]:
    return [name for column in columns for name in one_hot.feature_names(column)]


def _scored_labels(
    table: Table, column: int, values: Values, rows: NDArray[np.intp]
) -> NDArray[Any] | None:
    """The labels of `rows`, from the whole column's `values`; None if one with weight is absent."""
    absent = cells.missing(values)
    if lacking := int(table.where_weighed(absent)[rows].sum()):
        table.notes.append(f"the targets are not used, as {counted(lacking, 'row')} had none")
        return None
    rows = np.where(absent[rows], absent.argmin(), rows)  # any label will do at a weight of 0
    return _as_labels(table, column, values[rows], rows)


def _as_labels(table: Table, column: int, values: Values, rows: NDArray[np.intp]) -> NDArray[Any]:
    """`values`, which are those of the column's `rows`, as text, whole numbers or floats."""
    if isinstance(values, Levels):
        return np.array(values.names)[values.codes]
    if (values != np.rint(values)).any():
        return values.astype(np.float64)
    if (np.abs(values) < spelling.EXACT_INTEGERS).all():
        return values.astype(np.int64)
    exact = cells.long_integers(table, column, rows)
    return values.astype(np.float64) if exact is None else exact
