"""What every reader returns."""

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


class Column(Struct, omit_defaults=True):
    """A table column that became one feature or, if it has `levels`, one for each of them."""

    name: str
    levels: list[str] | None = None
    fill: float | None = None  # the weighted training mean, for filling in missing numbers

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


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


class Dataset(Struct, frozen=True):
    features: Matrix
    targets: NDArray[Any] | None  # numbers or strings, as the file has them
    schema: Schema
    scale: float = 1.0  # a feature is its stored value times this; pixels stay 8-bit
    feature_names: list[str] | None = None
    weights: NDArray[np.float64] | None = None
    notes: list[str] = field(default_factory=list)  # one line for each thing that was guessed
    kept: NDArray[np.bool_] | None = None  # which of the file's rows these are, if not all
