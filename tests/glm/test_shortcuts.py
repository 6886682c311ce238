"""Single fits that take a quicker way end at the same model."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn import linear_model

import degas_zmq as dz
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.inner.kernel import Kernel
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged import auto, columns, newton, rows, split
from tests.glm.fitting import as_matrix, fit
from tests.glm.plans import Table, fit_plan


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def recorded(*given, **options):
        calls.append(given)
        return original(*given, **options)

    monkeypatch.setattr(owner, name, recorded)
    return calls


def autoregressive(random, shape, correlation):
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], random.normal(size=shape))


@pytest.mark.parametrize("seed", range(6))
def test_wide_ridge_on_nearly_equal_neighbours_is_solved_by_its_kernel(monkeypatch, seed):
    solves = counted(monkeypatch, Kernel, "solve")
    random = np.random.default_rng(seed)
    X = autoregressive(random, (150, 4500), 0.999) * random.uniform(0.5, 2, 4500) + seed
    X[:, ::7] *= seed % 2  # empty columns are never drawn
    y, weights = random.normal(size=150), random.integers(0, 3, 150).astype(float)
    intercept, l2 = seed % 3 > 0, 1e-3
    model = dz.ElasticNet(l2, l1_ratio=0, fit_intercept=intercept, tol=1e-12, workers=0)
    model.fit(sparse.csr_array(X) if seed > 3 else X, y, weights)
    oracle = linear_model.Ridge(l2 * weights.sum(), fit_intercept=intercept, solver="svd")
    np.testing.assert_allclose(model.coef_, oracle.fit(X, y, weights).coef_, atol=1e-5)
    assert solves and model.n_iter_ <= 4


def test_wide_ridge_on_unrelated_columns_forms_no_kernel(monkeypatch):
    solves = counted(monkeypatch, Kernel, "solve")
    random = np.random.default_rng(0)
    model = dz.ElasticNet(1e-3, l1_ratio=0, workers=0)
    model.fit(random.normal(size=(150, 4500)), random.normal(size=150))
    assert model.gap_ <= 1e-6 and not solves


def test_least_squares_sums_its_hessian_once_for_one_working_set(monkeypatch):
    sums = counted(monkeypatch, rows, "sampled_hessian")
    random = np.random.default_rng(0)
    X, y = autoregressive(random, (400, 30), 0.9), random.normal(size=400)
    model = fit("lasso", X, y, 0.0, 0.01, method="rows", intercept=False, settings={"tol": 1e-24})
    exact = np.linalg.solve(X.T @ X / 400 + 0.01 * np.eye(30), X.T @ y / 400)
    np.testing.assert_allclose(model.w, exact, atol=1e-9)
    assert len(sums) < model.stages


@pytest.mark.parametrize("seed", range(3))
def test_a_table_takes_newton_steps_with_a_kept_hessian(monkeypatch, seed):
    monkeypatch.setattr(auto, "_newton_flops", lambda *_: np.inf)  # as if it had many more rows
    corrections = counted(monkeypatch, newton.KeptHessian, "learn")
    random = np.random.default_rng(seed)
    codes = random.integers([2, 3, 40], size=(6000, 3))
    frame = pd.DataFrame(codes).astype("category").add_prefix("c").assign(x=random.random(6000))
    y = random.poisson(np.exp(np.sin(codes @ [1, 2, 3]) + frame["x"]))
    options = {"family": "poisson", "alpha": 1e-3, "l1_ratio": 0.0, "tol": 1e-12}
    model = dz.GLM(**options, categorical=["c0", "c1", "c2"]).fit(frame, y)
    X = pd.get_dummies(frame).to_numpy(float)
    oracle = linear_model.PoissonRegressor(alpha=1e-3, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(model.predict(frame), oracle.fit(X, y).predict(X), rtol=1e-4)
    assert corrections


@pytest.fixture
def shared_rounds(monkeypatch):
    """The rounds of split descents, which then serve tiny data too."""
    monkeypatch.setattr(split, "VALUES_PER_WORKER", 1)
    monkeypatch.setattr(split, "LEAST_COLUMNS", 5)
    monkeypatch.setattr(auto.Auto, "_best_for", lambda self, *_: self.columns)
    return counted(monkeypatch, split._SharedDescent, "_round")


def fit_on_threads(X, y, threads, **plan):
    plan = Plan(l2=[0.0], **plan)
    fits, _ = fit_plan(Table(as_matrix(X), y[None]), plan, Settings(tol=1e-9), 0, threads=threads)
    assert fits.models[0].gap <= 1e-9
    return fits.coefficients(0)[0]


@pytest.mark.parametrize("seed", range(8))
def test_workers_that_share_a_descent_find_the_same_zeros_and_values(shared_rounds, seed):
    random = np.random.default_rng(seed)
    X = autoregressive(random, (400, 900), 0.8) + 1
    X = X.clip(0, 2).round().astype(np.uint8) if seed % 2 else X
    y = X[:, ::20] @ random.normal(size=45) + random.normal(size=400)
    intercept, positive = seed % 3 > 0, seed > 5
    options = {"loss": "lasso", "l1": [0.05], "intercept": intercept, "nonnegative": positive}
    model = fit_on_threads(X, y, 2 + seed % 3, **options)
    oracle = linear_model.Lasso(0.05, fit_intercept=intercept, positive=positive, tol=1e-13)
    oracle.set_params(max_iter=10**6).fit(X.astype(float), y)
    np.testing.assert_allclose(model[:-1], oracle.coef_, atol=1e-5)
    np.testing.assert_array_equal(model[:-1] != 0, oracle.coef_ != 0)
    assert any(len(runs) > 1 for _, runs in shared_rounds)


def test_under_a_common_factor_one_worker_goes_on_alone(monkeypatch, shared_rounds):
    lone = counted(monkeypatch, columns.Columns, "_descend")
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 600)) + 3 * random.normal(size=(200, 1))
    y = np.where(X[:, :40] @ random.normal(size=40) > 0, 1.0, -1.0)
    shared = fit_on_threads(X, y, 3, loss="logistic", l1=[0.005])
    assert shared_rounds and lone
    np.testing.assert_allclose(
        shared, fit_on_threads(X, y, 1, loss="logistic", l1=[0.005]), atol=1e-4
    )
