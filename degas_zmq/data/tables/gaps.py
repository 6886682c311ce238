"""Missing values: which words stand for them, and which rows they cost."""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.names import counted, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import cells, spelling
from degas_zmq.data.tables.cells import Levels, Values
from degas_zmq.data.tables.roles import Roles
from degas_zmq.data.tables.table import Table, tidy
from degas_zmq.errors import InputError


def missing_words(table: Table, options: ReadOptions, schema: Schema | None) -> frozenset[str]:
    """What marks a gap in a text column of `table`. An empty cell always does."""
    if options.missing_words is not None:
        return frozenset(["", *map(tidy, options.missing_words)])
    # A model that has dropped or filled in the word NA goes on doing so in every format.
    as_trained = schema and not schema.has_nulls and (options.missing or schema.missing)
    if table.has_nulls and as_trained not in ("drop", "fill"):
        return frozenset([""])
    return frozenset(spelling.MISSING_TEXT)


def usable_rows(
    table: Table, values: dict[int, Values], role: Roles, rule: str | None, training: bool
) -> NDArray[np.bool_] | None:
    """The rows that `rule` keeps, or None for all. A gap in a row of no weight is no error."""
    dropped, filled = np.zeros(table.rows, np.bool_), 0
    for k in sorted(values):
        gaps = cells.missing(values[k])
        if not gaps.any():
            continue
        whole_column = bool(table.weighed(gaps).all())
        if table.weighed(gaps).any():
            if rule not in ("drop", "fill") or (whole_column and training):
                raise _error(table, k, values[k], whole_column)
            if word := _word(values[k]):
                table.notes.append(
                    f"{word} in {quoted(table.names[k])} is taken for a missing value; "
                    "--missing-words says which words are"
                )
        if rule == "fill" and k not in (role.target, role.weights):
            filled += int(gaps.sum())
        else:
            dropped |= gaps
    if filled:
        table.notes.append(f"filled in {counted(filled, 'missing value')}")
    if not dropped.any():
        return None
    if table.weighed(dropped).all():
        raise InputError(f"every row of {table.file} lacks a value; try --missing fill or --drop")
    table.notes.append(f"dropped {counted(int(dropped.sum()), 'row')} with missing values")
    return ~dropped


def fill_value(values: NDArray[np.float64], weights: NDArray[np.float64] | None) -> float:
    """The weighted mean of all but NaN. Terms are scaled first, lest the sum overflow."""
    present = ~np.isnan(values)
    if weights is not None:
        present &= weights > 0
        shares = weights[present]
        if len(shares) and np.ptp(shares):
            shares = shares / shares.max()
            return float((values[present] * (shares / shares.sum())).sum())
    # A checkpoint knows its data by every bit of this, so equal weights must not round otherwise.
    return float((values[present] / max(int(present.sum()), 1)).sum())


def _word(values: Values) -> str | None:
    """A word that was taken for a gap among levels, and so might have been one of them."""
    return quoted(values.gap_words[0]) if isinstance(values, Levels) and values.gap_words else None


def _error(table: Table, column: int, values: Values, whole_column: bool) -> InputError:
    gaps = table.where_weighed(cells.missing(values))
    if whole_column:
        message = "the whole column is missing or NaN; leave it out with --drop"
    else:
        message = (
            f"the value is missing or NaN ({counted(int(gaps.sum()), 'row')} in this column); "
            "give --missing drop or --missing fill, or leave the column out with --drop"
        )
    if word := _word(values):
        message += f"; if {word} is a value, give --missing-words without it, or as ''"
    return table.fault(column, int(gaps.argmax()), message)
