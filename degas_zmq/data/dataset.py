"""What every reader returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray


@dataclass(frozen=True)
class Csr:
    """Sparse rows, without the cost of importing SciPy. No row repeats an index."""

    indptr: NDArray[np.int64]
    indices: NDArray[np.int32]
    values: NDArray[np.float64]
    shape: tuple[int, int]


Matrix = NDArray[Any] | Csr  # a dense one is 2-D, of any real type and any strides


class Schema(Struct, kw_only=True):
    """What a model keeps of its training file, to read another file the same way."""

    width: int


@dataclass(frozen=True)
class Dataset:
    features: Matrix
    targets: NDArray[Any] | None  # numbers or strings, as the file has them
    schema: Schema
    scale: float = 1.0  # a feature is its stored value times this; pixels stay 8-bit
    feature_names: list[str] | None = None
    weights: NDArray[np.float64] | None = None
    notes: list[str] = field(default_factory=list)  # one line for each thing that was guessed
