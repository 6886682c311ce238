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
