"""Rows to predict for."""

from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.dataset import Csr, Schema

_BLOCK_VALUES = 1 << 20  # of dense data, widened to float64 at a time


class NewRows(Struct, frozen=True, eq=False):
    """Consecutive rows of a source, with the features of the training data.

    A table has an array for each column: numbers, or places in its levels with -1 for none.
    """

    features: Any  # a `Matrix`, a SciPy matrix, or a table's list
    scale: float = 1.0  # a feature is its value times this
    targets: NDArray[Any] | None = None
    weights: NDArray[np.float64] | None = None  # in the score
    kept: NDArray[np.bool_] | None = None  # which of the source's rows these are, if not all
    decimal: str | None = None  # the mark in text labels
    carried: list[Any] = []  # Arrow's arrays, with a cell for each of the source's rows
    offsets: NDArray[np.float64] | None = None

    def spread(self, column: NDArray[Any], filler: Any) -> NDArray[Any]:
        """Return `column` with a row for each of the source's: `filler` where one was not kept."""
        if self.kept is None:
            return column
        every = np.full((len(self.kept), *column.shape[1:]), filler, column.dtype)
        every[self.kept] = column
        return every

    def product(self, coef: NDArray[np.float64], schema: Schema) -> NDArray[np.float64]:
        """The features times `coef.T`, which is (features, models), without a float64 copy."""
        features, coef = self.features, coef * self.scale if self.scale != 1 else coef
        if isinstance(features, list):
            return _table_product(features, coef, schema)
        count = features.shape[0]
        if hasattr(features, "tocsr") or not count:
            return np.asarray(features @ coef.T)
        if isinstance(features, Csr):
            rows = np.repeat(np.arange(count), np.diff(features.indptr))
            sums = [np.bincount(rows, features.values * w[features.indices], count) for w in coef]
            return np.column_stack(sums).astype(np.float64)
        step = max(1, _BLOCK_VALUES // features.shape[1])
        return np.concatenate(
            [features[top : top + step] @ coef.T for top in range(0, count, step)]
        )


def _table_product(
    columns: list[NDArray[Any]], coef: NDArray[np.float64], schema: Schema
) -> NDArray[np.float64]:
    total = np.zeros((len(coef), len(columns[0])))
    start = 0
    for place, values in enumerate(columns):
        levels = schema.columns[place].levels if schema.columns else None
        own = coef[:, start : start + (1 if levels is None else len(levels))]
        start += own.shape[1]
        if levels:
            total += np.where(values < 0, 0.0, own[:, values])
        elif own.any():
            total += own * values
    return total.T
