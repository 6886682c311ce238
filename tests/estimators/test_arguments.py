"""Penalty factors by name, a user's own start, groups, lopsided folds and warning filters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GroupKFold, StratifiedKFold

import degas_zmq as dz
from degas_zmq.launch.base import Pool
from tests.support import make_problem

pytestmark = pytest.mark.filterwarnings("error", "ignore:The least populated class")


def frame():
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.normal(size=(50, 3)), columns=["a", "b", "c"])
    return X, X.sum(axis=1) + random.normal(size=50)


def support(factors, alpha=100.0):
    return np.flatnonzero(dz.Lasso(alpha, penalty_factors=factors).fit(*frame()).coef_).tolist()


def test_a_series_of_factors_is_taken_in_order_and_another_order_is_reported():
    assert support(pd.Series({"a": 1, "b": 1, "c": 0})) == support(pd.Series([1, 1, 0])) == [2]
    with pytest.warns(UserWarning, match="order.*differs") as caught:
        assert support(pd.Series({"c": 0, "b": 1, "a": 1})) == [0]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("model", [dz.Lasso(1e-9), dz.GLM(alpha=1e-9), dz.LogisticRegression()])
def test_a_warning_names_the_users_line(model):
    X, y = frame()
    with pytest.warns(ConvergenceWarning) as caught:
        model.set_params(tol=0, max_iter=1).fit(X, y > 0)
    assert caught[0].filename == __file__


def test_a_dict_of_factors_is_matched_by_name():
    assert support({"c": 0, "b": 1, "a": 1}) == support({"c": 0}) == [2]
    assert support({"b": np.inf}, 0.01) == support([1, np.inf, 1], 0.0) == [0, 2]


@pytest.mark.parametrize(
    ("factors", "cause"),
    [({"d": 0}, "'d', which is no column"), ({"a": np.nan}, "NaN"), ([1, -np.inf, 1], "negative")],
)
def test_bad_factors_name_their_fault(factors, cause):
    with pytest.raises(dz.InputError, match=cause):
        support(factors)


def test_a_dict_of_factors_needs_column_names():
    X, y = frame()
    with pytest.raises(dz.InputError, match="no column names"):
        dz.Lasso(penalty_factors={"a": 0}).fit(X.to_numpy(), y)


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
def test_a_warm_start_from_the_users_coefficients(problem):
    X, y = make_problem(problem, 100, 5)
    kind = (lambda **p: dz.Lasso(0.05, **p)) if problem == "lasso" else dz.LogisticRegression
    model = kind(warm_start=True)
    model.coef_ = [1] * 5
    assert model.fit(X, y).coef_ == approx(kind().fit(X, y).coef_, abs=1e-8)
    model.coef_ = np.full(5, np.nan)
    with pytest.raises(ValueError, match="coef_"):
        model.fit(X, y)


@pytest.mark.parametrize("kind", [dz.LassoCV, dz.ElasticNetCV, dz.LogisticRegressionCV])
def test_folds_by_group(kind):
    X, y = make_problem("logistic", 60, 4)
    groups, classifies = np.arange(60) % 7, kind is dz.LogisticRegressionCV
    grid = {"Cs": 3} if classifies else {"alphas": 3}
    grouped = kind(cv=GroupKFold(3), **grid).fit(X, y, groups=groups)
    listed = kind(cv=list(GroupKFold(3).split(X, y, groups)), **grid).fit(X, y)
    name = "scores_" if classifies else "mse_path_"
    assert getattr(grouped, name) == approx(getattr(listed, name))


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"]])
def test_a_test_fold_of_one_class_has_a_log_loss(labels):
    X, y = np.arange(10.0)[:, None], np.repeat(labels, [7, 3])
    model = dz.LogisticRegressionCV(scoring="neg_log_loss").fit(X, y)
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    losses = [
        [
            log_loss(y[b], exact.set_params(C=C).fit(X[a], y[a]).predict_proba(X[b]), labels=labels)
            for C in model.Cs_
        ]
        for a, b in StratifiedKFold().split(X, y)
    ]
    assert -model.scores_[:, 0] == approx(np.array(losses), abs=1e-7)
    assert model.Cs_[np.mean(losses, axis=0).argmin()] == model.C_
    loss = log_loss(y[:2], model.predict_proba(X[:2]), labels=labels)
    assert model.score(X[:2], y[:2]) == approx(-loss)


def test_cross_validation_keeps_a_weak_signal():
    X, y = 0.02 * np.random.default_rng(0).normal(size=(400, 3)), np.arange(400) % 20 == 0
    X[y, 0] += 0.015
    model = dz.LogisticRegressionCV().fit(X, y)
    assert model.coef_ == approx(dz.LogisticRegression(C=model.C_).fit(X, y).coef_, rel=1e-6)
    assert roc_auc_score(y, model.decision_function(X)) == approx(0.661, abs=1e-3)
    assert dz.LogisticRegressionCV(scoring="roc_auc", Cs=3).fit(X, y).scores_.mean(0).min() > 0.55


def test_a_stall_is_reported_once_and_no_warning_filter_is_touched(monkeypatch):
    seen, run = [], Pool.observe
    monkeypatch.setattr(Pool, "observe", lambda *a: seen.append(list(warnings.filters)) or run(*a))
    X, y = make_problem("logistic", 100, 5)
    with pytest.warns(ConvergenceWarning, match="progress") as caught:
        before = list(warnings.filters)
        dz.Lasso(0.01, tol=0).fit(X, y)
    assert seen == [before] and len(caught) == 1
