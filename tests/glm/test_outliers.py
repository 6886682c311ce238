"""Entries, means and penalty factors that are many orders of magnitude from the rest."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from degas_zmq import InputError
from degas_zmq.glm.objective import certificate
from tests.glm.fitting import fit
from tests.support import make_problem

pytestmark = pytest.mark.filterwarnings("error")
problems = pytest.mark.parametrize("problem", ["lasso", "logistic"])
methods = pytest.mark.parametrize("method", ["auto", "rows", "columns"])
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def with_outlier(size):
    random = np.random.default_rng(0)
    X = random.normal(size=(500, 3))
    y = np.where(X[:, 0] + random.logistic(size=500) > 0, 1.0, -1.0)
    X[0, 0], y[0] = size, 1.0
    return X, y


def newton(X, y):
    return LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, y).coef_[0]


@methods
@forms
@pytest.mark.parametrize("size", [1e7, 1e12, 1e25])
def test_an_outlier_on_the_right_side_changes_nothing(method, form, size):
    X, y = with_outlier(size)
    model = fit("logistic", form(X), y, 0.0, method=method)
    assert model.gap <= 1e-6
    assert model.w == approx(newton(X[1:], y[1:]), abs=1e-6)
    assert model.w[0] == approx(1.00464, abs=1e-5)


@pytest.mark.parametrize("size", [1e7, 1e12, 1e25])
def test_an_outlier_on_the_wrong_side_holds_its_coefficient_at_zero(size):
    X, y = with_outlier(-size)
    model = fit("logistic", X, y, 0.0)
    assert model.gap <= 1e-6 and -100 / size < model.w[0] < 0
    assert model.w[1:] == approx(newton(X[1:, 1:], y[1:]), abs=1e-4)


@pytest.mark.parametrize("size", [1e7, 1e12, 1e25])
@pytest.mark.parametrize("factor", [0.0, 1.0])
@pytest.mark.parametrize(("l1", "l2"), [(0.01, 0.0), (0.0, 0.01)])
def test_an_outlier_changes_nothing_beside_a_penalty(size, factor, l1, l2):
    X, y = with_outlier(size)
    options = {"factors": np.array([factor, 1, 1]), "settings": {"tol": 1e-10}}
    model = fit("logistic", X, y, l1, l2, **options)
    plain = fit("logistic", X[1:], y[1:], l1 * 500 / 499, l2 * 500 / 499, **options)
    assert model.gap <= 1e-10 and model.w == approx(plain.w, abs=1e-4)


@pytest.mark.parametrize("size", [1e7, 9999999999, 1e20])
@pytest.mark.parametrize("count", [1, 150])
def test_a_huge_code_in_rows_of_one_class_changes_nothing(size, count):
    X, y = with_outlier(size)
    coded = np.flatnonzero(y > 0)[:count]
    X[coded, 0] = size
    model = fit("logistic", X, y, 0.0, standardize=True)
    assert model.w == approx(newton(np.delete(X, coded, 0), np.delete(y, coded)), abs=1e-6)


def test_a_code_that_centring_cannot_get_past_is_not_certified():
    X, y = with_outlier(1.0)
    X[np.flatnonzero(y > 0)[:150], 0] = 1e12
    assert fit("logistic", 1e-12 * X, y, 0.0, max_stages=40).gap > 0.1


@methods
@pytest.mark.parametrize("count", [20, 300])
def test_a_free_column_that_separates_some_samples_is_certified_beside_a_penalty(method, count):
    X, y = with_outlier(1.0)
    apart = (y > 0) & (np.arange(500) < count)
    factors = np.array([1, 1, 1, 0.0])
    with pytest.warns(RuntimeWarning, match="feature 3 .* is infinite"):
        model = fit("logistic", np.c_[X, apart], y, 0.0, 0.01, method=method, factors=factors)
    rest = fit("logistic", X[~apart], y[~apart], 0.0, 0.01 / np.mean(~apart))
    assert model.gap <= 1e-6 and model.w[:3] == approx(rest.w, abs=1e-3)


def test_an_outlier_is_seen_among_more_features_than_a_hessian_can_have(monkeypatch):
    monkeypatch.setattr(certificate, "MAX_FREE", 2)
    assert fit("logistic", *with_outlier(1e9), 0.0).w[0] == approx(1.00464, abs=1e-5)


@pytest.mark.parametrize("method", ["bcd", "admm"])
def test_the_papers_methods_do_not_certify_a_model_that_an_outlier_holds_back(method):
    X, y = with_outlier(1e7)
    rest = fit("logistic", X[1:, 1:], y[1:], 0.0)
    start = np.array([3e-6, *rest.w, rest.b])
    model = fit("logistic", X, y, 0.0, method=method, start=start[None], max_stages=2)
    assert model.gap > 0.1


@methods
@pytest.mark.parametrize("kind", ["common", "complement", "tied", "time"])
def test_partly_separable_classes_are_shown_to_be(method, kind):
    X, y = make_problem("logistic", features=3)
    some = np.arange(len(y)) % 4 > 0
    X[:, 0] = {
        "common": (y > 0) & some,
        "complement": ~((y > 0) & ~some),
        "tied": X[:, 1] + y * some,
        "time": 1.7e9 + 60 * y * some,
    }[kind]
    with pytest.raises(InputError, match="separable"):
        fit("logistic", X, y, 0.0, method=method)


@methods
def test_least_squares_is_not_done_while_two_near_copies_can_gain(method, recwarn):
    a, b, noise = np.random.default_rng(0).normal(size=(3, 200))
    y = a + b + noise
    model = fit("lasso", np.column_stack([a, a + 3e-7 * b]), y, 0.0, method=method, max_stages=200)
    assert model.stages < 200 and (model.gap <= 1e-6 or "without progress" in str(recwarn.pop()))
    assert model.objective == approx(fit("lasso", np.column_stack([a, b]), y, 0.0).objective)


def test_a_column_of_unix_times_among_many_sparse_ones():
    random = np.random.default_rng(0)
    X = sparse.random_array((1000, 1200), density=0.02, random_state=random)
    seconds = np.round(random.uniform(0, 3600, 1000))
    y = X @ random.normal(size=1200) + seconds / 3600 + 0.1 * random.normal(size=1000)
    plain, model = (
        fit("lasso", sparse.hstack([X, start + seconds[:, None]]), y, 5e-4, method="columns")
        for start in (0.0, 1.7e9)
    )
    assert model.gap <= 1e-6 and model.stages <= plain.stages + 2
    assert model.w == approx(plain.w, abs=1e-3) and model.w[-1] == approx(plain.w[-1], rel=1e-4)


def test_a_small_spread_on_a_large_mean_is_not_constant_in_many_rows():
    x = np.random.default_rng(0).integers(0, 20, 200_000).astype(float)
    assert fit("lasso", 1.7e12 + x[:, None], 2 * x, 1e-6).w == approx([2.0])


@problems
@methods
@pytest.mark.parametrize("factor", [1e-7, 1e-10, 1e-14, 1e-300])
@pytest.mark.parametrize(("l1", "l2"), [(0.02, 0.0), (0.02, 0.02), (0.0, 0.02)])
def test_a_tiny_penalty_factor_is_certified(problem, method, factor, l1, l2):
    X, y = make_problem(problem, 200, 6)
    free, model = (
        fit(problem, X, y, l1, l2, method=method, factors=np.append(f, np.ones(5)))
        for f in (0.0, factor)
    )
    assert model.gap <= 1e-6 and model.objective == approx(free.objective, rel=1e-5)


@problems
@pytest.mark.parametrize("method", ["auto", "columns", "bcd"])
@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_an_infinite_penalty_factor_leaves_the_feature_out(problem, method, l1):
    X, y = make_problem(problem, 200, 4)
    options = {"method": method, "relative": True}
    model = fit(problem, X, y, l1, factors=np.array([1, 1, np.inf, 1]), **options)
    plain = fit(problem, np.delete(X, 2, 1), y, l1, **options)
    assert model.w[2] == 0 and np.delete(model.w, 2) == approx(plain.w, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "rows", "columns", "bcd"])
def test_a_weak_model_is_not_taken_for_the_null_model(method):
    X, y = make_problem("logistic", 200, 4)
    exact = LogisticRegression(C=1 / 200, solver="newton-cholesky", tol=1e-14).fit(1e-3 * X, y)
    model = fit("logistic", 1e-3 * X, y, 0.0, 1.0, method=method)
    assert model.w == approx(exact.coef_[0], rel=0.05)
