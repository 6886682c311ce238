"""Converted rows, as the numerical code reads them.

A shard is a list of slabs. A slab is a run of rows, shuffled, so that any range of them is a random
sample of the slab. Its features lie in blocks of columns, each of one kind. A block says which of
the data set's features its columns are, so slabs that met other levels, indices or types need no
rewriting. No feature is in two blocks of a slab, and one that is in none is zero there.

All arrays are views of the shard's bytes, but for `features` and recoded `targets`.
"""

from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Order = NDArray[np.int32]  # a permutation of a slab's rows
DENSE_TYPES = ("uint8", "float32", "float64")
CODE_TYPES = ("uint8", "uint16", "int32")


class Dense(Struct, frozen=True, eq=False):
    """Columns of numbers, in the narrowest of DENSE_TYPES that holds them exactly."""

    features: Indices  # (columns,), ascending
    values: NDArray[Any]  # (columns, stride), C-contiguous; the stride is at least the slab's rows


class Sparse(Struct, frozen=True, eq=False):
    """Compressed columns. Only those with an entry need be there."""

    features: Indices  # (columns,), ascending
    starts: Indices  # (columns + 1,), into `rows` and `values`
    rows: NDArray[np.int32]  # ascending within a column
    values: NDArray[np.float64]


class Codes(Struct, frozen=True, eq=False):
    """One categorical column: row `i` has a 1 in feature `features[codes[i]]`."""

    features: Indices  # (levels,), in any order; -1 for a level that is no feature
    codes: NDArray[Any]  # (rows,), in the narrowest of CODE_TYPES


Block = Dense | Sparse | Codes


class Slab(Struct, frozen=True, eq=False):
    """Row `i` is the data set's sample `first + order[i]`, counting the rows that are kept."""

    rows: int
    first: int
    order: Order  # (rows,)
    blocks: list[Block]
    targets: NDArray[Any]  # (targets, rows), of any real type; as in `Summary.stored_labels`
    weights: NDArray[Any] | None  # (rows,), of any real type; None if all are 1
    offsets: NDArray[Any] | None = None  # (rows,), of any real type
