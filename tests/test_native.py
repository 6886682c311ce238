"""The compiled loops refuse arrays that they would misread."""

import re
from pathlib import Path

import numpy as np
import pytest

from degas_zmq import native
from degas_zmq.native import function

FACTOR = np.diag([2.0, 4.0])


def solve(R, b):
    function("cholesky_solve")(R, 2, 2, b)
    return b


def test_plain_arrays_pass():
    assert solve(FACTOR, np.array([4.0, 32.0])).tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    "b",
    [
        np.ones(2, np.float32),
        np.ones(2, np.int64),
        np.ones(2, np.dtype(np.float64).newbyteorder()),
        np.ones(4)[::2],
        np.ones(2)[::-1],
        np.zeros(17, np.uint8)[1:].view(np.float64),
    ],
)
def test_another_type_or_layout_is_refused(b):
    with pytest.raises(TypeError, match="argument 4 of cholesky_solve"):
        solve(FACTOR, b)


def test_a_matrix_by_columns_is_refused():
    with pytest.raises(TypeError, match="argument 1 of cholesky_solve"):
        solve(np.asfortranarray(FACTOR), np.ones(2))


def declared(package):
    """Each function of the C sources, with a letter for its arguments and its result."""
    files = (Path(native.__file__).parent / package / "csrc").iterdir()
    text = "".join(file.read_text() for file in files if file.suffix in (".c", ".h"))
    (matrix,) = re.findall(r"#define MATRIX (.*)", text.replace("\\\n", "")) or [""]
    heads = re.findall(r"^(?:VECTORISED )?(void|int64_t|double) (\w+)\(([^)]*)\) \{", text, re.M)
    return {
        name: ([c_type(a) for a in arguments.replace("MATRIX", matrix).split(",")], result)
        for result, name, arguments in heads
    }


def c_type(argument):
    return argument.replace("const ", "").split()[0] + "*" * ("*" in argument)


C_TYPES = {
    "i": "int64_t",
    "d": "double",
    "v": "void",
    "D": r"(double|[A-Z]\w+)\*",
    "F": r"void\*",
    "I": r"int64_t\*",
    "J": r"int32_t\*",
    "B": r"(uint8_t|char)\*",
    "H": r"(uint64_t|[A-Z]\w+)\*",
    "p": r"\w+\*",
}


@pytest.mark.parametrize("package", native.SIGNATURES)
def test_the_table_of_signatures_agrees_with_the_sources(package):
    functions = declared(package)
    for name, signature in native.SIGNATURES[package].items():
        arguments, result = functions[name]
        for code, kind in zip(signature.replace(":", ""), [*arguments, result], strict=True):
            assert re.fullmatch(C_TYPES[code], kind), f"{name}: {code} is {kind}"
