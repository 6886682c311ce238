"""The operators are averaged, their fixed points are optima, and DEGAS finds them under delays."""

from collections import deque

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.linear_model import Lasso

from degas_zmq import InputError
from degas_zmq import operators as op
from degas_zmq.engine.rules import Degas
from degas_zmq.theory.simulation import replay

ROWS, SIZE, COPIES, L1 = 60, 6, 3, 0.1


def apply(operator, x):
    summary = operator.summarize(x)
    blocks = range(len(operator.blocks))
    return np.concatenate([operator.apply(i, *operator.read(x, summary, i)) for i in blocks])


def iterate(operator, times=1500):
    x = operator.x0
    for _ in range(times):
        x, previous = apply(operator, x), x
        if abs(x - previous).max() < 1e-13:
            break
    return operator.solution(x)


def regression(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(ROWS, SIZE))
    return A, A @ rng.choice([-1.0, 0.0, 1.0], SIZE) + rng.normal(size=ROWS)


def lasso(name, seed, **options):
    """One Lasso problem in each operator's terms."""
    A, b = regression(seed)
    f = op.LeastSquares(A, b)
    parts = [op.LeastSquares(A[i::COPIES], b[i::COPIES], scale=1 / ROWS) for i in range(COPIES)]
    shared, agree = op.L1(L1 / COPIES), op.Consensus(COPIES)
    return {
        "bcd": lambda: op.BCD(f, op.L1(L1), blocks=[1, 2, 3], **options),
        "admm": lambda: op.ConsensusADMM(parts, op.L1(L1), **options),
        "admm as in the paper": lambda: op.ConsensusADMM([*parts, op.L1(L1)], **options),
        "extended": lambda: op.ExtendedADMM(parts, shared, agree, **options),
        "extended, other blocks": lambda: op.ExtendedADMM(
            parts, shared, agree, blocks=4, **options
        ),
        "extended, no set": lambda: op.ExtendedADMM(f, op.L1(L1), blocks=3, **options),
        "printed": lambda: op.PrintedExtendedADMM(parts, shared, agree, **options),
    }[name]()


def optimum(seed):
    return Lasso(alpha=L1, fit_intercept=False, tol=1e-14).fit(*regression(seed)).coef_


EXACT = [
    "bcd",
    "admm",
    "admm as in the paper",
    "extended",
    "extended, other blocks",
    "extended, no set",
]


