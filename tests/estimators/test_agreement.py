"""The estimators' answers, against scikit-learn's and against published ones."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import minimize
from scipy.special import expit
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_iris
from sklearn.metrics import get_scorer
from sklearn.model_selection import StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier

import degas_zmq as dz
from tests.support import make_problem, null_objective, objective, saga

pytestmark = pytest.mark.filterwarnings("error:.*did not converge. its")
TIGHT = {"tol": 1e-12, "max_iter": 1_000_000}
BOTH = (False, True)
GRID = list(itertools.product([(200, 12), (40, 90)], [1e-3, 1, 1e3], BOTH, BOTH, BOTH))


def sample(problem, shape, scale, sparse, weighted, seed):
    random = np.random.default_rng(seed)
    X, y = make_problem(problem, *shape, seed=seed)
    X = scale * X * random.uniform(0.3, 3, shape[1])
    if sparse:
        X = scipy.sparse.csr_matrix(X * (random.random(shape) < 0.25))
    return X, y, random.integers(0, 5, shape[0]) * 0.7 if weighted else None


def dense(X):
    return X.toarray() if scipy.sparse.issparse(X) else X


@pytest.mark.parametrize("seed", range(len(GRID)))
def test_least_squares_objective(seed):
    *form, intercept = GRID[seed]
    X, y, weights = sample("lasso", *form, seed)
    alpha, ratio = 0.05 * form[1], [1, 1, 0.5, 0.9, 0.1][seed % 5]
    shared = {"l1_ratio": ratio, "fit_intercept": intercept, "positive": seed % 7 == 0}
    models = dz.ElasticNet(alpha, **shared), linear_model.ElasticNet(alpha, **shared, **TIGHT)
    penalties = alpha * ratio, alpha * (1 - ratio)
    ours, theirs = (
        objective("lasso", X, y, m.fit(data, y, weights).coef_, m.intercept_, *penalties, weights)
        for m, data in zip(models, [X, dense(X)], strict=True)
    )
    assert ours == pytest.approx(theirs, rel=1e-6)
    null = null_objective("lasso", y, intercept, weights)
    assert models[0].dual_gap_ == pytest.approx(models[0].gap_ * null, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(len(GRID)))
def test_logistic_objective(seed):
    """saga needs columns of about unit size, so it gets the same problem in those units."""
    *form, intercept = GRID[seed]
    X, y, weights = sample("logistic", *form, seed)
    scale, total = form[1], len(y) if weights is None else weights.sum()
    ratio = [1, 0, 0.5, 1, 0.9][seed % 5]
    l1, l2 = 2 * ratio * scale / total, 2 * (1 - ratio) * scale**2 / total
    model = dz.LogisticRegression(C=1 / (total * (l1 + l2)), l1_ratio=l1 / (l1 + l2))
    model.set_params(fit_intercept=intercept).fit(X, y, weights)
    peer = saga(C=0.5, l1_ratio=ratio, fit_intercept=intercept, tol=1e-8, max_iter=1_000_000)
    peer.fit(dense(X) / scale, y, weights)
    ours = objective("logistic", X, y, model.coef_[0], model.intercept_, l1, l2, weights)
    theirs = objective("logistic", X, y, peer.coef_[0] / scale, peer.intercept_, l1, l2, weights)
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_the_diabetes_model_of_least_angle_regression():
    """Efron, Hastie, Johnstone and Tibshirani (2004): at ‖w‖₁ = 1000, four variables are active."""
    coef = dz.Lasso(0.5859225244).fit(*load_diabetes(return_X_y=True)).coef_
    assert (1 + np.flatnonzero(coef)).tolist() == [3, 4, 7, 9]
    assert coef[coef != 0] == pytest.approx([456.532, 113.635, -35.036, 394.797], abs=1e-3)
    assert np.abs(coef).sum() == pytest.approx(1000, abs=1e-3)


@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_attributes_have_scikit_learns_shapes(columns):
    X, _ = make_problem("lasso", 60, 5)
    y = X @ np.random.default_rng(0).normal(size=(5, *columns))
    ours, theirs = dz.Lasso(0.1).fit(X, y), linear_model.Lasso(0.1, **TIGHT).fit(X, y)
    for name in "coef_", "intercept_", "dual_gap_", "n_iter_", "sparse_coef_":
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-8, strict=True)


def test_no_penalty_is_least_squares():
    X, y = make_problem("lasso")
    expected = linear_model.LinearRegression().fit(X, y).coef_
    np.testing.assert_allclose(dz.Lasso(0).fit(X, y).coef_, expected, atol=1e-9)


def test_penalty_factors_and_standardising_are_rescaled_columns():
    X, y = make_problem("lasso", 100, 6)
    X, factors = X * [1, 10, 0.1, 5, 1, 100], np.array([1, 2, 0.5, 1, 3, 1])
    units = X.std(axis=0) * factors
    expected = linear_model.Lasso(0.05, **TIGHT).fit(X / units, y).coef_ / units
    model = dz.Lasso(0.05, standardize=True, penalty_factors=factors).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-8)


def test_non_negative_logistic_regression():
    X, y = make_problem("logistic", 200, 10, seed=3)
    found = minimize(
        lambda v: objective("logistic", X, y, v[:-1], v[-1], 0.0, 1 / 200),
        np.zeros(11),
        bounds=[(0, None)] * 10 + [(None, None)],
        tol=1e-14,
    )
    coef = dz.LogisticRegression(positive=True).fit(X, y).coef_[0]
    assert coef.min() == 0
    np.testing.assert_allclose(coef, found.x[:-1], atol=1e-4)


@pytest.mark.parametrize(
    "class_weight", ["balanced", {"no": 3.0}, {"no": 0.5, "yes": 2, "gone": 1}]
)
def test_class_weights(class_weight):
    X, y = make_problem("logistic", 150, 8)
    y = np.where(y > 0, "yes", "no")
    peer = linear_model.LogisticRegression(class_weight=class_weight, solver="newton-cg", **TIGHT)
    model = dz.LogisticRegression(class_weight=class_weight).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), peer.fit(X, y).predict_proba(X), atol=1e-7)


def test_three_classes_are_fitted_one_against_the_rest():
    X, codes = load_iris(return_X_y=True)
    y = np.array(["c", "a", "b"])[codes]
    peer = OneVsRestClassifier(linear_model.LogisticRegression(solver="newton-cg", **TIGHT))
    model = dz.LogisticRegression().fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), peer.fit(X, y).predict_proba(X), atol=1e-7)
    assert model.predict(X).tolist() == peer.predict(X).tolist()
    assert np.isfinite(model.predict_log_proba(1e4 * X)).all()


def test_a_class_without_weight_is_never_predicted():
    X, y = load_iris(return_X_y=True)
    model = dz.LogisticRegression().fit(X, y, y != 1)
    expected = dz.LogisticRegression().fit(X[y != 1], y[y != 1])
    np.testing.assert_allclose(model.predict_proba(X)[:, [0, 2]], expected.predict_proba(X))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LassoCV", {}),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "positive": True, "fit_intercept": False}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "eps": 0.01, "cv": 3}),
        ("ElasticNetCV", {"l1_ratio": [0, 1], "alphas": [0.3, 0.03]}),
        ("ElasticNetCV", {"l1_ratio": [0.5, 1], "alphas": [0.1]}),
    ],
)
@pytest.mark.parametrize("weighted", BOTH)
def test_cross_validated_least_squares(name, parameters, weighted):
    X, y, weights = sample("lasso", (90, 15), 1, False, weighted, seed=1)
    ours = getattr(dz, name)(tol=1e-12, **parameters).fit(X, y, weights)
    theirs = getattr(linear_model, name)(**parameters, **TIGHT).fit(X, y, weights)
    assert getattr(ours, "l1_ratio_", None) == getattr(theirs, "l1_ratio_", None)
    for attribute in "alphas_", "mse_path_", "alpha_", "coef_", "intercept_":
        mine, expected = getattr(ours, attribute), getattr(theirs, attribute)
        assert np.shape(mine) == np.shape(expected)
        np.testing.assert_allclose(mine, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "roc_auc"])
def test_cross_validated_logistic_regression_is_a_loop_over_folds(scoring):
    X, y, weights = sample("logistic", (120, 6), 1, False, True, seed=2)
    Cs, ratios, scorer = [0.2, 1, 5], [0.0, 0.8], get_scorer(scoring or "accuracy")
    model = dz.LogisticRegressionCV(Cs=Cs, l1_ratios=ratios, cv=3, scoring=scoring, tol=1e-13)
    model.fit(X, y, weights)
    for fold, (train, test) in enumerate(StratifiedKFold(3).split(X, y)):
        for r, c in np.ndindex(2, 3):
            peer = saga(C=Cs[c], l1_ratio=ratios[r], **TIGHT).fit(
                X[train], y[train], weights[train]
            )
            score = scorer(peer, X[test], y[test], sample_weight=weights[test])
            assert model.scores_[fold, r, c] == pytest.approx(score, abs=1e-5)
            expected = np.append(peer.coef_, peer.intercept_)
            np.testing.assert_allclose(model.coefs_paths_[fold, r, c, 0], expected, atol=1e-5)
    means = model.scores_.mean(axis=0)
    assert means[ratios.index(model.l1_ratio_), Cs.index(model.C_)] == pytest.approx(means.max())
    final = saga(C=model.C_, l1_ratio=model.l1_ratio_, **TIGHT).fit(X, y, weights)
    expected = expit(final.decision_function(X))
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], expected, atol=1e-5)
    assert model.score(X, y) == pytest.approx(scorer(final, X, y), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_a_class_may_be_absent_from_a_fold():
    X, y = load_iris(return_X_y=True)
    model = dz.LogisticRegressionCV(Cs=[1.0], cv=3).fit(X[:101], y[:101])
    assert model.coefs_paths_.shape == (3, 1, 1, 3, 5) and model.scores_.min() > 0.9
