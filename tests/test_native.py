"""The compiled loops refuse arrays that they would misread."""

import numpy as np
import pytest

from degas_zmq.native import function

FACTOR = np.diag([2.0, 4.0])


def solve(R, b):
    function("glm", "cholesky_solve", "DiiD:v")(R, 2, 2, b)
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
