"""Matrices as the readers return them, and what a model keeps of its training data."""

from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray


class Csr(Struct, frozen=True):
    """Sparse rows, without the cost of importing SciPy. No row repeats an index."""

    indptr: NDArray[np.int64]
    indices: NDArray[np.int32]
    values: NDArray[np.float64]
    shape: tuple[int, int]


Matrix = NDArray[Any] | Csr  # a dense one is 2-D, of any real type and any strides


class Column(Struct, omit_defaults=True, dict=True):
    """A table column that became one feature or, if it has `levels`, one for each of them."""

    name: str
    levels: list[str] | None = None
    fill: float | None = None  # the weighted training mean, for filling in missing numbers

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    @cached_property
    def lookups(self) -> dict[str | None, Any]:
        """Holds the indexes of the levels by decimal mark, from one prediction to the next."""
        return {}

    def feature_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels]


class Schema(Struct, kw_only=True):
    """What a model keeps of its training file, to read another file the same way."""

    width: int
    target: str | None = None  # the column or array that held the targets
    text_targets: bool = False
    scale: float = 1.0
    index_base: int | None = None  # LIBSVM's index of the first feature
    columns: list[Column] | None = None  # of a table, in the order of the features
    header: list[str] | None = None  # all of a table's columns, for a file that names none
    named: bool = True  # False if those names are only positions
    decimal: str | None = None  # settles a later file that could be read either way
    missing: str | None = None
    missing_words: list[str] | None = None  # if the user gave them
    has_nulls: bool = False  # the format marks gaps itself, so NA in its text was a value
    label_words: list[str] = []  # labels, such as NA, that a text table would take for gaps
    stored_width: int | None = None  # of a matrix, before the columns `removed` were taken out
    removed: list[int] = []
    offsets: dict[str, str] = {}  # "offset" or "exposure": its column, or "" if it was a file


class Dataset(Struct, frozen=True):
    """A file whose columns are known by position, or consecutive rows of one."""

    features: Matrix
    targets: NDArray[Any] | None  # numbers or strings, as the file has them
    schema: Schema
    scale: float = 1.0  # a feature is its stored value times this; pixels stay 8-bit
    feature_names: list[str] | None = None
    weights: NDArray[np.float64] | None = None
    notes: list[str] = field(default_factory=list)  # one line for each thing that was guessed
    first_row: int = 0  # in its file, for messages
    offsets: dict[str, NDArray[np.float64]] = {}  # as given, by option


def stored_values(features: Matrix | list[Any]) -> int:
    """The entries of a matrix, or the cells of a table's columns."""
    if isinstance(features, list):
        return sum(map(len, features))
    return features.values.size if isinstance(features, Csr) else features.size


def matrix_bytes(matrix: Matrix) -> int:
    if isinstance(matrix, Csr):
        return matrix.indptr.nbytes + matrix.indices.nbytes + matrix.values.nbytes
    return matrix.nbytes


def row_range(matrix: Matrix, start: int, stop: int) -> Matrix:
    """These rows, sharing the values of `matrix`."""
    if not isinstance(matrix, Csr):
        return matrix[start:stop]
    indptr = matrix.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    shape = len(indptr) - 1, matrix.shape[1]
    return Csr(indptr - indptr[0], matrix.indices[entries], matrix.values[entries], shape)
