"""Calls into the compiled loops: plain C libraries, run without the interpreter lock.

C sees bare addresses, so every call checks each array's type and layout first.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from degas_zmq.errors import RunError

# The functions in each package's csrc/. "DIi:d" has a letter for each argument, then the result's:
#   i, d, v    an int64, a double, void
#   D, I, J    a C-contiguous array of float64, int64, int32
#   F          of float32 or float64; another argument tells the function which
#   B          of bytes or booleans
#   H          of uint64: hashes, or a struct of sizes and addresses
#   p          any array; its type and strides are arguments too, or fixed by a C struct
SIGNATURES = {
    "data": {
        "chain_hashes": "Hii:i",
        "count_codes": "piiI:v",
        "count_columns": "JiI:v",
        "hash_codes": "piiHiH:v",
        "hash_dense": "piiIiiH:v",
        "hash_sparse": "IJDIiH:v",
        "hash_words": "IBiH:v",
        "holds": "piii:i",
        "libsvm_count": "Bii:i",
        "libsvm_parse": "BipDIJD:i",
        "long_sum": "FiidD:v",
        "place_hashes": "HiJiHiiJ:i",
        "recode": "piipip:v",
        "scatter_rows": "IJDJiIJD:v",
        "shuffle": "iiiJ:v",
        "take": "piJip:v",
        "take_columns": "piiJiiipip:v",
        "take_words": "IBIiB:v",
        "transpose": "piiJiiipi:v",
        "whole_rows": "Bii:i",
    },
    "glm": {
        "byte_gram": "HiJiIiiD:i",
        "byte_sums": "HiJiDD:v",
        "cholesky_solve": "DiiD:v",
        "cholesky_update": "DiidD:i",
        "compress": "HiJiDDIJiF:v",
        "count_entries": "HiJiDiI:v",
        "descend_once": "HIidDD:d",
        "exchange_outer": "DiDD:v",
        "find_strips": "HiJiH:v",
        "gather": "HiJiDDIDiDBiFii:v",
        "levels_pass": "HiiiiDDDDD:v",
        "levels_predict": "HiDDD:v",
        "levels_solve": "DiiiHiiDdDDD:v",
        "levels_tally": "DiDDD:v",
        "limited_exp": "DiddD:v",
        "log_link_measure": "DDDDiDD:d",
        "logistic_derivatives": "DDiDD:v",
        "logistic_measure": "DDDidDDD:v",
        "matvec": "HiJiDdiDD:v",
        "minimise": "iDDDDDDDIiDD:i",
        "rmatvec": "HiJiDiiD:v",
        "sparse_gram": "HiJiDD:i",
        "tally_squares": "HiJiDDD:v",
        "weigh": "DDDiDiiiDD:v",
    },
}
_SCALARS = {"i": ctypes.c_int64, "d": ctypes.c_double, "v": None}
_ELEMENTS: dict[str, set[np.dtype[Any]]] = {  # what a C-contiguous array of each code may hold
    "D": {np.dtype(np.float64)},
    "F": {np.dtype(np.float32), np.dtype(np.float64)},
    "I": {np.dtype(np.int64)},
    "J": {np.dtype(np.int32)},
    "B": {np.dtype(np.uint8), np.dtype(np.bool_)},
    "H": {np.dtype(np.uint64)},
}


@cache
def _library(package: str) -> ctypes.CDLL:
    spec = find_spec(f"_degas_zmq_{package}")
    if spec is None or spec.origin is None:
        raise RunError("the compiled loops are not built; run `pip install .` in the checkout")
    return ctypes.CDLL(spec.origin)


def preload(package: str) -> None:
    """Open the library now, for a process that may have no descriptor to spare later."""
    _library(package)


@cache
def function(name: str) -> Callable[..., Any]:
    """Return the C function `name` of SIGNATURES.

    An array of another type or layout raises TypeError. The caller vouches for the lengths.
    """
    (package,) = (package for package, own in SIGNATURES.items() if name in own)
    codes, result = SIGNATURES[package][name].split(":")
    compiled = _library(package)[name]
    compiled.argtypes = [_SCALARS.get(code, ctypes.c_void_p) for code in codes]  # type: ignore[misc]
    compiled.restype = _SCALARS[result]
    arrays = [(at, _ELEMENTS.get(code)) for at, code in enumerate(codes) if code not in _SCALARS]

    def call(*values: Any) -> Any:
        arguments = list(values)
        for at, types in arrays:
            array = values[at]
            flags = array.flags
            plain = flags.c_contiguous and flags.aligned
            if types is not None and not (plain and array.dtype in types):
                raise TypeError(
                    f"argument {at + 1} of {name} is an array of {array.dtype} with strides "
                    f"{array.strides}; it must be contiguous, aligned and of code {codes[at]}"
                )
            arguments[at] = array.ctypes.data
        return compiled(*arguments)

    return call
