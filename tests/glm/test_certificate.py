"""The gap bounds the distance to the optimum at any point, and every method closes it."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from tests.glm.fitting import fit
from tests.support import duality_gap, lbfgs_optimum, make_problem, null_objective, objective


def draw_case(seed):
    random = np.random.default_rng(seed)
    problem = ("lasso", "logistic")[seed % 2]
    n, d = random.integers(40, 200), random.integers(2, 25)
    X, y = make_problem(problem, n, d, seed)
    X = (X + random.normal(size=d)) * (random.random((n, d)) < random.choice([0.1, 1.0]))
    options = {"intercept": random.random() < 0.7, "nonnegative": random.random() < 0.3}
    if random.random() < 0.5:
        options["weights"] = random.integers(0, 4, n).astype(float)
    if random.random() < 0.5:
        options["factors"] = random.uniform(0.2, 3, d)
        if X[:, 0].all():  # a sparse column without a penalty would separate the classes
            options["factors"][0] = 0
    l1, l2 = [(0.02, 0.0), (0.02, 0.05), (0.0, 0.05)][random.integers(3)]
    return problem, X, y, l1, l2, options


@pytest.mark.parametrize("seed", range(60))
def test_the_gap_is_a_bound_everywhere_and_every_method_closes_it(seed):
    problem, X, y, l1, l2, options = draw_case(seed)
    optimum = lbfgs_optimum(problem, X, y, l1, l2, **options)
    weights, factors = options.get("weights"), options.get("factors", 1.0)
    null = null_objective(problem, y, options["intercept"], weights)
    data = sparse.csr_array(X) if seed % 3 == 0 else X

    def excess(model):
        value = objective(problem, X, y, model.w, model.b, l1 * factors, l2 * factors, weights)
        assert model.objective == approx(value, rel=1e-12)
        return (value - optimum) / null

    for method, blocks in ("auto", None), ("rows", 3), ("columns", 3):
        best = fit(problem, data, y, l1, l2, method=method, blocks=blocks, **options)
        assert -1e-9 <= excess(best) <= best.gap + 1e-12 <= 1e-6 + 1e-12
        assert not options["nonnegative"] or best.w.min() >= 0
    random = np.random.default_rng(seed)
    for distance in 1.0, 1e-2, 1e-4:
        start = np.append(best.w, best.b) + distance * random.normal(size=len(best.w) + 1)
        model = fit(problem, data, y, l1, l2, start=start[None], max_stages=0, **options)
        assert excess(model) <= model.gap + 1e-12


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
@pytest.mark.parametrize("l2", [0.0, 0.1])
@pytest.mark.parametrize("shift", [-0.3, 0.3])
def test_a_wrong_intercept_is_not_certified(problem, l2, shift):
    X, y = make_problem(problem)
    best = fit(problem, X + 3, y, 0.02, l2)
    start = np.append(best.w, best.b + shift)[None]
    model = fit(problem, X + 3, y, 0.02, l2, start=start, max_stages=0)
    assert model.gap > 1e-3
    assert model.gap == approx(duality_gap(problem, X + 3, y, model.w, model.b, 0.02, l2))
