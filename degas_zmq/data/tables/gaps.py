"""Missing values: which words stand for them, and which rows they cost."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Tally, Values
from degas_zmq.data.dataset import Schema
from degas_zmq.data.names import counted, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import cells, spelling
from degas_zmq.data.tables.table import Table, tidy
from degas_zmq.data.values.words import Levels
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
    table: Table,
    values: dict[int, Values],
    fillable: Collection[int],
    rule: str | None,
    tally: Tally,
    *,
    training: bool,
) -> NDArray[np.bool_] | None:
    """The rows that `rule` keeps, or None for all. A gap in a row of no weight is no error."""
    dropped = np.zeros(table.rows, np.bool_)
    for k in sorted(values):
        gaps = cells.missing(values[k])
        if not gaps.any():
            continue
        if table.weighed(gaps).any():
            whole_column = table.whole and bool(table.weighed(gaps).all())
            is_filled = rule == "fill" and k in fillable
            is_dropped = rule in ("drop", "fill") and not table.keeps_rows
            if not (is_filled or is_dropped) or (whole_column and training):
                raise error(table, k, values[k], whole_column)
            if word := _word(values[k]):
                tally.gap_words[table.names[k]] = word
        if rule == "fill" and k in fillable:
            tally.filled += int(gaps.sum())
        elif not table.keeps_rows:
            dropped |= gaps
    tally.dropped += int(dropped.sum())
    return ~dropped if dropped.any() else None


def _word(values: Values) -> str | None:
    """A word that was taken for a gap among levels, and so might have been one of them."""
    return values.gap_words[0] if isinstance(values, Levels) and values.gap_words else None


def error(table: Table, column: int, values: Values, whole_column: bool) -> InputError:
    gaps = table.where_weighed(cells.missing(values))
    if whole_column:
        message = "the whole column is missing or NaN; leave it out with --drop"
    else:
        count = f" ({counted(int(gaps.sum()), 'row')} in this column)" if table.whole else ""
        message = (
            f"the value is missing or NaN{count}; "
            "give --missing drop or --missing fill, or leave the column out with --drop"
        )
    if word := _word(values):
        message += f"; if {quoted(word)} is a value, give --missing-words without it, or as ''"
    return table.fault(column, int(gaps.argmax()), message)
