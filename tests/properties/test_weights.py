"""A weight of k is k copies of the row, and 0 is none, in everything that is computed."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import degas_zmq as dz
from tests.support import make_problem

problems = pytest.mark.parametrize("problem", ["lasso", "logistic"])


def weighted(problem):
    """The rows of weight 0 are wild, so that any statistic which counts them shows it."""
    X, y = make_problem(problem, 60, 5, seed=3)
    X *= np.sign(y @ X) * [-1, 1, 1, 1, 1]  # a bound then holds some coefficients, not all
    weights = np.random.default_rng(0).integers(0, 4, 60)
    X[weights == 0] = X[weights == 0] * 1e6 - 9999
    if problem == "lasso":
        y[weights == 0] = 1e6
    return X, y, weights.astype(float), np.repeat(np.arange(60), weights)


@problems
@pytest.mark.parametrize(
    ("form", "l1", "l2", "options"),
    [
        (np.asarray, 0.0, 0.0, {}),
        (np.asarray, 0.02, 0.0, {"standardize": True, "balanced": True}),
        (sparse.csr_array, 0.02, 0.01, {"standardize": True, "fit_intercept": False}),
        (sparse.csr_array, 0.02, 0.0, {"positive": True, "penalty_factors": [0, 1, 2, np.inf, 1]}),
    ],
)
def test_one_model(solve, problem, form, l1, l2, options):
    X, y, weights, copies = weighted(problem)
    options = options | {"balanced": problem == "logistic" and "balanced" in options}
    model = solve(problem, form(X), y, l1, l2, weights, **options)
    assert model[:-1].any()
    assert model == approx(solve(problem, form(X[copies]), y[copies], l1, l2, **options), abs=1e-5)


@problems
@pytest.mark.parametrize("penalty", [("--l1-frac", 0.2), ("--path", 4, "--path-ratio", 0.1)])
def test_relative_penalties_and_scores_of_the_command(cli, table, problem, penalty):
    X, y, weights, copies = weighted(problem)
    flags = ["--target", "y", "--standardize", *penalty]
    flags += ["--class-weight", "1=3"] * (problem == "logistic")
    found = []
    for data, extra in (
        (table(X, "weighted.csv", w=weights, y=y), ["--weights", "w"]),
        (table(X[copies], "copies.csv", y=y[copies]), []),
    ):
        model = cli.solve(data, *flags, *extra)
        figures = {name: cli.result[name] for name in ("l1", "objective", "nonzeros")}
        assert cli("predict", "run", "--data", data, "--json", *extra) == 0
        score = json.loads(cli.out)
        names = ("mean_squared_error", "r2") if problem == "lasso" else ("accuracy", "log_loss")
        found.append([*model["coef"], *figures.values(), *(score[name] for name in names)])
    assert found[0] == approx(found[1], abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "options", "scores"),
    [
        (dz.LassoCV, {"alphas": 4}, "mse_path_"),
        (dz.ElasticNetCV, {"alphas": 3, "l1_ratio": [0.3, 1.0]}, "mse_path_"),
        (dz.LogisticRegressionCV, {"Cs": 3, "class_weight": "balanced"}, "scores_"),
        (dz.LogisticRegressionCV, {"Cs": 3, "scoring": "neg_log_loss"}, "scores_"),
    ],
)
def test_cross_validation_on_the_same_folds(kind, options, scores):
    X, y, weights, copies = weighted("logistic" if scores == "scores_" else "lasso")

    def model(rows):
        folds = [(np.flatnonzero(rows % 3 != k), np.flatnonzero(rows % 3 == k)) for k in range(3)]
        return kind(cv=folds, standardize=True, tol=1e-12, **options)

    ours, copied = model(np.arange(60)).fit(X, y, weights), model(copies).fit(X[copies], y[copies])
    assert getattr(ours, scores) == approx(getattr(copied, scores), rel=1e-6)
    assert ours.coef_ == approx(copied.coef_, abs=1e-6)
