"""From a table to a data set: gaps are dealt with, and text is one-hot encoded."""

import unicodedata
from typing import Any

import numpy as np
from msgspec import structs
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import limits, names
from degas_zmq.data.dataset import Column, Dataset, Schema
from degas_zmq.data.names import counted, listing, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.source import Source
from degas_zmq.data.tables import cells, one_hot, roles
from degas_zmq.data.tables.cells import Levels, Values
from degas_zmq.data.tables.table import Table
from degas_zmq.data.vectors import as_weights
from degas_zmq.errors import InputError

_FEW_ROWS = 20  # among fewer, values that are all different need not be identifiers


def encode(table: Table, options: ReadOptions, schema: Schema | None) -> Dataset:
    if schema is None:
        return _for_training(table, options)
    return _for_prediction(table, options, schema)


def only_column(table: Table, source: Source) -> NDArray[Any]:
    """The labels or weights in a file of their own."""
    options = source.options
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
    if (gaps := cells.missing(values)).any():
        raise table.fault(columns[0], int(gaps.argmax()), "the value is missing; fill it in")
    return _as_labels(values)


def _for_training(table: Table, options: ReadOptions) -> Dataset:
    role = roles.for_training(table, options)
    forced = roles.chosen(table, options.categorical, "--categorical")
    values = {
        k: cells.levels(table, k) if k in forced else cells.infer(table, k) for k in role.features
    }
    if role.target is not None and not options.labels:
        values[role.target] = _target(table, role.target, options)
    kept = _usable_rows(table, values, role, options.missing)
    columns = [_describe(table, k, values[k], k in forced, options) for k in role.features]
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
    )
    limits.check_width(schema.width, table.file, options)
    return _dataset(table, values, role, schema, kept)


def _for_prediction(table: Table, options: ReadOptions, schema: Schema) -> Dataset:
    columns = schema.columns
    if columns is None and schema.header is None:
        role = roles.for_matrix_model(table, options, schema)
        columns = [Column(table.names[k]) for k in role.features]
    else:
        header = [n for k, n in enumerate(schema.header or []) if k not in schema.removed]
        columns = columns or [Column(name) for name in header]
        role = roles.for_prediction(table, options, schema, [column.name for column in columns])
    values: dict[int, Values] = {
        k: cells.numbers(table, k) if column.levels is None else cells.levels(table, k)
        for k, column in zip(role.features, columns, strict=True)
    }
    if role.target is not None and not options.labels:
        values[role.target] = _target(table, role.target, options, schema.text_targets)
    rule = options.missing or schema.missing
    if rule == "fill" and schema.columns is None:
        raise InputError("the model has no means to fill in with; give --missing drop")
    kept = _usable_rows(table, values, role, rule, needs_targets=False)
    if role.target in values and (gaps := cells.missing(values[role.target]).sum()):
        table.notes.append(f"the targets are not used, as {counted(int(gaps), 'row')} had none")
        del values[role.target]
    dataset = _dataset(table, values, role, structs.replace(schema, columns=columns), kept)
    if schema.scale != 1:
        table.notes.append("values are taken for pixels and divided by 255, as in training")
    return replace(dataset, scale=schema.scale)


def _target(table: Table, column: int, options: ReadOptions, is_text: bool = False) -> Values:
    if is_text or any(
        names.find(word, table.names) == column for word in options.categorical or []
    ):
        return cells.levels(table, column)
    return cells.infer(table, column, is_target=True)


def _usable_rows(
    table: Table,
    values: dict[int, Values],
    role: roles.Roles,
    rule: str | None,
    needs_targets: bool = True,
) -> NDArray[np.bool_] | None:
    """Adds the weights to `values`, and takes out the rows that `rule` drops. None keeps all."""
    if role.weights is not None:
        values[role.weights] = _weights(table, role.weights)
    dropped, filled = np.zeros(table.rows, np.bool_), 0
    for k in sorted(values):
        gaps = cells.missing(values[k])
        if not gaps.any() or (k == role.target and not needs_targets):
            continue
        if rule not in ("drop", "fill") or (gaps.all() and needs_targets):
            raise _gap_error(table, k, gaps)
        if rule == "drop" or k in (role.target, role.weights):
            dropped |= gaps
        else:
            filled += int(gaps.sum())
    if filled:
        table.notes.append(f"filled in {counted(filled, 'missing value')}")
    if not dropped.any():
        return None
    if dropped.all():
        raise InputError(f"every row of {table.file} lacks a value; try --missing fill or --drop")
    table.notes.append(f"dropped {counted(int(dropped.sum()), 'row')} with missing values")
    for k, column in values.items():
        values[k] = column[~dropped]
    return ~dropped


def _gap_error(table: Table, column: int, gaps: NDArray[np.bool_]) -> InputError:
    if gaps.all():
        message = "the whole column is missing or NaN; leave it out with --drop"
    else:
        message = (
            f"the value is missing or NaN ({counted(int(gaps.sum()), 'row')} in this column); "
            "give --missing drop or --missing fill, or leave the column out with --drop"
        )
    return table.fault(column, int(gaps.argmax()), message)


def _weights(table: Table, column: int) -> NDArray[np.float64]:
    weights = cells.numbers(table, column)
    if (negative := weights < 0).any():
        raise table.fault(column, int(negative.argmax()), "the weight is negative; give 0 or more")
    return weights


def _describe(
    table: Table, column: int, values: Values, forced: bool, options: ReadOptions
) -> Column:
    name = table.names[column]
    if not isinstance(values, Levels):
        if len(values) >= _FEW_ROWS and values[0] in (0, 1) and (np.diff(values) == 1).all():
            table.notes.append(f"{quoted(name)} only counts the rows; --drop would leave it out")
        present = values[~np.isnan(values)]
        return Column(name, fill=float((present / max(len(present), 1)).sum()))
    spelled = [*values.names, one_hot.MISSING_LEVEL]
    levels = sorted({spelled[code] for code in np.unique(values.codes)})
    place = f"{table.file}, column {quoted(name)}"
    if len(levels) > options.max_levels:
        raise InputError(
            f"{place} has {len(levels):,} different values, over the limit of "
            f"{options.max_levels:,}; leave it out with --drop, or raise --max-levels"
        )
    if len(levels) == len(values.codes) >= _FEW_ROWS and not forced:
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


def _dataset(
    table: Table,
    values: dict[int, Values],
    role: roles.Roles,
    schema: Schema,
    kept: NDArray[np.bool_] | None,
) -> Dataset:
    columns = schema.columns or []
    parts = [
        one_hot.part(values[k], c, table.notes) for k, c in zip(role.features, columns, strict=True)
    ]
    features = one_hot.matrix(parts, columns, schema.width)
    targets = _as_labels(values[role.target]) if role.target in values else None
    weights = None
    if role.weights is not None:
        weights = as_weights(np.asarray(values[role.weights]), features.shape[0], table.file)
    labels = [name for column in columns for name in one_hot.feature_names(column)]
    return Dataset(features, targets, schema, 1.0, labels, weights, table.notes, kept)


def _as_labels(values: Values) -> NDArray[Any]:
    if isinstance(values, Levels):
        return np.array(values.names)[values.codes]
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64 if whole else np.float64)
