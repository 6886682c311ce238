"""Inputs on which a plain Newton method overflows or crawls. They converge with no warning."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from sklearn.datasets import load_digits

from tests.families.oracle import Case, draw_targets

pytestmark = pytest.mark.filterwarnings("error")
METHODS = ["auto", "rows", "columns"]


def one_hot(codes):
    return np.eye(codes.max() + 1)[codes]


def wide_amounts(name, random):
    codes = random.integers(0, 30, 1500)
    y = np.geomspace(1, 1e9, 30)[codes] * random.gamma(3.0, 1 / 3, 1500)
    X = np.column_stack([one_hot(codes), random.normal(size=(1500, 3))])
    return Case(name, X, y, l1={"poisson": 1e3, "tweedie": 1.0}.get(name, 1e-3))


def rare_counts(name, random):
    X = np.column_stack([one_hot(random.integers(0, 40, 4000)), random.normal(size=(4000, 4))])
    y = random.poisson(0.005 * np.exp(X[:, -1] + 2 * X[:, 0]))
    assert np.mean(y == 0) > 0.985
    return Case(name, X, 1.0 * y, l1=1e-5)


def tiny_exposures(name, random):
    X = np.column_stack([one_hot(random.integers(0, 20, 1000)), random.normal(size=(1000, 4))])
    offsets = np.log(np.where(X[:, 0] + X[:, 1] > 0, 1e-6, random.uniform(0.1, 1, 1000)))
    y = draw_targets(name, X, random, offsets) + X[:, 0]  # claims in spite of no exposure
    return Case(name, X, y, l1=1e-3, offsets=offsets)


def small_class(name, random):
    X = random.normal(size=(600, 8))
    return Case(name, X, np.append([3.0, 3.0], draw_targets(name, X, random)[2:]), l1=1e-3)


def many_classes(name, random):
    y = np.arange(600) % 100
    X = random.normal(size=(600, 4)) + random.normal(size=(100, 4))[y]
    return Case(name, X, 1.0 * y, l1=2e-3)


def collinear_levels(name, random):
    """500 levels that sum to the intercept, and to the 10 regions in which they lie."""
    codes = np.append(np.arange(500), random.zipf(1.3, 1500) % 500)
    X = np.column_stack([one_hot(codes), one_hot(codes % 10), random.normal(size=2000)])
    y = draw_targets(name, 10 * X[:, :-1], random)
    return Case(name, X, y, l1=2e-4, groups=np.repeat([0, 1, 2], [500, 10, 1]))


CASES = [
    *((wide_amounts, name) for name in ("poisson", "gamma", "tweedie", "huber")),
    *((rare_counts, name) for name in ("poisson", "tweedie")),
    *((tiny_exposures, name) for name in ("poisson", "gamma", "tweedie")),
    (small_class, "multinomial"),
    (many_classes, "multinomial"),
    *((collinear_levels, name) for name in ("lasso", "poisson")),
]


@pytest.mark.parametrize(("make", "name"), CASES)
def test_hard_inputs_converge(make, name):
    case = make(name, np.random.default_rng(0))
    models = [case.fit(sparse.csr_array(case.X), method=method) for method in METHODS]
    for model in models:
        assert model.gap <= 1e-6
        assert case.objective(model.w, model.b) == approx(model.objective, rel=1e-8)
        assert model.objective == approx(models[0].objective, abs=1e-6 * case.null())


def test_the_multinomial_optimum_on_digits_is_the_known_one():
    X, y = load_digits(return_X_y=True)
    model = Case("multinomial", X / 16, 1.0 * y, l1=2e-3).fit()
    assert model.objective == approx(0.51059431, abs=2e-8)
    assert model.b.sum() == approx(0, abs=1e-12)


@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie"])
def test_targets_that_the_exposure_explains_exactly_need_no_feature(name):
    random = np.random.default_rng(0)
    exposure = random.uniform(0.1, 5, 50)
    case = Case(name, random.normal(size=(50, 3)), 3 * exposure, 0.01, offsets=np.log(exposure))
    model = case.fit()
    assert model.gap <= 1e-6 and not model.w.any() and model.b == approx(np.log(3))
