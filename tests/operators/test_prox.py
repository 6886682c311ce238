"""Proximal maps and projections, against their defining inequalities and independent solvers."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog, minimize

from degas_zmq import InputError
from degas_zmq import operators as op

SIZE = 6
SEEDS = range(25)


def functions(rng):
    """Each convex function with its value, written out independently."""
    w, u = rng.uniform(0, 2, SIZE), rng.uniform(0, 2, SIZE)
    groups = rng.integers(3, size=SIZE)
    A = rng.normal(size=(rng.integers(2, 12), SIZE))
    b, y = rng.normal(size=len(A)), rng.choice([-1.0, 1.0], len(A))
    Q = A.T @ A
    return {
        "l1": (op.L1(0.7), lambda x: 0.7 * abs(x).sum()),
        "weighted l1": (op.L1(w), lambda x: w @ abs(x)),
        "squared l2": (op.SquaredL2(u), lambda x: u @ x**2 / 2),
        "elastic net": (op.ElasticNet(w, 0.3), lambda x: w @ abs(x) + 0.15 * x @ x),
        "l2": (op.GroupL2(1.5), lambda x: 1.5 * np.linalg.norm(x)),
        "group l2": (
            op.GroupL2(0.8, groups),
            lambda x: 0.8 * sum(np.linalg.norm(x[groups == g]) for g in range(3)),
        ),
        "least squares": (
            op.LeastSquares(A, b, l2=0.2),
            lambda x: np.mean((A @ x - b) ** 2) / 2 + 0.1 * x @ x,
        ),
        "logistic": (
            op.Logistic(scipy.sparse.csr_array(A), y, scale=3),
            lambda x: 3 * np.logaddexp(0, -y * (A @ x)).sum(),
        ),
        "quadratic": (op.Quadratic(Q, w), lambda x: x @ Q @ x / 2 + w @ x),
        "function": (op.SmoothFunction(np.tanh, 1.0), lambda x: np.logaddexp(x, -x).sum()),
    }


def sets(rng):
    """Each set with its violation, and the most of a linear function over it."""
    low, center = rng.normal(size=SIZE), rng.normal(size=SIZE)
    high = low + rng.uniform(0, 2, SIZE)
    E = rng.normal(size=(3, SIZE))
    E = np.vstack([E, E[0] + E[1]])
    A = rng.normal(size=(9, SIZE))
    e, b = E @ center, A @ center + rng.uniform(0, 1, 9)
    differences = np.kron(np.diff(np.eye(3), axis=0), np.eye(2))

    def most(**constraints):
        return lambda c: -linprog(-c, **{"bounds": (-1e3, 1e3)} | constraints).fun

    return {
        "box": (
            op.Box(low, high),
            lambda z: max((low - z).max(), (z - high).max()),
            most(bounds=np.c_[low, high]),
        ),
        "non-negative": (op.NonNegative(), lambda z: -z.min(), most(bounds=(0, 1e3))),
        "ball": (
            op.Ball(2.0, center),
            lambda z: np.linalg.norm(z - center) - 2,
            lambda c: c @ center + 2 * np.linalg.norm(c),
        ),
        "simplex": (
            op.Simplex(3),
            lambda z: max(-z.min(), abs(z.sum() - 3)),
            lambda c: 3 * c.max(),
        ),
        "consensus": (
            op.Consensus(3),
            lambda z: abs(differences @ z).max(),
            most(A_eq=differences, b_eq=np.zeros(4)),
        ),
        "affine": (op.Affine(E, e), lambda z: abs(E @ z - e).max(), most(A_eq=E, b_eq=e)),
        "polyhedron": (op.Polyhedron(A, b), lambda z: (A @ z - b).max(), most(A_ub=A, b_ub=b)),
    }


FUNCTIONS = list(functions(np.random.default_rng(0)))
SETS = list(sets(np.random.default_rng(0)))


def point(rng):
    return rng.normal(size=SIZE) * 10 ** rng.uniform(-1, 1)


@pytest.mark.parametrize("name", FUNCTIONS + SETS)
def test_firmly_non_expansive(name):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        r = (functions if name in FUNCTIONS else sets)(rng)[name][0]
        x, y, step = point(rng), point(rng), 10 ** rng.uniform(-2, 2)
        x.flags.writeable = False
        moved = r.prox(x, step) - r.prox(y, step)
        assert moved @ moved <= moved @ (x - y) + 1e-10


@pytest.mark.parametrize("name", FUNCTIONS)
def test_proximal_step_is_a_subgradient(name):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        r, value = functions(rng)[name]
        v, step = point(rng), 10 ** rng.uniform(-2, 2)
        p = r.prox(v, step)
        for move in np.vstack([np.eye(SIZE), -np.eye(SIZE), rng.normal(size=(8, SIZE))]):
            for length in (1e-4, 1.0):
                slope = (v - p) @ move / step
                assert value(p + length * move) >= value(p) + length * slope - 1e-10


@pytest.mark.parametrize("name", SETS)
def test_projection_is_feasible_and_its_step_is_normal_to_the_set(name):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        convex, violation, most = sets(rng)[name]
        x = point(rng)
        z = convex.project(x)
        assert violation(z) <= 1e-10
        assert most(x - z) <= (x - z) @ z + 1e-7


def test_simplex_far_from_the_origin():
    z = op.Simplex().project(np.array([1e18, 1e18, -3.0]))
    assert z.tolist() == [0.5, 0.5, 0.0]


def test_polyhedron_with_repeated_rows_and_mixed_units():
    A = np.array([[1e8, 0], [1, 0], [0, 1e-8], [0, 0]])
    z = op.Polyhedron(A, [1e8, 1, 2e-8, 0]).project(np.array([5.0, 7.0]))
    np.testing.assert_allclose(z, [1, 2], rtol=1e-12)


def test_polyhedron_that_is_a_thin_wedge():
    z = op.Polyhedron([[1e-5, 1], [1e-5, -1]], [0, 0]).project(np.array([1.0, 0.0]))
    np.testing.assert_allclose(z, 0, atol=1e-10)


def test_logistic_prox_from_a_saturated_start():
    rng = np.random.default_rng(0)
    A, y = 30 * rng.normal(size=(40, 3)), rng.choice([-1.0, 1.0], 40)
    v = np.array([50.0, -20.0, 10.0])
    best = minimize(
        lambda u: np.logaddexp(0, -y * (A @ u)).mean() + (u - v) @ (u - v) / 200,
        np.zeros(3),
        method="Nelder-Mead",
        options={"xatol": 1e-10, "fatol": 1e-15},
    )
    np.testing.assert_allclose(op.Logistic(A, y).prox(v, 100.0), best.x, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: op.L1(-1), "negative"),
        (lambda: op.L1("a"), "real numbers"),
        (lambda: op.L1([1, np.nan]), r"nan at \[1\]"),
        (lambda: op.ElasticNet([1, 2], [1, 2, 3]), "different lengths"),
        (lambda: op.GroupL2(1, [[0, 1], [2, 3]]), "one label for each"),
        (lambda: op.Box(1, 0), "empty"),
        (lambda: op.Ball(-1), "positive"),
        (lambda: op.Consensus(0), "at least 1"),
        (lambda: op.Affine([[1, 1], [2, 2]], [1, 3]), "no solution"),
        (lambda: op.Affine([[1, 1]], [1, 3]), "one per row"),
        (lambda: op.Polyhedron([[1, 0], [-1, 0]], [0, -1]), "no solution"),
        (lambda: op.Polyhedron([[0, 0]], [-1]), "no solution"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
