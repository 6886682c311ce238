"""Under every method and rule, the model is feasible, its zeros are exact and its gap is true."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged import auto
from tests.glm.fitting import fit
from tests.glm.plans import Table, fit_plan
from tests.support import lbfgs_optimum, make_problem, null_objective, objective

RULES = [
    {},
    {"relaxation": 1.3},
    {"relaxation": 0.7},
    {"algorithm": "arock", "max_delay": 1},
    {"algorithm": "sync"},
]
METHODS = ["rows", "columns", "bcd", "admm", "extended-admm"]
L1 = 0.1

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the proven range")


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_from_a_dense_start(problem, method, rule, nonnegative):
    X, y = make_problem(problem, 60, 8, seed=3)
    data = sparse.csr_array(X) if RULES.index(rule) % 2 else X
    options = {"nonnegative": nonnegative, "start": np.full((1, 9), 0.3), "blocks": 3}
    model = fit(problem, data, y, L1, method=method, settings=rule, **options)
    assert not nonnegative or model.w.min() >= 0

    value = objective(problem, X, y, model.w, model.b, L1)
    excess = value - lbfgs_optimum(problem, X, y, L1, nonnegative=nonnegative)
    assert model.objective == approx(value, rel=1e-12)
    assert excess / null_objective(problem, y) <= model.gap + 1e-12 <= 1e-6 + 1e-12

    u = X @ model.w + model.b
    gradient = X.T @ (u - y if problem == "lasso" else -y / (1 + np.exp(y * u))) / len(y)
    idle = (-gradient if nonnegative else np.abs(gradient)) < 0.9 * L1
    assert idle.any() and not model.w[idle].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("updates", [1, 7])
def test_a_run_that_is_cut_short_is_feasible_too(method, updates):
    X, y = make_problem("lasso", 60, 8, seed=3)
    options = {"nonnegative": True, "start": np.full((1, 9), 0.3), "blocks": 3}
    settings = {"relaxation": 1.3, "max_updates": updates}
    assert fit("lasso", X, y, L1, method=method, settings=settings, **options).w.min() >= 0


def test_a_relaxed_run_of_the_command_with_workers(cli):
    flags = ["--standardize", "--nonnegative", "--workers", 2, "--tol", 1e-6]
    flags += ["--method", "columns", "--relaxation", 1.3, "--blocks", 3]
    coef = cli.solve("builtin:breast_cancer", *flags)["coef"]
    assert np.count_nonzero(coef) == 1 and coef.min() == 0


def test_every_model_of_a_path_starts_bold(monkeypatch):
    seen, solve = [], auto.solve_in_stages

    def spy(problem, start, run, tell, choose, most):
        seen.append((columns := choose.__self__.columns).caution)
        columns.caution *= 2  # as after a stage that raised its model
        return solve(problem, start, run, tell, choose, most)

    monkeypatch.setattr(auto, "solve_in_stages", spy)
    X, y = make_problem("lasso", 60, 8, seed=3)
    plan = Plan(loss="lasso", l1=[0.3, 0.2, 0.1], l2=[0.0] * 3, method="columns")
    fit_plan(Table(X, y[None]), plan, Settings(), 0)
    assert seen == [1.0] * 3
