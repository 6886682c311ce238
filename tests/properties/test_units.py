"""Shifting or rescaling a column changes the model only as the mathematics says."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from tests.glm.fitting import fit
from tests.support import make_problem

problems = pytest.mark.parametrize("problem", ["lasso", "logistic"])
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
SHIFT = np.array([1.7e9, -1e5] + [0] * 22)


def mostly_zeros(problem):
    """Two full columns that a shift does not round, beside enough to make sparse products pay."""
    X, _ = make_problem(problem, 150, 24)
    random = np.random.default_rng(0)
    X = np.round(64 * X) / 64
    X[:, 2:] *= random.random((150, 22)) < 0.05
    y = X[:, 0] - X[:, 1] + X[:, 2:].sum(axis=1) + 2 * random.normal(size=150)
    return X, y if problem == "lasso" else np.sign(y)


@problems
@forms
@pytest.mark.parametrize(("l1", "l2", "standardize"), [(0.005, 0.0, False), (0.0, 0.05, True)])
def test_a_shift_moves_only_the_intercept(solve, problem, form, l1, l2, standardize):
    X, y = mostly_zeros(problem)
    plain, moved = (
        solve(problem, form(data), y, l1, l2, standardize=standardize) for data in (X, X + SHIFT)
    )
    assert moved[:-1] == approx(plain[:-1], abs=1e-5) and plain[:2].all()
    assert moved[-1] + SHIFT @ moved[:-1] == approx(plain[-1], abs=1e-5)


@problems
@forms
@pytest.mark.parametrize("method", ["bcd", "admm", "extended-admm"])
def test_a_shift_is_nothing_to_the_papers_methods(problem, form, method):
    X, y = mostly_zeros(problem)
    model = fit(problem, form(X + SHIFT), y, 0.05, method=method, blocks=2)
    assert model.gap <= 1e-6 and model.w == approx(fit(problem, X, y, 0.05).w, abs=1e-3)


@problems
@pytest.mark.parametrize("method", ["auto", "rows", "columns"])
def test_a_shifted_column_may_have_gaps_in_rows_without_weight(problem, method):
    X, y = mostly_zeros(problem)
    weights = 1.0 * (np.arange(150) % 4 > 0)
    data = sparse.csr_array((X + SHIFT) * weights[:, None])
    model = fit(problem, data, y, 0.005, method=method, weights=weights)
    plain = fit(problem, X, y, 0.005, weights=weights)
    assert model.gap <= 1e-6 and model.objective == approx(plain.objective, rel=1e-6)


@problems
@forms
@pytest.mark.parametrize("method", ["auto", "rows", "columns"])
def test_without_an_intercept_a_column_of_times_stands_in_for_one(problem, form, method):
    X, y = mostly_zeros(problem)
    plain = fit(problem, X[:, 1:], y, 0.005)
    X[:, 0] += 1.7e9
    model = fit(problem, form(X), y, 0.005, method=method, intercept=False)
    assert model.gap <= 1e-6 and model.objective == approx(plain.objective, rel=1e-6)


@problems
@forms
@pytest.mark.parametrize("offset_by", ["standardize", "penalty_factors"])
def test_a_rescaled_column_has_the_inverse_coefficient(solve, problem, form, offset_by):
    X, y = mostly_zeros(problem)
    scale = np.logspace(-8, 8, 24)[np.random.default_rng(0).permutation(24)]
    standardize = offset_by == "standardize"
    options = {"standardize": True} if standardize else {"penalty_factors": scale}
    plain = solve(problem, form(X), y, 0.01, 0.0, standardize=standardize)
    scaled = solve(problem, form(X * scale), y, 0.01, 0.0, **options)
    assert scaled * np.append(scale, 1) == approx(plain, abs=1e-5)
