"""The compiled loops against NumPy."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from degas_zmq.api.regression import shuffled
from degas_zmq.data.arrays import as_matrix
from degas_zmq.data.store import Store, fill, plan_layout
from degas_zmq.glm.design import Design
from degas_zmq.glm.quadratic import Quadratic


def stored(X, order, threads=1):
    matrix = as_matrix(X)
    layout = plan_layout(matrix)
    store = Store(np.zeros(layout.nbytes, np.uint8), layout)
    fill(store, matrix, order, threads)
    return store


@pytest.mark.parametrize("kind", ["uint8", "float32", "float64", "sparse"])
@pytest.mark.parametrize("seed", range(8))
def test_products_agree_with_numpy(kind, seed):
    random = np.random.default_rng(seed)
    n, d = random.integers(1, 5000 if seed % 2 else 100), random.integers(1, 150)
    X = random.uniform(0, 255, (n, d)) * (random.random((n, d)) < random.choice([0.03, 0.6]))
    X[0, 0] = 0.1
    X = X if kind == "sparse" else X.astype(kind).astype(np.float64)
    order = shuffled(n, seed)
    store = stored(sparse.csr_array(X) if kind == "sparse" else X, order)
    assert store.layout.kind == kind
    centre, scale = random.normal(size=d + 1), random.uniform(0.5, 2, d + 1)
    design = Design(store, centre, scale)
    columns = random.permutation(d + 1)[: random.integers(1, d + 2)]
    first = random.integers(n)
    for rows in slice(None), slice(first, random.integers(first, n) + 1):
        A = ((np.column_stack([X[order], np.ones(n)]) - centre) * scale)[rows][:, columns]
        w = random.normal(size=len(columns)) * (random.random(len(columns)) < 0.7)
        v = random.normal(size=(2, len(A)))
        h = np.maximum(v[0], 0)
        close = {"rel": 1e-9, "abs": 1e-7}
        assert design.matvec(columns, w, rows) == approx(A @ w, **close)
        assert design.rmatvec(columns, v, rows) == approx(v @ A, **close)
        assert design.rmatvec(columns, v[1], rows) == approx(v[1] @ A, **close)
        assert design.squares(columns, h, rows) == approx(h @ A**2, **close)
        for weights in h, 0.3 * (h > 0):
            expected = A.T * weights @ A
            np.testing.assert_allclose(design.gram(columns, weights, rows), expected, 1e-9, 1e-6)


def test_a_large_matrix_is_turned_by_several_threads():
    X = np.random.default_rng(0).integers(0, 256, (9001, 1003), np.uint8)[:, 2:]
    order = shuffled(len(X), 1)
    assert sorted(order) == list(range(len(X)))
    assert np.array_equal(stored(X, order, threads=3).values[:-1, : len(X)], X[order].T)


@pytest.mark.parametrize("seed", range(40))
def test_the_small_solve_meets_its_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 80)
    B = random.normal(size=(random.integers(1, 120), size)) + random.normal()
    H = B.T @ B
    H += 1e-6 * np.diag(H.diagonal())
    l1 = random.uniform(0, 3, size) * (random.random(size) < 0.9)
    bounded = random.random(size) < 0.2 * (seed % 2)
    start = random.normal(size=size) * (random.random(size) < 0.5)
    quadratic = Quadratic(H, bounded, l1, np.where(bounded, np.abs(start), start))
    for _ in range(4):  # each starts from the last
        s = B.T @ random.normal(size=len(B))
        z, product = quadratic.minimise(s, l1)
        pull = s - H @ z
        assert product == approx(H @ z, abs=1e-8)
        assert (z[bounded] >= 0).all()
        assert pull[z != 0] == approx((l1 * np.sign(z))[z != 0], abs=1e-8)
        assert (np.where(bounded, pull, np.abs(pull)) <= l1 + 1e-8).all()
