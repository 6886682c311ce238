"""The extension point: an operator T whose fixed point is sought, split into blocks.

The iterate is one vector of float64. Its blocks are non-empty slices that tile it in order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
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


class FunctionOperator(Operator):
    """T given as `function(x, block)`, where `block` is a slice."""

    def __init__(
        self, function: Callable[[Vector, slice], ArrayLike], x0: ArrayLike, blocks: Blocks
    ) -> None:
        super().__init__(x0, blocks)
        self.function = function

    def apply(self, i: int, x: Vector) -> ArrayLike:
        return self.function(x, self.blocks[i])
