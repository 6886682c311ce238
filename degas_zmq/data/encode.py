"""From a batch of a training table to numbers and levels, with its gaps dealt with."""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Batch, Outline, Sides, Tally, Values, as_values
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import arrow, cells, gaps
from degas_zmq.data.tables.form import Form
from degas_zmq.data.tables.guess import FormGuess
from degas_zmq.data.tables.roles import Roles
from degas_zmq.data.tables.table import Table
from degas_zmq.data.threads import in_parallel
from degas_zmq.data.values.narrowing import narrowest
from degas_zmq.data.values.offsets import combined
from degas_zmq.data.values.vectors import no_weight
from degas_zmq.data.values.words import Levels
from degas_zmq.errors import InputError

Weights = NDArray[np.float64] | None


def weigh(table: Table, role: Roles, sides: Sides | None, first: int) -> Weights:
    """The rows' weights: from a column, with NaN for its gaps, or else from a file.

    `first` is the table's first row, counted along the source.
    """
    if role.weights is None:
        return sides.weights(first, table.rows) if sides else None
    weights = cells.numbers(table, role.weights).astype(np.float64, copy=False)
    if (negative := weights < 0).any():
        message = "the weight is negative; give 0 or more"
        raise table.fault(role.weights, int(negative.argmax()), message)
    return weights


def offsets_of(
    table: Table,
    role: Roles,
    weights: Weights,
    sides: Sides | None,
    first: int,
    *,
    training: bool = True,
) -> NDArray[np.float64] | None:
    """The rows' offsets, from columns and files, with NaN for a column's gaps."""

    def in_column(option: str, row: int, message: str) -> InputError:
        return table.fault(role.offsets[option], row, message)

    given = {o: cells.numbers(table, k).astype(np.float64) for o, k in role.offsets.items()}
    if sides is None:
        return combined(given, weights, in_column, training=training)
    given |= sides.offsets(first, table.rows)
    return combined(given, weights, sides.fault(first, in_column), training=training)


def offset_gaps(table: Table, role: Roles) -> dict[int, Values]:
    """The columns of offsets, for `gaps.usable_rows` to look at."""
    return {k: cells.numbers(table, k) for k in role.offsets.values()}


def prepare(
    table: Table, role: Roles, options: ReadOptions, sides: Sides | None, first: int
) -> Weights:
    """Tells a training table what its gaps are, and which rows count. Returns their weights."""
    table.missing_words = gaps.missing_words(table, options, None)
    weights = weigh(table, role, sides, first)
    # Rows of weight 0 decide nothing, but keep their places: folds and checkpoints go by those.
    table.has_weight = None if weights is None else weights != 0
    return weights


def encode(
    table: Table,
    form: Form,
    role: Roles,
    weights: Weights,
    labels: Values | None,
    rule: str | None,
    read: dict[int, Values] | None = None,
    offsets: NDArray[np.float64] | None = None,
) -> Batch:
    """`labels` are from a file of their own. `read` has the columns that the guess has read."""
    values = offset_gaps(table, role) | (read or {})
    unread = [k for k in (*role.features, role.target) if k is not None and k not in values]
    forced = set(form.forced)
    cells.parse_together(table, [k for k in unread if table.names[k] in form.numeric])
    columns = in_parallel(lambda k: _column(table, k, form, forced), unread, table.threads)
    values.update(zip(unread, columns, strict=True))
    if role.weights is not None and weights is not None:
        values[role.weights] = weights
    tally = tally_of(table)
    if not table.whole:
        for k, found in values.items():
            if table.names[k] in forced and isinstance(found, Levels) and (found.codes >= 0).any():
                tally.types[table.names[k]] = [cells.stored_type(table, k, found)]
    kept = gaps.usable_rows(table, values, set(role.features), rule, tally, training=True)
    if kept is not None:
        for k in values:
            values[k] = values[k][kept]
        weights = None if weights is None else weights[kept]
        labels = None if labels is None else labels[kept]
        offsets = None if offsets is None else offsets[kept]
    if labels is not None:
        targets = as_values(labels)
    else:
        assert role.target is not None
        rows = np.arange(table.rows) if kept is None else np.flatnonzero(kept)
        targets = cells.labels(table, role.target, values[role.target], rows)
    return Batch([values[k] for k in role.features], targets, weights, tally, offsets)


def encode_whole(
    table: Table, guess: FormGuess, role: Roles, options: ReadOptions, sides: Sides
) -> tuple[Outline, Batch]:
    """Settle the form from `table` alone, and encode it. It is all of a source, or a partition."""
    weights = prepare(table, role, options, sides, 0)
    if table.whole and weights is not None and not weights.any():
        raise no_weight(table.file)
    read = guess.look(table, guess.worth_a_look(table))
    outline = guess.outline(table.file, single_file=table.whole, complete=table.whole)
    outline.notes += sides.notes
    labels = sides.labels(0, table.rows)
    offsets = offsets_of(table, role, weights, sides, 0)
    return outline, encode(table, guess.form, role, weights, labels, options.missing, read, offsets)


def tally_of(table: Table) -> Tally:
    """What reading the table's text has shown."""
    file = table.file.encode(errors="replace").decode()  # a report holds only UTF-8
    decimals = {table.decimal: file} if table.shows_decimal else {}
    return Tally(decimals=decimals, notes=list(table.notes), warnings=table.warnings)


def _column(table: Table, column: int, form: Form, forced: set[str]) -> Values:
    name, kind = table.names[column], table.columns[column].type
    if name in form.numeric:
        remedy = cells.stray_remedy(name == form.target)
        numbers = cells.numbers(table, column, remedy, form.numeric[name])
        if name == form.target or numbers.itemsize < 8 or narrowest(numbers) == "float64":
            return numbers
        return numbers.astype(np.float32)  # at once, as short numbers in text would swell
    levels: Levels = cells.levels(table, column)
    if name not in forced and arrow.is_numeric(kind) and (present := levels.codes >= 0).any():
        raise table.fault(
            column,
            int(present.argmax()),
            f"the column holds numbers, and in {form.textual[name]} text; save it in one way, or "
            "name it in --categorical",
        )
    return levels
