"""The extension point: an operator T whose fixed point is sought, split into blocks.

The iterate is one vector of float64. Its blocks are non-empty slices that tile it in order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from degas_zmq.errors import InputError

Vector = NDArray[np.float64]
Blocks = int | Sequence[int] | Sequence[slice]
FLOAT64 = np.dtype(np.float64)
DEFAULT_BLOCKS = 20  # as in the paper's experiments
LEAST_SAFE_SQUARE = 1e-280  # in a smaller sum, squares that vanished could matter
FEW_VALUES = 64  # Python is done with these before NumPy has begun
DOT_LENGTH = 8192  # OpenBLAS keeps a dot product of this length on one thread


def squared_norm(values: Vector) -> float:
    """Return Σ values², which is not finite if any value is not, or if it overflows.

    BLAS would start threads for a long vector. They would take the workers' cores, and make the
    rounding depend on their number. So it is given short rows.
    """
    if values.size <= DOT_LENGTH:
        return float(np.vdot(values, values))
    flat = values.ravel()
    whole = flat.size - flat.size % DOT_LENGTH
    rows = flat[:whole].reshape(-1, DOT_LENGTH)
    with np.errstate(all="ignore"):
        return float(np.vecdot(rows, rows).sum() + np.vdot(flat[whole:], flat[whole:]))


def squared_distance(a: Vector, b: Vector) -> float:
    """Return ‖a − b‖², in parts whose differences stay in the fastest cache."""
    if a.size <= FEW_VALUES:
        distance = math.dist(a.tolist(), b.tolist())
        return distance * distance
    total = 0.0
    with np.errstate(all="ignore"):
        for start in range(0, a.size, DOT_LENGTH):
            difference = a[start : start + DOT_LENGTH] - b[start : start + DOT_LENGTH]
            total += float(difference.dot(difference))
    return total


def norm(values: Vector) -> float:
    """Return ‖values‖, even if the squares overflow or vanish. It is NaN unless all are finite."""
    square = squared_norm(values)
    if LEAST_SAFE_SQUARE < square < math.inf:
        return math.sqrt(square)
    largest = float(np.abs(values).max())
    if not math.isfinite(largest):
        return math.nan
    return largest * math.sqrt(squared_norm(values / largest)) if largest else 0.0


def even_slices(size: int, count: int) -> tuple[slice, ...]:
    """`count` consecutive slices of `range(size)` whose lengths differ by at most one."""
    return tuple(slice(size * i // count, size * (i + 1) // count) for i in range(count))


def split(size: int, blocks: Blocks) -> tuple[slice, ...]:
    """Slices that tile `range(size)`, from their number, their lengths or the slices themselves.

    A number above `size` gives one block per coordinate.
    """
    if isinstance(blocks, Integral | int):
        if blocks < 1:
            raise InputError(f"blocks is {blocks}; give at least 1")
        return even_slices(size, min(int(blocks), size))
    if not isinstance(blocks, Sequence | np.ndarray):
        raise InputError(f"blocks is {blocks!r}; give a whole number, lengths or slices")
    given = [range(size)[b] for b in blocks if isinstance(b, slice)]
    lengths = [len(range(size)[b]) if isinstance(b, slice) else int(b) for b in blocks]
    if not lengths or min(lengths) < 1 or sum(lengths) != size:
        raise InputError(f"block lengths must be positive and sum to {size}, the length of x0")
    tiles = tuple(slice(a, b) for a, b in pairwise(accumulate(lengths, initial=0)))
    if given and given != [range(size)[tile] for tile in tiles]:
        raise InputError("block slices must follow each other, without gaps, overlaps or steps")
    return tiles


class Blocked:
    """The master's half of an operator: its blocks, and what a task for each one carries."""

    max_relaxation = 1.0  # Id + λ(T − Id) is known to be averaged for λ below this

    def __init__(self, x0: ArrayLike, blocks: Blocks) -> None:
        if np.iscomplexobj(x0):
            raise InputError("x0 is complex; stack its real and imaginary parts")
        self.x0: Vector = np.array(x0, dtype=np.float64)
        if self.x0.ndim != 1 or self.x0.size == 0:
            raise InputError(f"x0 has shape {self.x0.shape}; give a non-empty vector")
        if not np.isfinite(self.x0).all():
            raise InputError("x0 holds NaN or infinity; give a finite starting point")
        self.blocks = split(self.x0.size, blocks)

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        """The arrays that block `i` needs. Views will do. It runs for every task: keep it light."""
        return (x,)

    def summarize(self, x: Vector) -> Vector:
        """A vector derived from x that the master keeps current, such as the mean of the blocks."""
        return np.empty(0)

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        """Bring a non-empty `summary` up to date, in place, after block `i` moved by `change`."""
        raise NotImplementedError("an operator that has a summary must define update_summary")


class Operator(Blocked, ABC):
    """An operator T on vectors, evaluated one block at a time.

    A subclass calls `super().__init__(x0, blocks)` and writes `apply`, which runs in the workers.
    The other methods run on the master; override them to send less than all of x with each task.
    """

    @abstractmethod
    def apply(self, i: int, *inputs: Any, **unused: Any) -> ArrayLike:
        """Block `i` of T(x), given what `read` returned: by default `apply(i, x)`."""

    def solution(self, x: Vector) -> Vector:
        """The answer that the fixed point `x` stands for, where the two differ."""
        return x


class ShardedOperator(Operator):
    """An operator whose blocks own their data, so that no process needs all of it.

    A subclass writes `load` as well, and its `apply` is `apply(i, shard, *inputs)`. Each block is
    loaded by `replicas` workers, which get its tasks. The master never calls `load`.
    """

    @abstractmethod
    def load(self, i: int) -> Any:
        """Return what block `i` needs, on a worker: its data, a solver or a warm start."""


class Certified(Operator):
    """An operator with a stopping test of its own, which takes the place of the residual."""

    @abstractmethod
    def measure(self, i: int, *inputs: Any, **unused: Any) -> ArrayLike:
        """Return block `i`'s share of the test: an array, of the same shape for every block.

        It runs on a worker, with the arguments of `apply`. All blocks are measured at one x.
        """

    @abstractmethod
    def judge(self, x: Vector, total: Vector) -> Mapping[str, float]:
        """Return figures by name, given the sum of the blocks' measures at `x`.

        It runs on the master. The run has converged when the figure "gap" is at most `tol`.
        """


class FunctionOperator(Operator):
    """T given as `function(x, block)`, where `block` is a slice."""

    def __init__(
        self, function: Callable[[Vector, slice], ArrayLike], x0: ArrayLike, blocks: Blocks
    ) -> None:
        super().__init__(x0, blocks)
        self.function = function

    def apply(self, i: int, x: Vector) -> ArrayLike:
        return self.function(x, self.blocks[i])
