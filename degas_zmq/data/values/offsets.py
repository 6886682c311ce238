"""Offsets: a known part of each row's linear predictor, given as it is or as an exposure.

Readers collect the values by the option that named them, and `combined` makes one vector of those.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.options import ReadOptions
from degas_zmq.data.values.arrays import real
from degas_zmq.data.values.vectors import as_targets
from degas_zmq.errors import InputError

Vector = NDArray[np.float64]
Given = Mapping[str, Vector]  # by option
Fault = Callable[[str, int, str], InputError]  # from an option, a row and what is wrong with it


def as_numbers(values: NDArray[Any], name: str, first_row: int = 0) -> Vector:
    return real(as_targets(values, len(values), name, first_row), name).astype(np.float64)


def combined(
    given: Given, weights: Vector | None, fault: Fault, *, training: bool = True
) -> Vector | None:
    """Return `offset + log(exposure)`, which is −∞ for no exposure.

    In training, only a row of no weight may have none. Its prediction is 0.
    """
    offsets, exposures = given.get("offset"), given.get("exposure")
    if exposures is None:
        return offsets
    wrong = exposures < 0
    if training:
        wrong |= (exposures == 0) & (weights is None or weights > 0)
    if wrong.any():
        row = int(wrong.argmax())
        message = f"the exposure is {exposures[row]:g}; give one above 0, or remove the row"
        raise fault("exposure", row, message)
    with np.errstate(divide="ignore"):
        logs = np.log(exposures)
    return logs if offsets is None else logs + offsets


def at_row(name: str, first_row: int) -> Fault:
    def fault(option: str, row: int, message: str) -> InputError:
        return InputError(f"{name}, row {first_row + row} (counting from 0): {message}")

    return fault


def origins(options: ReadOptions, columns: Mapping[str, str]) -> dict[str, str]:
    """For `Schema.offsets`: the column that each option names, or "" for a file."""
    return {option: columns.get(option, "") for option in options.offset_sources}


def require(trained: Collection[str], found: Collection[str], name: str) -> None:
    """A prediction without what training had would be silently wrong."""
    for option in trained:
        if option not in found:
            raise InputError(
                f"the model was trained with an {option}, which {name} lacks; "
                f"give --{option} with a column or a file, or --per-unit to leave it out"
            )