@pytest.mark.parametrize("name", [*EXACT, "printed"])
@pytest.mark.parametrize("stretch", [0.2, 1.0, 1.95])
def test_averaged_up_to_max_relaxation(name, stretch):
    """T is 1/λ-averaged exactly when Id + λ(T − Id) is non-expansive."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        operator = lasso(name, seed, step=stretch * lasso(name, seed).step)
        limit = operator.max_relaxation
        assert limit > 1
        x, gap = rng.normal(size=(2, operator.x0.size))
        for _ in range(30):  # the power method seeks out the direction that is stretched most
            gap /= np.linalg.norm(gap)
            gap += limit * (apply(operator, x + gap) - apply(operator, x) - gap)
            assert np.linalg.norm(gap) <= 1 + 1e-10


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("seed", range(3))
def test_fixed_points_give_the_optimum(name, seed):
    np.testing.assert_allclose(iterate(lasso(name, seed))[:SIZE], optimum(seed), atol=1e-9)


G = np.random.default_rng(5).normal(size=(3, SIZE))
CONSTRAINTS = {
    "box": (op.Box(-0.2, 0.3), "ineq", lambda z: np.r_[z + 0.2, 0.3 - z]),
    "ball": (op.Ball(0.5), "ineq", lambda z: 0.25 - z @ z),
    "affine": (op.Affine(G, np.ones(3)), "eq", lambda z: G @ z - 1),
    "polyhedron": (op.Polyhedron(G, -np.ones(3)), "ineq", lambda z: -1 - G @ z),
    "function": (lambda x: x - x.mean(), "eq", np.sum),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("seed", range(3))
def test_extended_admm_meets_a_general_solver(name, seed):
    (A, b), (constraint, kind, function) = regression(seed), CONSTRAINTS[name]
    best = minimize(
        lambda z: np.mean((A @ z - b) ** 2) / 2 + 0.1 * z @ z,
        np.zeros(SIZE),
        constraints={"type": kind, "fun": function},
        tol=1e-14,
    )
    operator = op.ExtendedADMM(op.LeastSquares(A, b), op.SquaredL2(0.2), constraint, blocks=2)
    np.testing.assert_allclose(iterate(operator), best.x, atol=1e-6)


@pytest.mark.parametrize(("kind", "z"), [(op.ExtendedADMM, 4), (op.PrintedExtendedADMM, 65 / 14)])
@pytest.mark.parametrize(
    "f",
    [op.Quadratic(np.diag([1, 4]), [0, -20]), [op.Quadratic([[1]]), op.Quadratic([[4]], [-20])]],
)
def test_the_printed_operator_misses_the_optimum(kind, z, f):
    """Minimise z₁²/2 + 2(z₂ − 5)² subject to z₁ = z₂."""
    operator = kind(f, constraint=op.Consensus(2))
    assert (operator.step, operator.relaxation) == pytest.approx((1 / 4, 4 / 3))
    np.testing.assert_allclose(iterate(operator), [z, z], rtol=1e-10)


def test_the_printed_operator_is_the_simplified_one_of_the_paper():
    operator = lasso("printed", 0)
    x = np.random.default_rng(0).normal(size=SIZE * COPIES)
    z = np.tile(x.reshape(COPIES, SIZE).mean(axis=0), COPIES)
    v = 2 * z - x - operator.f.gradient(2 * z - x) / operator.f.lipschitz
    shrunk = np.sign(v) * np.maximum(abs(v) - L1 / COPIES / operator.f.lipschitz, 0)
    np.testing.assert_allclose(apply(operator, x), shrunk + 2 / 3 * (x - z), atol=1e-12)


SCHEDULES = {
    "bounded": lambda k, rng: rng.integers(16, size=k.size),
    "constant": lambda k, rng: np.full(k.size, 12),
    "like the square root": lambda k, rng: np.sqrt(k).astype(int),
    "up to an eighth of the run": lambda k, rng: rng.integers(k // 8 + 1),
    "rarely almost the whole run": lambda k, rng: (
        (rng.random(k.size) < 0.02) * (k - k**0.9).astype(int)
    ),
}


@pytest.mark.parametrize("name", ["bcd", "admm", "extended"])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_degas_converges_whatever_the_delays(name, schedule):
    operator, best = lasso(name, 0), optimum(0)
    delays = SCHEDULES[schedule](np.arange(4000), np.random.default_rng(1))
    (x,) = deque(replay(operator, Degas(), delays, seed=2), maxlen=1)
    assert np.linalg.norm(operator.solution(x)[:SIZE] - best) <= 1e-4 * np.linalg.norm(best)


@pytest.mark.parametrize("name", ["admm", "extended", "printed"])
def test_a_consensus_task_holds_the_mean_and_one_block(name):
    operator = lasso(name, 0)
    x = np.arange(18.0)
    summary = operator.summarize(x)
    x[6:12] += 3
    operator.update_summary(summary, 1, np.full(6, 3.0))
    mean, block = operator.read(x, summary, 2)
    np.testing.assert_allclose(mean, np.arange(7, 13))
    np.testing.assert_allclose(block, np.arange(12, 18))


def test_groups_sets_and_functions_as_the_terms_of_bcd():
    v = np.array([3.0, 4.0, -1.0, 2.0])
    f = op.Quadratic(np.eye(4), -v)
    for r, expected in [
        (op.GroupL2(2.5, ["a", "a", "b", "b"]), [1.5, 2, 0, 0]),
        ([op.Simplex(), op.NonNegative()], [0, 1, 0, 2]),
        (op.Box(0, [1, 2, 3, 4]), [1, 2, 0, 2]),
        (lambda u, step: u / (1 + step), v / 2),
    ]:
        np.testing.assert_allclose(iterate(op.BCD(f, r, blocks=2)), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bcd", {"step": 10}),
        ("admm", {"relaxation": 2}),
        ("extended", {"relaxation": 1.6}),
        ("extended", {"step": 100}),
        ("printed", {"relaxation": 2.5}),
    ],
)
def test_unproven_parameters_are_allowed_with_a_warning(name, options):
    with pytest.warns(RuntimeWarning, match="outside the proven range") as caught:
        operator = lasso(name, 0, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert all(getattr(operator, key) == value for key, value in options.items())


F = op.Quadratic(np.eye(4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: op.BCD(F, op.Ball()), "ties the blocks together"),
        (lambda: op.BCD(F, op.GroupL2(1, [0, 1, 1, 2]), blocks=2), "keep each group whole"),
        (lambda: op.BCD(F, [op.L1()] * 3, blocks=2), "3 terms for 2 blocks"),
        (lambda: op.BCD(F, op.L1([1, 2])), "different lengths"),
        (lambda: op.BCD(F, 0.1), "not a proximal map"),
        (lambda: op.BCD(F, op.NonNegative), "not a proximal map"),
        (lambda: op.BCD(F, x0=[1, 2]), "different lengths"),
        (lambda: op.BCD(F, step=0), "positive"),
        (lambda: op.BCD(np.tanh), "not a smooth term"),
        (lambda: op.BCD(op.SmoothFunction(np.tanh, 1)), "give x0"),
        (lambda: op.ConsensusADMM(F), "not a list"),
        (lambda: op.ConsensusADMM([F, op.Quadratic(np.eye(3))]), "different lengths"),
        (lambda: op.ExtendedADMM(F, constraint=op.Consensus(3)), "3 equal copies"),
        (lambda: op.ExtendedADMM(F, constraint=op.L1()), "not a set"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
