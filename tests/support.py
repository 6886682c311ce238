"""Running the real command, and an oracle that shares no code with the product."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit, xlogy

from tests import forks

COMMAND = [sys.executable, "-m", "degas_zmq"]
SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 0.3  # seconds between the tries of `wait_for`
PAUSE_PER_COST = 15  # so that waiting takes about a sixteenth of a core


def degas(*arguments, timeout=150, fresh=False, **options):
    """Run `degas-zmq` to its end. Give `fresh` where a new interpreter's start is under test."""
    words = list(map(str, arguments))
    if not fresh and forks.can_run(**options):
        return forks.run(words, timeout, **options)
    command = [*COMMAND, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def saga(**parameters):
    """Before scikit-learn 1.8, `l1_ratio` counted only beside `penalty="elasticnet"`."""
    from sklearn.linear_model import LogisticRegression

    old = {"penalty": "elasticnet"} if LogisticRegression().l1_ratio is None else {}
    return LogisticRegression(**{"solver": "saga", "random_state": 0} | old | parameters)


def result_of(folder):
    return json.loads((folder / "result.json").read_text())


def wait_for(condition, seconds=60):
    """The first true value of `condition()`. A missing file counts as false.

    A costly condition, such as a call of `squeue`, is tried less often: it would otherwise take a
    core from the processes that it waits for.
    """
    deadline = time.monotonic() + seconds
    while (began := time.monotonic()) < deadline:
        try:
            if value := condition():
                return value
        except FileNotFoundError:
            pass
        time.sleep(min(SHORTEST_PAUSE + PAUSE_PER_COST * (time.monotonic() - began), LONGEST_PAUSE))
    raise AssertionError(f"still false after {seconds} s: {condition}")


def require(available, what):
    """Skip for lack of `what`, unless every test must run."""
    if not available:
        (pytest.fail if os.environ.get("DEGAS_TEST_EVERYTHING") else pytest.skip)(f"needs {what}")


def make_problem(problem, samples=400, features=30, seed=0):
    """Correlated features, and targets from a sparse model with an intercept."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(samples, features)) + 0.5 * random.normal(size=(samples, 1))
    u = X @ (random.normal(size=features) * (random.random(features) < 0.3)) + 0.7
    y = u + random.normal(size=samples)
    return X, y if problem == "lasso" else np.where(y > 0, 1.0, -1.0)


def objective(problem, X, y, w, b, l1, l2=0.0, weights=None):
    u = X @ w + b
    losses = (u - y) ** 2 / 2 if problem == "lasso" else np.logaddexp(0, -y * u)
    return np.average(losses, weights=weights) + np.sum(l1 * np.abs(w)) + np.sum(l2 * w**2) / 2


def null_objective(problem, y, intercept=True, weights=None):
    mean = np.average(y, weights=weights) if intercept else 0.0
    b = mean if problem == "lasso" else np.log((1 + mean) / (1 - mean))
    return objective(problem, np.zeros((len(y), 1)), y, np.zeros(1), b, 0.0, weights=weights)


def duality_gap(problem, X, y, w, b, l1, l2=0.0, intercept=True):
    """Primal less dual objective, over the null objective."""
    u = X @ w + b
    theta = u - y if problem == "lasso" else -y * expit(-y * u)
    if intercept and problem == "lasso":
        theta = theta - theta.mean()
    elif intercept:
        up, down = -theta[y > 0].sum(), theta[y < 0].sum()
        theta = theta * np.where(y > 0, min(1, down / up), min(1, up / down))

    def dual(theta):
        if problem == "lasso":
            return -np.mean(theta**2 / 2 + theta * y)
        p = -y * theta
        return -np.mean(xlogy(p, p) + xlogy(1 - p, 1 - p))

    g = np.abs(X.T @ theta) / len(y)
    best = dual(theta * min(1, l1 / g.max()))
    if l2:
        best = max(best, dual(theta) - np.sum(np.maximum(g - l1, 0) ** 2) / (2 * l2))
    return (objective(problem, X, y, w, b, l1, l2) - best) / null_objective(problem, y, intercept)


def sklearn_optimum(problem, X, y, l1, l2=0.0, intercept=True):
    """scikit-learn's coefficients, intercept and objective."""
    from sklearn.linear_model import ElasticNet

    shared = {"l1_ratio": l1 / (l1 + l2), "fit_intercept": intercept, "max_iter": 200_000}
    if problem == "lasso":
        model = ElasticNet(alpha=l1 + l2, tol=1e-12, **shared)
    else:
        model = saga(C=1 / (len(y) * (l1 + l2)), tol=1e-10, **shared)
    model.fit(X, y)
    w, b = model.coef_.ravel(), float(np.ravel(model.intercept_)[0])
    return w, b, objective(problem, X, y, w, b, l1, l2)


def lbfgs_optimum(
    problem, X, y, l1, l2=0.0, intercept=True, nonnegative=False, weights=None, factors=1.0
):
    """The optimal objective, with w split into its positive and negative parts."""
    d = X.shape[1]
    share = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()

    def value_and_gradient(v):
        w, b = v[:d] - v[d:-1], v[-1]
        u = X @ w + b
        theta = share * (u - y if problem == "lasso" else -y * expit(-y * u))
        g = X.T @ theta + l2 * factors * w
        value = objective(problem, X, y, w, b, 0.0, l2 * factors, weights)
        value += np.sum(l1 * factors * (v[:d] + v[d:-1]))
        return value, np.concatenate([g + l1 * factors, l1 * factors - g, [theta.sum()]])

    bounds = [(0, None)] * d + [(0, 0 if nonnegative else None)] * d
    bounds.append((None, None) if intercept else (0, 0))
    tight = {"ftol": 0, "gtol": 1e-11, "maxiter": 20_000}
    return optimize.minimize(
        value_and_gradient, np.zeros(2 * d + 1), jac=True, bounds=bounds, options=tight
    ).fun
