"""Gradients against finite differences; Lipschitz constants against dense eigenvalues."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import approx_fprime

from degas_zmq import InputError
from degas_zmq import operators as op
from degas_zmq.operators.spectrum import eigenvalue_bound


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_gradients(form):
    rng = np.random.default_rng(0)
    A, y, x = rng.integers(-3, 4, (9, 5)), rng.choice([-1, 1], 9), rng.normal(size=5)
    Q = A.T @ A + np.triu(np.ones((5, 5)), 1) - np.tril(np.ones((5, 5)), -1)
    for f, value in [
        (op.LeastSquares(form(A), y, l2=2), lambda x: np.mean((A @ x - y) ** 2) / 2 + x @ x),
        (op.Logistic(form(A), y, scale=1), lambda x: np.log1p(np.exp(-y * (A @ x))).sum()),
        (op.Quadratic(form(Q), y[:5]), lambda x: x @ Q @ x / 2 + y[:5] @ x),
    ]:
        np.testing.assert_allclose(f.gradient(x), approx_fprime(x, value), rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(f.partial(x, slice(1, 4)), f.gradient(x)[1:4])


@pytest.mark.parametrize("shape", [(1, 1), (30, 4), (4, 30), (700, 520), (520, 700)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_lipschitz_constants_are_close_upper_bounds(shape, form):
    rng = np.random.default_rng(1)
    A = rng.normal(size=shape)
    top, y = np.linalg.norm(A, 2) ** 2, np.ones(len(A))
    for f, exact in [
        (op.LeastSquares(form(A), y, l2=0.5), top / len(A) + 0.5),
        (op.Logistic(form(A), y), top / len(A) / 4),
        (op.Quadratic(form(A.T @ A)), top),
    ]:
        assert exact <= f.lipschitz <= 1.0101 * exact


SPECTRA = {
    "flat": lambda n: np.ones(n),
    "zero": lambda n: np.zeros(n),
    "rank one": lambda n: np.r_[np.zeros(n - 1), 3.0],
    "even": lambda n: np.linspace(0.1, 1, n),
    "one just above a cluster": lambda n: np.r_[np.ones(n - 1), 1.02],
    "one just above a continuum": lambda n: np.r_[np.linspace(0, 1, n - 1), 1.03],
    "decaying": lambda n: 0.5 ** np.arange(n),
    "huge": lambda n: np.linspace(1, 2, n) * 1e200,
    "tiny": lambda n: np.linspace(1, 2, n) * 1e-200,
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("size", [1, 2, 7, 2000])
def test_bound_from_products_alone(name, size):
    for seed in range(4):
        values = np.random.default_rng(seed).permutation(SPECTRA[name](size))
        bound = eigenvalue_bound(lambda p, values=values: values * p, size)
        assert values.max() <= bound <= 1.0101 * values.max()


def test_a_large_least_squares_prox_solves_its_normal_equations():
    A = scipy.sparse.random_array(
        (3000, 2000), density=0.002, random_state=np.random.default_rng(0)
    )
    f, v = op.LeastSquares(A, np.ones(3000), scale=1), np.linspace(-1, 1, 2000)
    u = f.prox(v, 2.0)
    np.testing.assert_allclose(u + 2 * A.T @ (A @ u - 1), v, atol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: op.LeastSquares([[1, np.inf]], [1]), r"A is inf at \[0, 1\]"),
        (lambda: op.LeastSquares(scipy.sparse.csr_array([[np.nan]]), [1]), "nan"),
        (lambda: op.LeastSquares([1, 2], [1, 2]), "give a matrix"),
        (lambda: op.LeastSquares([[1j]], [1]), "real numbers"),
        (lambda: op.Logistic([[1], [2]], [0, 1]), r"2\*b - 1"),
        (lambda: op.Quadratic([[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: op.Quadratic([[1, 2]]), "square"),
        (lambda: op.SmoothFunction(np.tanh, 0), "positive"),
        (lambda: op.SmoothFunction(np.sum, 1).gradient(np.ones(3)), r"return shape \(3,\)"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_importing_loads_no_scipy():
    code = "import sys, degas_zmq.operators; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
