"""For every loss and penalty, the gap is a bound everywhere, and every method closes it."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from tests.families.oracle import LOSSES, Case, draw_targets
from tests.glm.plans import Table, fit_plan

PENALTIES = [
    "l1",
    "elastic",
    "ridge",
    "none",
    "free",
    "groups",
    "groups+l2",
    "bounds",
    "only bounds",
]
WIDTH = 7


def draw_case(name, penalty, seed=0):
    random = np.random.default_rng([LOSSES.index(name), PENALTIES.index(penalty), seed])
    n = random.integers(80, 160)
    X = (random.normal(size=(n, WIDTH)) + random.normal(size=WIDTH)) * random.uniform(0.5, 2, WIDTH)
    X[:, 3:] *= random.random((n, WIDTH - 3)) < 0.5
    options = {"intercept": random.random() < 0.75, "standardize": random.random() < 0.3}
    if random.random() < 0.7:
        options["weights"] = random.integers(0, 4, n).astype(float)
    if name != "multinomial" and random.random() < 0.7:
        options["offsets"] = random.normal(size=n) / 2 + random.normal() / 2
    if penalty not in ("none", "only bounds"):
        options["l1"] = 0.03 * (penalty != "ridge")
        options["l2"] = 0.05 * (penalty in ("elastic", "ridge", "groups+l2"))
        options["factors"] = random.uniform(0.3, 2, 4)[[0, 1, 1, 2, 2, 2, 3]]
    if penalty == "free" or ("groups" in penalty and random.random() < 0.3):
        options["factors"][0] = 0
    if "groups" in penalty:
        options["groups"] = np.array([0, 1, 1, 2, 2, 2, 3])
        if name != "multinomial":
            options["upper"] = np.append(np.full(WIDTH - 1, np.inf), -0.05)
    if "bounds" in penalty:
        pairs = [(0, np.inf), (-0.1, 0.1), (0.05, 0.3), (-np.inf, -0.1), (0.1, 0.1), (-1e9, 0)]
        options["lower"], options["upper"] = random.permutation([*pairs, (-np.inf, np.inf)]).T
        options["l2"] = random.choice([0, 0.05]) * (penalty == "bounds")
    return Case(name, X, draw_targets(name, X, random, options.get("offsets", 0.0)), **options)


def check(case, seed=0):
    optimum, null = case.optimum(), case.null()

    def excess(model):
        assert model.objective == approx(case.objective(model.w, model.b), rel=1e-10)
        assert (case.low <= model.w.T).all() and (case.high >= model.w.T).all()
        return (model.objective - optimum) / null

    for method, blocks in ("rows", 3), ("columns", 3), ("auto", None):
        data = sparse.csr_array(case.X) if method == "columns" else case.X
        best = case.fit(data, method=method, blocks=blocks)
        assert -1e-8 <= excess(best) <= best.gap + 1e-12 <= 1e-6 + 1e-12, method
        assert best.record.updates or method == "auto" or not best.stages
    random = np.random.default_rng(seed)
    rows = np.column_stack([np.atleast_2d(best.w.T), np.atleast_1d(best.b)])
    for distance in 1.0, 1e-2, 1e-4:
        for mask in True, rows != 0:
            start = rows + distance * random.normal(size=rows.shape) * mask
            model = case.fit(start=start, max_stages=0)
            # Without a penalty, the criterion is a gap only once the gradient is small.
            if model.criterion == "gap":
                assert excess(model) <= model.gap + 1e-12
            else:
                assert excess(model) <= 1e-6 or model.gap > 1e-6


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", LOSSES)
def test_the_gap_is_a_bound_everywhere_and_every_method_closes_it(name, penalty):
    check(draw_case(name, penalty))


@pytest.mark.parametrize("name", LOSSES)
def test_the_null_objective_is_kept_with_the_models(name):
    case = draw_case(name, "l1")
    plan = Plan(loss=name, loss_options={"classes": 3}, l1=[0.1], l2=[0], intercept=case.intercept)
    fits, _ = fit_plan(Table(case.X, case.y[None], case.weights, case.offsets), plan, Settings(), 0)
    assert fits.nulls == approx([case.null()])
