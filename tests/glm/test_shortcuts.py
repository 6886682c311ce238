"""Single fits that take a quicker way end at the same model."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.signal import lfilter
from sklearn import linear_model

import degas_zmq as dz
from degas_zmq.glm.inner.kernel import Kernel
from degas_zmq.glm.staged import auto, newton, rows
from tests.glm.fitting import fit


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
