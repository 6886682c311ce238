"""Vectors of codes, each a place in some list. The loops are in csrc/codes.c.

NumPy's `bincount` and `take` would first widen every code to 64 bits.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.slabs import CODE_TYPES
from degas_zmq.native import function


def code_type(levels: int) -> str:
    """The narrowest of CODE_TYPES for places in a list of this length."""
    return next(name for name in CODE_TYPES if levels <= np.iinfo(name).max + 1)


def count_codes(codes: NDArray[Any], levels: int) -> NDArray[np.int64]:
    """How often each of 0 to `levels` − 1 occurs."""
    codes = _within(codes, levels)
    counts = np.zeros(levels, np.int64)
    function("count_codes")(codes, codes.itemsize, len(codes), counts)
    return counts


def recoded(codes: NDArray[Any], places: NDArray[Any], levels: int) -> NDArray[Any]:
    """`places[codes]`, in the `code_type` of `levels`."""
    codes = _within(codes, len(places))
    table = places.astype(code_type(levels))
    out = np.empty(len(codes), table.dtype)
    recode = function("recode")
    recode(codes, codes.itemsize, len(codes), table, table.itemsize, out)
    return out


def _within(codes: NDArray[Any], levels: int) -> NDArray[Any]:
    """The compiled loops trust the codes. Read as unsigned, a negative one is too large as well."""
    codes = np.require(codes, None, ["C", "A"])
    highest = int(codes.view(f"u{codes.itemsize}").max(initial=0))
    if len(codes) and highest >= min(levels, np.iinfo(codes.dtype).max + 1):
        raise IndexError(f"a code is outside its {levels} levels")
    return codes
