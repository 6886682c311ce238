"""Targets and weights: one checked value for each sample."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.names import counted
from degas_zmq.data.values.arrays import first_not_finite, real, spell
from degas_zmq.errors import InputError


def as_vector(values: NDArray[Any], rows: int, name: str) -> NDArray[Any]:
    """`values` with the shape (rows,)."""
    if sum(size != 1 for size in values.shape) > 1:
        raise InputError(f"{name} has shape {values.shape}; give one value for each sample")
    values = values.reshape(-1)
    if len(values) != rows:
        raise InputError(
            f"{name} has {counted(len(values), 'value')} for {counted(rows, 'sample')}; "
            "give one for each sample"
        )
    return values


def as_targets(values: NDArray[Any], rows: int, name: str, first_row: int = 0) -> NDArray[Any]:
    """`values` as `rows` strings, booleans, 64-bit integers or finite float64."""
    values = as_vector(values, rows, name)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind in "Ub":
        return values.copy()
    values = real(values, name)
    if (place := first_not_finite(values)) is not None:
        raise InputError(
            f"{name}, row {first_row + place[0]} (counting from 0): the value is "
            f"{spell(values[place])}; remove the sample or fill the value in"
        )
    if values.dtype == np.uint64:
        return values.copy()
    return values.astype(np.int64 if np.can_cast(values.dtype, np.int64) else np.float64)


def as_weights(values: NDArray[Any], name: str, first_row: int = 0) -> NDArray[np.float64]:
    """`values` as finite numbers of 0 or more. They may all be 0, being only some of the rows."""
    weights = real(as_targets(values, len(values), name, first_row), name).astype(np.float64)
    if (weights < 0).any():
        row = (weights < 0).argmax()
        raise InputError(
            f"{name}, row {first_row + row} (counting from 0): the weight is {weights[row]:g}; "
            "give weights of 0 or more"
        )
    return weights


def no_weight(name: str) -> InputError:
    return InputError(f"{name}: every weight is 0; give at least one sample some weight")


def without_idle(values: Any, weights: NDArray[np.float64] | None) -> Any:
    """Give the gaps and infinities in rows of no weight the value of a row that has some.

    Such a row is no row, so nothing in it may fail a check. `values` may be labels of any type.
    """
    if weights is None or weights.all() or np.shape(values)[:1] != weights.shape:
        return values
    array = np.array(values)
    if array.dtype.kind == "f":
        is_gap = ~np.isfinite(array)
    elif array.dtype.kind == "O":
        is_gap = np.vectorize(_is_gap, [bool])(array)
    else:
        return values
    replaced = is_gap.reshape(len(array), -1).any(axis=1) & (weights == 0)
    if not replaced.any():
        return values
    array[replaced] = array[weights.argmax()] if weights.any() else 0
    return array


def caller_numbers(
    given: Any, rows: int, name: str, weights: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """Return a caller's finite number for each of `rows`, of which it may give one for them all."""
    values = real(np.full(rows, given) if np.isscalar(given) else given, name)
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} has shape {values.shape}; give ({rows},), one for each sample")
    vector: NDArray[np.float64] = without_idle(
        values.ravel().astype(np.float64, copy=False), weights
    )
    if (place := first_not_finite(vector)) is not None:
        cause = ", as from an exposure that is not positive" if name.endswith("offset") else ""
        raise InputError(
            f"{name}[{place[0]}] is {vector[place]}{cause}; correct it, or remove the sample"
        )
    return vector


def _is_gap(cell: Any) -> bool:
    """Tell None, NaN and pandas' NA, which is not even equal to itself, from a value."""
    return cell is None or not isinstance(cell == cell, bool | np.bool_) or cell != cell
