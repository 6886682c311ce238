import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from degas_zmq.data.values.arrays import as_matrix, finite_matrix
from degas_zmq.errors import InputError
from tests.data.helpers import dense

X = np.array([[1, 0, 2, 0], [0, 0, 0, 0], [3, 1, 0, 1]])


@pytest.mark.parametrize("dtype", ["u1", "i8", "f4", "f8"])
def test_native_arrays_are_not_copied(dtype):
    view = X.astype(dtype)[::2, ::-1]
    assert np.shares_memory(as_matrix(view), view)


@pytest.mark.parametrize("dtype", ["f2", ">f8", ">i2", "g", "?", object])
def test_other_types_become_native(dtype):
    matrix = as_matrix(X.astype(dtype))
    assert matrix.dtype.isnative
    assert matrix.dtype.char not in "eg?O"
    assert_array_equal(matrix, X.astype(dtype))


@pytest.mark.parametrize("wrap", [np.ndarray.tolist, pd.DataFrame, np.ma.array])
def test_array_likes(wrap):
    assert_array_equal(as_matrix(wrap(X)), X)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
def test_sparse_layouts(layout, kind):
    matrix = as_matrix(kind(X).asformat(layout))
    assert (matrix.indptr.dtype, matrix.indices.dtype, matrix.values.dtype) == ("i8", "i4", "f8")
    assert_array_equal(dense(matrix), X)


@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_repeated_entries_are_summed_on_a_copy_without_overflow(dtype):
    values = np.array([200, 1, 200, 2, 2], dtype)
    rows = sp.csr_array((values, [1, 0, 1, 0, 0], [0, 3, 5]), shape=(2, 2))
    entries = sp.coo_array((values, ([0, 0, 0, 1, 1], [1, 0, 1, 0, 0])))
    for matrix in rows, entries:
        assert_array_equal(as_matrix(matrix).values, [1, 400, 4])
        assert_array_equal(matrix.data, [200, 1, 200, 2, 2])
    assert_array_equal(rows.indices, [1, 0, 1, 0, 0])


@pytest.mark.parametrize(
    ("layout", "part", "value"),
    [("csr", "indices", 4), ("csc", "indices", -1), ("csr", "indptr", 99), ("coo", "row", 3)],
)
def test_indices_outside_the_shape(layout, part, value):
    matrix = sp.csr_array(X).asformat(layout)
    getattr(matrix, part)[1] = value
    with pytest.raises(InputError, match="indices do not fit"):
        as_matrix(matrix)


@pytest.mark.parametrize("wrap", [np.array, np.asfortranarray, sp.csc_array, np.ma.masked_invalid])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_not_finite_is_located(wrap, value):
    values = np.zeros((3000, 200))
    values[2900, 170] = value
    with pytest.raises(InputError, match="row 2900, column 170"):
        finite_matrix(wrap(values), "X")


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (np.ones(3), "reshape"),
        (np.ones((0, 3)), "no samples"),
        (np.ones((3, 0)), "no features"),
        (X * 1j, "complex"),
        (sp.csr_array(X * 1j), "complex"),
        ([["a"]], "real numbers"),
        ([[1], [1, 2]], "not an array"),
    ],
)
def test_what_is_no_matrix(bad, words):
    with pytest.raises(InputError, match=words):
        as_matrix(bad)
