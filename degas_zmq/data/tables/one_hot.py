"""Lays a table's columns out as features: one for a number, one for each level of a text."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Column, Csr, Matrix
from degas_zmq.data.names import counted, listing, quoted
from degas_zmq.data.tables import synonyms
from degas_zmq.data.tables.cells import Levels, Values

MISSING_LEVEL = "(missing)"


def feature_names(column: Column) -> list[str]:
    if column.levels is None:
        return [column.name]
    return [f"{column.name}={level}" for level in column.levels]


def part(
    values: Values, decimal: str, column: Column, trained_decimal: str | None, notes: list[str]
) -> NDArray[Any]:
    """A column's numbers with the gaps filled, or each row's place in its levels (-1 for none)."""
    if not isinstance(values, Levels):
        gaps = np.isnan(values)
        return np.where(gaps, column.fill or 0.0, values) if gaps.any() else values
    known, spelled = column.levels or [], [*values.names, MISSING_LEVEL]
    used = np.zeros(len(spelled), np.bool_)
    used[values.codes] = True
    written = [spelled[k] for k in np.flatnonzero(used)]
    found = synonyms.places(written, decimal, known, trained_decimal)
    places = np.full(len(spelled), -1)
    places[used] = found
    codes: NDArray[np.int64] = places[values.codes]
    if pairs := synonyms.respelled(written, known, found):
        notes.append(f"{quoted(column.name)} is spelled otherwise than in training: read {pairs}")
    if unseen := [level for level, k in zip(written, found, strict=True) if k < 0]:
        notes.append(
            f"{quoted(column.name)} has levels unseen in training, which add nothing, in "
            f"{counted(int((codes < 0).sum()), 'row')}: {listing(unseen, 5)}"
        )
    return codes


def matrix(parts: list[NDArray[Any]], columns: list[Column], width: int) -> Matrix:
    rows = len(parts[0])
    starts = np.cumsum([0, *(column.width for column in columns)])
    if width <= max(4 * len(parts), 32):
        dense = np.empty((width, rows))
        for numbers, column, start in zip(parts, columns, starts, strict=False):
            if column.levels is None:
                dense[start] = numbers
            else:
                dense[start : start + column.width] = numbers == np.arange(column.width)[:, None]
        return dense.T
    # Mostly indicators. Each column has at most one entry in a row.
    values, indices = np.empty((rows, len(parts))), np.empty((rows, len(parts)), np.int32)
    for k, (numbers, column) in enumerate(zip(parts, columns, strict=True)):
        values[:, k] = numbers if column.levels is None else numbers >= 0
        indices[:, k] = starts[k] + (0 if column.levels is None else numbers)
    stored = values != 0
    indptr = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
    return Csr(indptr, indices[stored], values[stored], (rows, width))
