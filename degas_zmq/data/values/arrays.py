"""Arrays and SciPy matrices, from memory or a file, checked and brought to the one form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Csr, Matrix
from degas_zmq.data.limits import LARGEST_WIDTH
from degas_zmq.data.values.narrowing import all_finite
from degas_zmq.errors import InputError

_BLOCK_VALUES = 1 << 18


def finite_matrix(X: Any, name: str, first_row: int = 0) -> Matrix:
    """`as_matrix`, and checked. `first_row` is the number that its first row has in messages."""
    matrix = as_matrix(X, name)
    check_finite(matrix, name, first_row)
    return matrix


def as_matrix(X: Any, name: str = "X") -> Matrix:
    """`X`, of shape (samples, features), in the readers' form. It is shared but never changed."""
    matrix = _sparse(X, name) if hasattr(X, "tocsr") else X
    if not isinstance(matrix, Csr):
        matrix = real(matrix, name)
        _check_two_dimensional(matrix.shape, name)
    if 0 in matrix.shape:
        lacking = "features" if matrix.shape[0] else "samples"
        raise InputError(f"{name} has no {lacking} (its shape is {matrix.shape}); check the data")
    return matrix


def real(values: Any, name: str) -> NDArray[Any]:
    """`values` as an aligned array of a native integer type, float32 or float64."""
    if hasattr(values, "filled") and np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}); convert it") from None
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}; give real numbers")
    if kind == "b":
        return array.view(np.uint8)
    native = np.dtype(f"f{min(max(size, 4), 8)}" if kind == "f" else f"{kind}{size}")
    with np.errstate(over="ignore"):  # what overflows is reported as infinite
        return np.require(array, native, "A")


def check_finite(
    matrix: Matrix,
    name: str,
    first_row: int = 0,
    threads: int = 1,
    weights: NDArray[np.float64] | None = None,
) -> None:
    """Refuse NaN and infinity, except in a row of no weight."""
    values = matrix.values if isinstance(matrix, Csr) else matrix
    place = first_not_finite(values, threads)
    if place is not None and weights is not None and not weights.all():
        own = (
            weights.repeat(np.diff(matrix.indptr)) if isinstance(matrix, Csr) else weights[:, None]
        )
        place = first_not_finite(np.where(own > 0, values, 0))
    if place is None:
        return
    if isinstance(matrix, Csr):
        row, column = np.searchsorted(matrix.indptr, place[0], "right") - 1, matrix.indices[place]
    else:
        row, column = place
    raise InputError(
        f"{name}, row {first_row + row}, column {column} (counting from 0): the value is "
        f"{spell(values[place])}; remove the row or fill the value in"
    )


def spell(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"


def first_not_finite(values: NDArray[Any], threads: int = 1) -> tuple[Any, ...] | None:
    """The position of a NaN or an infinity. Works in blocks, since `values` may be mapped."""
    if all_finite(values, threads):
        return None
    if values.ndim == 2 and values.flags.f_contiguous and not values.flags.c_contiguous:
        place = first_not_finite(values.T)
        return place and place[::-1]
    step = max(1, _BLOCK_VALUES * len(values) // values.size)
    for start in range(0, len(values), step):
        finite = np.isfinite(values[start : start + step])
        if not finite.all():
            first, *rest = np.unravel_index(finite.argmin(), finite.shape)
            return (start + first, *rest)
    return None


def _check_two_dimensional(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise InputError(f"{name} has shape {shape}; reshape it to (samples, features)")


def _sparse(X: Any, name: str) -> Csr:
    _check_two_dimensional(X.shape, name)
    if X.shape[1] > LARGEST_WIDTH:
        raise InputError(f"{name} has over {LARGEST_WIDTH:,} columns; remove the empty ones")
    if not _well_formed(X):
        raise InputError(
            f"{name} is a sparse matrix whose indices do not fit its shape {X.shape}; build it anew"
        )
    import scipy.sparse

    # Widened first, or repeated entries of a narrow type would overflow as they are summed.
    if X.format in ("csr", "csc"):
        values = real(X.data, name).astype(np.float64, copy=False)
        rows = type(X)((values, X.indices, X.indptr), shape=X.shape).tocsr()
    else:
        entries = X.tocoo()
        values = real(entries.data, name).astype(np.float64, copy=False)
        rows = scipy.sparse.csr_array((values, (entries.row, entries.col)), shape=X.shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return Csr(
        np.ascontiguousarray(rows.indptr, np.int64),
        np.ascontiguousarray(rows.indices, np.int32),
        np.ascontiguousarray(rows.data),
        (int(X.shape[0]), int(X.shape[1])),
    )


def _well_formed(X: Any) -> bool:
    """SciPy's compiled conversions trust the indices, and its own full check changes `X`."""
    if X.format == "coo":
        return all(
            len(index) == len(X.data) and _within(index, size)
            for index, size in zip((X.row, X.col), X.shape, strict=True)
        )
    if X.format not in ("csr", "csc", "bsr"):
        return True
    major, minor = X.shape[::-1] if X.format == "csc" else X.shape
    if X.format == "bsr":
        major, minor = major // X.blocksize[0], minor // X.blocksize[1]
    return bool(
        len(X.indptr) == major + 1
        and X.indptr[0] == 0
        and (X.indptr[:-1] <= X.indptr[1:]).all()
        and X.indptr[-1] <= len(X.indices) == len(X.data)
        and _within(X.indices[: X.indptr[-1]], minor)
    )


def _within(indices: NDArray[Any], size: int) -> bool:
    return indices.size == 0 or bool(indices.min() >= 0 and indices.max() < size)
