"""A data set's identity: a digest of its values and their rows' positions.

A row's hash is a sum over its cells, to which a zero adds nothing, so dense and sparse rows agree.
The rows' hashes are the coefficients of a polynomial, whose pieces can be joined once their lengths
are known. So the digest does not depend on how the rows were split, or on who read them. It guards
against mistakes, not against forgery. The loops are in csrc/summaries.c.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.slabs import Order
from degas_zmq.data.values.words import Hashes
from degas_zmq.native import function

_PRIME = 2**61 - 1
_POINT = 0x0F1BBCDCBFA53E0A  # where the polynomial is evaluated; any large number will do
_GAP = np.array([0, 0x5851F42D4C957F2D], np.uint64)  # the hashes of "present" and "missing"
_LOW_BITS = 0x7FF  # of a 64-bit integer, which a float64 may lose


class RowHashes:
    """Takes a slab's cells column by column. `columns` are their places in the source."""

    def __init__(self, rows: int) -> None:
        self._hashes: Hashes = np.zeros(rows, np.uint64)

    def add(self, other: "RowHashes") -> None:
        """Takes the cells of other columns of the same rows."""
        self._hashes += other._hashes

    def add_dense(self, values: NDArray[Any], columns: NDArray[np.int64]) -> None:
        """`values` is (columns, stride), of uint8, float32 or float64."""
        shape = values.itemsize, values.shape[1], columns, len(columns), len(self._hashes)
        function("hash_dense")(values, *shape, self._hashes)

    def add_sparse(
        self,
        starts: NDArray[np.int64],
        rows: NDArray[np.int32],
        values: NDArray[np.float64],
        columns: NDArray[np.int64],
    ) -> None:
        add = function("hash_sparse")
        add(starts, rows, values, columns, len(columns), self._hashes)

    def add_codes(self, codes: NDArray[Any], levels: Hashes, column: int) -> None:
        add = function("hash_codes")
        add(codes, codes.itemsize, len(codes), levels, column, self._hashes)

    def add_gaps(self, gaps: NDArray[np.bool_], column: int) -> None:
        self.add_codes(gaps, _GAP, column)

    def add_vectors(self, values: NDArray[Any]) -> None:
        """`values` is (vectors, rows): as for `add_dense`, or of 64-bit integers."""
        if values.dtype.kind in "iu" and values.itemsize == 8:
            rounded = values.astype(np.float64)
            lost = np.where(np.abs(rounded) >= 2**53, values & _LOW_BITS, 0)
            self._hashes += lost.sum(axis=0).astype(np.uint64)
            values = rounded
        self.add_dense(values, np.arange(len(values)))

    def digest(self, order: Order) -> int:
        """Of the rows as the source has them: the slab's row `i` is its row `order[i]`."""
        unshuffled = np.empty_like(self._hashes)
        unshuffled[order] = self._hashes
        return int(function("chain_hashes")(unshuffled, len(order), _POINT))


def joined(pieces: list[tuple[int, int]]) -> int:
    """The digest of consecutive pieces, from the rows and the digest of each."""
    total = 0
    for rows, digest in pieces:
        total = (total * pow(_POINT, rows, _PRIME) + digest) % _PRIME
    return total


def text(rows: int, width: int, value: int) -> str:
    """Spell a digest as checkpoints hold it."""
    return f"{rows}x{width}-{value:016x}"
