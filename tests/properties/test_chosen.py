"""A model that cross-validation chooses is the plain fit at that penalty, however weak."""

import numpy as np
import pytest
from pytest import approx

import degas_zmq as dz
from tests.support import make_problem

scales = pytest.mark.parametrize("scale", [1.0, 1e-3])


def close(chosen, plain, share):
    return plain.any() and np.abs(chosen - plain).max() <= share * np.abs(plain).max()


@scales
@pytest.mark.parametrize("ratio", [0.0, 0.5, 1.0])
def test_regressors(scale, ratio):
    X, y = make_problem("lasso", 80, 6, seed=3)
    alphas = 5 if ratio else [30.0, 10.0]
    chosen = dz.ElasticNetCV(l1_ratio=ratio, alphas=alphas, cv=3).fit(scale * X, y)
    plain = dz.ElasticNet(chosen.alpha_, l1_ratio=ratio).fit(scale * X, y)
    assert close(chosen.coef_, plain.coef_, 1e-6)


@scales
@pytest.mark.parametrize("classes", [2, 3])
def test_classifiers(scale, classes):
    X, values = make_problem("lasso", 90, 6, seed=3)
    y = values.argsort().argsort() % 90 * classes // 90
    options = {"Cs": [1e-3, 1e-2], "l1_ratios": [0.0, 0.5], "scoring": "neg_log_loss", "cv": 3}
    chosen = dz.LogisticRegressionCV(**options).fit(scale * X, y)
    plain = dz.LogisticRegression(C=chosen.C_, l1_ratio=chosen.l1_ratio_).fit(scale * X, y)
    assert close(chosen.coef_, plain.coef_, 1e-6)


@scales
@pytest.mark.parametrize("problem", ["lasso", "logistic"])
@pytest.mark.parametrize("method", ["auto", "rows", "columns"])
def test_the_command(cli, scale, problem, method):
    X, y = make_problem(problem, 80, 6, seed=3)
    np.savez("data.npz", X=scale * X, y=y)
    flags = ["--l2", 1.0, "--method", method]
    chosen = cli.solve("data.npz", *flags, "--path", 4, "--cv", 3, "--tol", 1e-6)
    assert cli.result["path_index"] > 0
    plain = cli.solve("data.npz", *flags, "--l1", repr(cli.result["l1"]))
    assert close(chosen["coef"], plain["coef"], 0.02)


@pytest.mark.parametrize("given", ["b=inf,c=1e-14", "factors.txt"])
def test_the_command_with_extreme_penalty_factors(cli, table, tmp_path, given):
    X, y = make_problem("lasso", 80, 3, seed=3)
    (tmp_path / "factors.txt").write_text("1\ninf\n1e-14\n")
    flags = ["--target", "y", "--l1", 0.01, "--penalty-factors"]
    chosen = cli.solve(table(X, y=y), *flags, given, "--cv", 3)["coef"]
    plain = cli.solve("data.csv", *flags, "c=0", "--drop", "b")["coef"]
    assert chosen == approx(np.insert(plain, 1, 0), abs=1e-8) and chosen[1] == 0
