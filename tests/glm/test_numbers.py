"""Inputs that trip solvers of this kind."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from degas_zmq import InputError
from tests.glm.fitting import fit
from tests.support import duality_gap, lbfgs_optimum, make_problem, objective, sklearn_optimum

pytestmark = pytest.mark.filterwarnings("error")
problems = pytest.mark.parametrize("problem", ["lasso", "logistic"])
methods = pytest.mark.parametrize("method", ["auto", "rows", "columns"])
TIGHT = {"tol": 1e-11}


@problems
@methods
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_zero_columns_get_zero_and_change_nothing(problem, method, form):
    X, y = make_problem(problem)
    plain = fit(problem, X, y, 0.01, method=method, settings=TIGHT)
    padded = form(np.hstack([np.zeros((len(y), 25)), X, np.zeros((len(y), 1))]))
    model = fit(problem, padded, y, 0.01, method=method, blocks=3, settings=TIGHT)
    assert not model.w[:25].any() and model.w[-1] == 0
    assert model.w[25:-1] == approx(plain.w, abs=1e-7)


@problems
@pytest.mark.parametrize("intercept", [True, False])
def test_nothing_but_zero_columns_gives_the_null_model(problem, intercept):
    _, y = make_problem(problem)
    model = fit(problem, np.zeros((len(y), 3)), y, 0.01, relative=True, intercept=intercept)
    assert not model.w.any() and model.gap < 1e-12


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("samples", [333, 300_000])
def test_a_constant_column_is_constant_when_standardised(form, samples):
    X, y = make_problem("lasso", samples, features=4)
    plain = fit("lasso", X, y, 0.01, standardize=True, settings=TIGHT)
    padded = form(np.column_stack([X, np.full(len(y), 0.1)]))
    model = fit("lasso", padded, y, 0.01, standardize=True, settings=TIGHT)
    assert model.w[-1] == 0
    assert model.w[:-1] == approx(plain.w, abs=1e-8) and model.b == approx(plain.b)


@problems
@pytest.mark.parametrize("kind", ["rare", "scales"])
def test_rare_and_badly_scaled_columns_take_no_more_stages(problem, kind):
    X, y = make_problem(problem, samples=20_000, features=60)
    plain = fit(problem, X, y, 1e-4, method="rows")
    random = np.random.default_rng(1)
    if kind == "rare":
        X[:, 30:] = random.random((20_000, 30)) < 0.003
    else:
        X *= np.logspace(-3, 3, 60)
    model = fit(problem, X, y, 1e-4, method="rows")
    assert duality_gap(problem, X, y, model.w, model.b, 1e-4) <= 1e-6
    assert model.stages <= plain.stages + 2


@problems
@methods
@pytest.mark.parametrize("kind", ["identical", "collinear", "wide", "offset"])
def test_degenerate_columns_reach_the_optimal_objective(problem, method, kind):
    X, y = make_problem(problem, *((40, 500) if kind == "wide" else (300, 10)))
    if kind == "identical":
        X = np.hstack([X, X, X])
    elif kind == "collinear":
        X = np.hstack([X, X @ np.random.default_rng(1).normal(size=(10, 10))])
    optimum = lbfgs_optimum(problem, X, y, 0.02)
    model = fit(problem, X + 1e5 * (kind == "offset"), y, 0.02, method=method)
    assert model.gap <= 1e-6
    assert model.objective == approx(optimum, rel=1e-6)


@methods
@pytest.mark.parametrize("large", [1e3, 1e6])
def test_a_few_large_entries_in_logistic(method, large):
    X, y = make_problem("logistic", samples=3000)
    random = np.random.default_rng(2)
    X[random.integers(3000, size=12), random.integers(30, size=12)] = large * random.normal(size=12)
    model = fit("logistic", X, y, 0.01, method=method)
    assert duality_gap("logistic", X, y, model.w, model.b, 0.01) <= 1e-6


@problems
@pytest.mark.parametrize("large", [1e100, 1e308])
def test_an_absurd_entry_names_its_column(problem, large):
    X, y = make_problem(problem)
    X[3, 7] = large
    with pytest.raises(InputError, match="column 7"):
        fit(problem, X, y, 0.01)


def test_absurd_targets_are_refused():
    X, y = make_problem("lasso")
    with pytest.raises(InputError, match="targets"):
        fit("lasso", X, 1e200 * y, 0.01)


@methods
@pytest.mark.parametrize("l2", [0.0, 0.1])
def test_without_l1_it_is_ridge_or_least_squares(method, l2):
    X, y = make_problem("lasso")
    reference = (Ridge(alpha=l2 * len(y)) if l2 else LinearRegression()).fit(X, y)
    model = fit("lasso", X, y, 0.0, l2, method=method, settings={"tol": 1e-12})
    assert model.criterion == ("gap" if l2 else "gradient")
    assert model.w == approx(reference.coef_, abs=1e-5)


@methods
def test_logistic_without_a_penalty(method):
    X, y = make_problem("logistic", features=5)
    reference = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, y)
    model = fit("logistic", X, y, 0.0, method=method, settings={"tol": 1e-9})
    assert model.w == approx(reference.coef_[0], abs=1e-6)


@methods
@pytest.mark.parametrize("value", [0.0, 0.1])
def test_equal_targets_give_the_null_model_at_once(method, value):
    X, _ = make_problem("lasso")
    model = fit("lasso", X, np.full(len(X), value), 0.01, relative=True, method=method)
    assert (model.b, model.gap, model.stages) == (value, 0, 0) and not model.w.any()


@problems
@pytest.mark.parametrize("share", [1.0, 3.0])
def test_a_large_penalty_gives_the_null_model_at_once(problem, share):
    X, y = make_problem(problem)
    model = fit(problem, X, y, share, relative=True)
    assert model.stages == 0 and model.gap < 1e-12 and not model.w.any()
    assert fit(problem, X, y, 0.99, relative=True).w.any()


@methods
@pytest.mark.parametrize("wholly", [True, False])
def test_separable_classes_without_a_penalty_have_no_optimum(method, wholly):
    X, y = make_problem("logistic", features=3)
    X[:, 0] = y if wholly else (y > 0) & (np.arange(len(y)) % 5 == 0)
    with pytest.raises(InputError, match=r"no optimum exists.*penalty"):
        fit("logistic", X, y, 0.0, method=method)


@problems
@methods
def test_every_storage_gives_the_same_model(problem, method):
    X, y = make_problem(problem)
    X = np.clip(np.round(20 * X), 0, 255)
    wide = sparse.csr_array(X)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    forms = [X.astype(t) for t in (np.uint8, np.int64, np.float32)]
    forms += [np.asfortranarray(X), np.repeat(X, 2, 1)[:, ::2], sparse.csc_matrix(X), wide]
    expected = fit(problem, X, y, 0.05, method=method, settings=TIGHT)
    assert expected.objective == approx(objective(problem, X, y, expected.w, expected.b, 0.05))
    for form in forms:
        model = fit(problem, form, y, 0.05, method=method, settings=TIGHT)
        assert model.w == approx(expected.w, abs=1e-9)


def test_repeated_sparse_entries_are_summed_on_a_copy():
    X = sparse.csc_matrix(([1.0, 1, 1, 2, 2, 2], [0, 0, 0, 1, 1, 1], [0, 6]), shape=(3, 1))
    model = fit("lasso", X, [3, 6, 0], 0.01, intercept=False)
    assert model.w == approx([0.99933], abs=1e-5)
    assert X.nnz == 6


@pytest.mark.parametrize("method", ["rows", "columns"])
@pytest.mark.parametrize(("workers", "blocks"), [(1, None), (2, 4), (5, None), (5, 2), (2, 100)])
def test_any_number_of_workers_and_blocks(method, workers, blocks):
    X, y = make_problem("lasso", samples=60, features=8)
    model = fit("lasso", X, y, 0.05, workers=workers, blocks=blocks, method=method)
    assert model.gap <= 1e-6
    assert model.objective == approx(sklearn_optimum("lasso", X, y, 0.05)[2], rel=1e-6)


@problems
def test_a_limit_of_one_update_gives_a_true_gap(problem):
    X, y = make_problem(problem, samples=3000)
    model = fit(problem, X, y, 0.01, method="rows", settings={"max_updates": 1})
    assert model.record.updates == 1 and model.gap > 1e-6
    assert model.gap == approx(duality_gap(problem, X, y, model.w, model.b, 0.01))


def test_an_unreachable_tolerance_ends_with_a_warning():
    X, y = make_problem("logistic")
    with pytest.warns(RuntimeWarning, match="rounding"):
        model = fit("logistic", X * 1e3, y, 1e-6, settings={"tol": 1e-30})
    assert model.gap < 1e-6


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_name_their_place(value):
    X, y = make_problem("lasso")
    X[5, 2] = value
    with pytest.raises(InputError, match="row 5, column 2"):
        fit("lasso", X, y, 0.01)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("blocks", [None, 3])
def test_ridge_on_wide_correlated_data_matches_its_closed_form(intercept, blocks):
    random, l2 = np.random.default_rng(0), 1.0 if blocks else 1e-3
    X = random.normal(size=(30, 1_200)) + 2 * random.normal(size=(30, 1)) + 1
    y = random.normal(size=30)
    options = {"intercept": intercept, "blocks": blocks, "method": "columns"}
    model = fit("lasso", X, y, 0.0, l2, settings={"tol": 1e-9}, **options)
    A, b = X - intercept * X.mean(axis=0), y - intercept * y.mean()
    exact = A.T @ np.linalg.solve(A @ A.T + 30 * l2 * np.eye(30), b)
    assert model.gap <= 1e-9 and np.abs(model.w - exact).max() <= 1e-3 * np.abs(exact).max()
    assert blocks or model.stages <= 4
