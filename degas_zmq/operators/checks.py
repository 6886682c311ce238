"""Checks on what a caller builds a problem from, so that it fails here and not in a worker."""

import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError

Matrix = Any  # a 2-D array, or a SciPy sparse matrix


def real(name: str, value: ArrayLike, *, ndim: tuple[int, ...], infinite: bool = False) -> Vector:
    """`value` as doubles, with one of the given numbers of axes."""
    try:
        array = np.asarray(value)
        array = array.astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers; convert it") from None
    if array.ndim not in ndim or array.size == 0:
        kinds = " or ".join(("a number", "a vector", "a matrix")[n] for n in ndim)
        raise InputError(f"{name} has shape {array.shape}; give {kinds}")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = f" at {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(f"{name} is {array[bad][0]}{where}; give finite numbers")
    return array


def weights(name: str, value: ArrayLike) -> Vector:
    """One non-negative number, or one for each coordinate."""
    array = real(name, value, ndim=(0, 1))
    if (array < 0).any():
        raise InputError(f"{name} is negative, which is not convex; give zero or more")
    return array


def positive(name: str, value: float) -> float:
    number = float(real(name, value, ndim=(0,)))
    if number <= 0:
        raise InputError(f"{name} is {number:g}; give a positive number")
    return number


def matrix(name: str, value: Matrix) -> Matrix:
    """A finite matrix of doubles; a sparse one stays sparse, by columns."""
    if not hasattr(value, "tocsc"):
        return real(name, value, ndim=(2,))
    from scipy.sparse import csc_array

    sparse = csc_array(value, copy=True)
    if sparse.nnz:
        real(f"a stored entry of {name}", sparse.data, ndim=(1,))
    sparse = sparse.astype(np.float64, copy=False)
    sparse.sum_duplicates()
    return sparse


def dense(value: Matrix) -> Vector:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def one_per_row(name: str, value: ArrayLike, rows: int) -> Vector:
    vector = real(name, value, ndim=(1,))
    if vector.size != rows:
        raise InputError(f"{name} has {vector.size} entries for {rows} rows; give one per row")
    return vector


def common_size(what: str, sizes: Iterable[int | None]) -> int | None:
    """The one length on which all agree; None stands for any length."""
    known = sorted({size for size in sizes if size is not None})
    if len(known) > 1:
        raise InputError(f"{what} have different lengths, {known}; make them agree")
    return known[0] if known else None


def length(array: Vector) -> int | None:
    """None for a number, which suits any length."""
    return array.size if array.ndim else None


def start(x0: ArrayLike | None, sizes: Iterable[int | None]) -> Vector:
    """The starting point: `x0`, or zeros of the length that the parts of the problem imply."""
    given = None if x0 is None else real("x0", x0, ndim=(1,))
    size = common_size("x0 and the terms", [*sizes, None if given is None else given.size])
    if size is None:
        raise InputError("no term says how many variables there are; give x0")
    return np.zeros(size) if given is None else given


def gradient_step(step: float | None, lipschitz: float) -> float:
    """γ: the paper's 1/L, or the caller's, with a warning from 2/L on."""
    if step is None:
        return 1.0 / lipschitz if lipschitz > 0 else 1.0
    step = positive("step", step)
    warn_unless_below("step", step, 2.0 / lipschitz if lipschitz > 0 else math.inf)
    return step


def warn_unless_below(name: str, value: float, limit: float) -> None:
    """Tuned runs go beyond the proofs on purpose, so this is no error."""
    if value >= limit:
        warnings.warn(
            f"{name} {value:g} is outside the proven range (0, {limit:g}); the run may diverge",
            RuntimeWarning,
            stacklevel=_caller_level(),
        )


def _caller_level() -> int:
    """The `stacklevel` that points at the first line outside this package."""
    import inspect

    frame = inspect.currentframe()
    level = 0
    while frame and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        frame = frame.f_back
        level += 1
    return level
