"""Weighted means that come out the same however the rows were split.

Sums are kept to twice the precision of a float64, so the order of the terms reaches the rounded
result only by rare chance.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.native import function

Pair = NDArray[np.float64]  # (2, ...): a number is the sum of its two parts
_SHRINK = 2.0**-48  # on every term, so that 2**48 of the largest floats do not overflow
_NO_EXPONENT = -2000  # below that of any float64


def long_sum(values: NDArray[Any]) -> Pair:
    """Σ `values` × _SHRINK."""
    is_float = values.dtype.kind == "f"
    values = np.require(values, None if is_float else np.float64, ["C", "A"])
    pair = np.empty(2)
    function("long_sum")(values, values.itemsize, len(values), _SHRINK, pair)
    return pair


def added(first: Pair, second: Pair) -> Pair:
    high = first[0] + second[0]
    taken = high - first[0]
    lost = (first[0] - (high - taken)) + (second[0] - taken)
    return np.array([high, first[1] + second[1] + lost])


class Means:
    """Of several columns, each over the rows where it has a value."""

    def __init__(self, columns: int) -> None:
        # (2, 2, columns): pairs of Σ weight × value and of Σ weight, in units of 2**exponent.
        self.sums = np.zeros((2, 2, columns))
        self.exponent = _NO_EXPONENT

    def add_rows(
        self, columns: dict[int, NDArray[Any]], rows: int, weights: NDArray[np.float64] | None
    ) -> None:
        """`columns` may hold NaN."""
        exponent = 0
        if weights is not None:
            if not weights.any():
                return
            exponent = math.frexp(weights.max())[1]
            weights = np.ldexp(weights, -exponent)  # exact, and no product overflows
        total = np.array([rows * _SHRINK, 0.0]) if weights is None else long_sum(weights)
        sums = np.zeros_like(self.sums)
        for k, values in columns.items():
            terms = values if weights is None else values * weights
            sums[:, 0, k] = long_sum(terms)
            sums[:, 1, k] = total
            if math.isnan(sums[0, 0, k]):
                present = ~np.isnan(values)
                sums[:, 0, k] = long_sum(terms[present])
                sums[:, 1, k] = long_sum(present if weights is None else weights[present])
        self.add(sums, exponent)

    def add(self, sums: Pair, exponent: int) -> None:
        """Another's `sums` and `exponent`."""
        common = max(exponent, self.exponent)
        own = np.ldexp(self.sums, self.exponent - common)
        self.sums = added(own, np.ldexp(sums, exponent - common))
        self.exponent = common

    def result(self) -> list[float | None]:
        """None for a column without a value."""
        columns = self.sums.transpose(2, 1, 0).tolist()
        return [_quotient(total, weight) if weight[0] else None for total, weight in columns]


def _quotient(top: list[float], bottom: list[float]) -> float:
    """Of two pairs, rounded once: the mean of a constant column must be that constant."""
    (a, b), (c, d) = _ratio(top), _ratio(bottom)
    return (a * d) / (b * c)


def _ratio(pair: list[float]) -> tuple[int, int]:
    """Return the exact sum as a numerator and a denominator."""
    (a, b), (c, d) = (part.as_integer_ratio() for part in pair)
    return a * d + c * b, b * d
