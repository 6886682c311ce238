"""Features with a penalty factor of 0, where they are copies or have no finite coefficient."""

import numpy as np
import pytest
from pytest import approx

import degas_zmq as dz
from tests.families.oracle import Case, draw_targets
from tests.glm.fitting import fit
from tests.properties.barrier import best_model

METHODS = ["auto", "rows", "columns"]


def excess(case, w, b):
    null = case.null()
    return (case.objective(w, b) - case.objective(*best_model(case, null))) / null


@pytest.mark.filterwarnings("error")
def test_the_classes_of_a_free_feature_may_make_its_hessian_exactly_singular():
    for seed in range(12):
        random = np.random.default_rng(seed)
        X = random.normal(size=(200, 4))
        y = (X[:, :3] + random.gumbel(size=(200, 3))).argmax(axis=1)
        case = Case("multinomial", X, 1.0 * y, l2=1 / 200, factors=np.array([0.0, 1, 1, 1]))
        model = dz.LogisticRegression(multi_class="multinomial", penalty_factors=case.factors)
        model.fit(X, y)
        assert excess(case, model.coef_.T, model.intercept_) <= 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["lasso", "logistic", "poisson"])
def test_a_column_and_its_float32_copy_gain_what_their_difference_does(name, method):
    random = np.random.default_rng(1)
    X = random.normal(size=(200, 4))
    y = draw_targets(name, X, random)
    X[:, 1] = X[:, 0].astype(np.float32)
    factors = np.array([0.0, 0, 1, 1])
    model = Case(name, X, y, 0.02, factors=factors).fit(method=method)
    X[:, 1] = (X[:, 1] - X[:, 0]) * 1e8  # the same span, and well conditioned
    plain = Case(name, X, y, 0.02, factors=factors)
    assert model.gap <= 1e-6 and model.stages < 30
    assert model.objective == approx(plain.optimum(), abs=1e-6 * plain.null())


def sites(name):
    """Four sites and three numbers. The last site is small, and lacks a class or any count."""
    random = np.random.default_rng(0)
    site = random.choice(4, 300, p=[0.5, 0.3, 0.16, 0.04])
    X = random.normal(size=(300, 3))
    y = draw_targets(name, X, random)
    y[site == 3] = {"multinomial": y[site == 3] % 2, "logistic": -1, "poisson": 0}[name]
    return site, X, y


@pytest.mark.parametrize("name", ["multinomial", "logistic", "poisson"])
@pytest.mark.parametrize(
    "flags", [[], ["--cv", 3, "--path", 4], *(["--l1", 0.01, "--method", m] for m in METHODS[1:])]
)
def test_a_free_level_that_lacks_a_class_is_fitted_and_named(cli, table, name, flags):
    site, X, y = sites(name)
    data = table(X, site=np.array(list("pqrs"))[site], y=y)
    options = ["--problem", name, "--penalty-factors", "site=0", "--tol", 1e-6]
    model = cli.solve(data, *options, *flags)
    (warning,) = cli.result["warnings"]
    assert "'site=s'" in warning and "infinite" in warning
    factors = np.repeat([1.0, 0.0], [3, 4])
    case = Case(name, np.hstack([X, np.eye(4)[site]]), y, cli.result["l1"], factors=factors)
    assert excess(case, model["coef"].T, model["intercept"]) <= 1e-6


@pytest.mark.filterwarnings("ignore:.*is infinite")
@pytest.mark.parametrize("name", ["logistic", "poisson"])
def test_the_largest_penalty_is_the_limit_as_such_a_level_runs_off(name):
    site, X, y = sites(name)
    X = np.hstack([X, np.eye(4)[site]])
    options = {"relative": True, "factors": np.repeat([1.0, 0.0], [3, 4])}
    rest = site < 3
    without = fit(name, X[rest], y[rest], 1.0, **options).l1 * rest.mean()
    assert fit(name, X, y, 1.0, **options).l1 == approx(without, rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_a_free_level_whose_samples_are_all_outliers_of_huber(seed):
    random = np.random.default_rng(seed)
    X = np.column_stack([random.normal(size=(70, 2)), 0.3 * (np.arange(70) < 6)])
    y = draw_targets("huber", X, random)
    y[:6] = [50, 60, 70, -50, -60, -70]
    weights = np.append([0.1, 0.2, 0.7, 0.3, 0.3, 0.4], np.ones(64))  # they balance
    case = Case("huber", X, y, 0.05, weights=weights, factors=np.array([1, 1, 0]), intercept=False)
    model = case.fit()
    assert model.gap <= 1e-6 and excess(case, model.w, model.b) <= 1e-6
