"""Calls into the compiled loops: plain C libraries, run without the interpreter lock."""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from degas_zmq.errors import RunError

_TYPES = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double, "v": None}


@cache
def _library(package: str) -> ctypes.CDLL:
    spec = find_spec(f"_degas_zmq_{package}")
    if spec is None or spec.origin is None:
        raise RunError("the compiled loops are not built; run `pip install .` in the checkout")
    return ctypes.CDLL(spec.origin)


@cache
def function(package: str, name: str, signature: str) -> Callable[..., Any]:
    """The C function `name` from the sources of `package`.

    `signature` reads like "ppi:d": arguments, then the result. `p` is a pointer (a NumPy array
    or None), `i` an int64, `d` a double and `v` void. The caller vouches for types and layout.
    """
    arguments, result = signature.split(":")
    compiled = _library(package)[name]
    compiled.argtypes = [_TYPES[code] for code in arguments]  # type: ignore[misc]
    compiled.restype = _TYPES[result]

    def call(*values: Any) -> Any:
        return compiled(*[v.ctypes.data if isinstance(v, np.ndarray) else v for v in values])

    return call
