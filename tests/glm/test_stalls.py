"""A method that stops making progress hands over to one that can go on, or the run says why not."""

import numpy as np
import pytest
from pytest import approx

from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged import columns, hessian, model_rows, pace
from tests.families.oracle import Case, draw_targets
from tests.glm.cluster import fit_on_nodes, named, write_parts
from tests.glm.plans import Table, fit_plan
from tests.properties.barrier import best_model


def optimum(case):
    return approx(case.objective(*best_model(case, case.null())), abs=1e-6 * case.null())


def remote_columns():
    """Without an intercept, columns far from 0 are all but parallel."""
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 12))
    y = draw_targets("logistic", X, random)
    return Case("logistic", X + 300, y, 0.005, intercept=False)


@pytest.mark.filterwarnings("error")
def test_blocks_that_crawl_hand_over_to_newton_steps():
    case = remote_columns()
    model = case.fit(method="columns", blocks=3)
    assert (model.method, model.objective) == ("newton", optimum(case))
    assert model.gap <= 1e-6 and model.stages < 30


def test_a_run_that_counts_updates_keeps_its_method_while_it_gains():
    model = remote_columns().fit(method="columns", blocks=3, settings={"max_updates": 330})
    assert model.method == "columns" and model.record.updates == 330


@pytest.mark.filterwarnings("error")
def test_a_method_that_gains_nothing_hands_over_under_any_rule(monkeypatch):
    def stay(self, problem, at, chosen):
        yield from ()
        return at.w[chosen]

    monkeypatch.setattr(columns.Columns, "propose", stay)
    case = remote_columns()
    model = case.fit(method="columns", settings={"relaxation": 0.5, "max_updates": 10**6})
    assert model.gap <= 1e-6 and model.objective == optimum(case)


@pytest.mark.parametrize("settings", [{}, {"max_seconds": 1e6}])
def test_a_crawl_that_nothing_can_take_over_ends_with_its_cause(monkeypatch, settings):
    propose = columns.Columns.propose

    def creep(self, problem, at, chosen):
        self.effort = 0
        proposal = yield from propose(self, problem, at, chosen)
        return at.w[chosen] + 1e-7 * (proposal - at.w[chosen])

    monkeypatch.setattr(columns.Columns, "propose", creep)
    monkeypatch.setattr(hessian, "MOST_FACTORED", 0)
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 4))
    case = Case("lasso", X, draw_targets("lasso", X, random), 0.01)
    with pytest.warns(RuntimeWarning, match="without progress.*too many for a Newton step"):
        model = case.fit(method="columns", settings=settings)
    assert model.stages == pace.CRAWL_BEFORE_END
    assert model.objective == approx(case.objective(model.w, model.b))
    assert model.objective < case.null()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_tiny_bounded_columns_without_a_penalty(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(140, 7)) * (random.random((140, 7)) < 0.2)
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    y = draw_targets("logistic", X, random)
    box = {"lower": random.choice([-np.inf, -6e5, 0], 7), "upper": random.choice([np.inf, 1e5], 7)}
    case = Case("logistic", 1e-6 * X, y, intercept=False, **box)
    model = case.fit(method="columns")
    assert model.gap <= 1e-6 and model.objective == optimum(case)


@pytest.mark.filterwarnings("error")
def test_a_group_enters_beside_an_active_column_that_it_nearly_copies():
    random = np.random.default_rng(0)
    X = 200 + 0.01 * random.normal(size=(90, 3))
    X[:, 2] *= 1.5
    y = 3e4 + random.normal(size=90)
    options = {"groups": np.array([0, 0, 1]), "factors": np.array([0.6, 0.6, 1])}
    case = Case("lasso", X, y, 5e6, intercept=False, **options)
    start = np.array([[0, 0, (300 * 3e4 - 5e6) / 300**2, 0]])  # the optimum without the group
    model = case.fit(start=start)
    assert model.gap <= 1e-6 and model.objective == optimum(case)


@pytest.mark.parametrize("may_hand_over", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_groups_on_a_sample_that_misses_the_heavy_rows(tmp_path, monkeypatch, seed, may_hand_over):
    monkeypatch.setattr(model_rows, "AMPLE_ENTRIES", 1)
    monkeypatch.setattr(model_rows, "AMPLE_PER_FEATURE", 50)
    room = 200_000  # for a third of the rows
    if not may_hand_over:
        monkeypatch.setattr(hessian, "MOST_FACTORED", 0)
        room = 1 << 30
    random = np.random.default_rng(seed)
    X = random.normal(size=(3000, 6))
    y = draw_targets("lasso", X, random)
    weights = np.where(np.arange(3000) % 800 == 3, 1e5, 1.0)
    case = Case("lasso", X, y, 0.002, weights=weights, groups=np.arange(6) // 2)
    folder = write_parts(tmp_path / "parts", named(X, y=y, w=weights), 4)
    options = {"groups": case.groups, "method": "columns", "max_stages": 20}
    plan = Plan(loss="lasso", l1=[0.002], l2=[0.0], **options)
    (model,) = fit_on_nodes(folder, plan, 1, room=room, reading={"weights": "w"})[0].models
    assert model.gap <= 1e-6 and model.objective == optimum(case)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "rows", "columns"])
@pytest.mark.parametrize("factor", [0.0, 1.0])
def test_a_gamma_target_whose_curvature_underflows(method, factor):
    X = np.random.default_rng(0).normal(size=(4, 2))
    y = np.array([1e-300, 2e9, 3e9, 5e9])
    case = Case("gamma", X, y, 0.3, factors=np.array([factor, 1.0]))
    model = case.fit(method=method)
    assert model.gap <= 1e-6 and model.objective == optimum(case)


@pytest.mark.parametrize("method", ["auto", "rows", "columns"])
@pytest.mark.parametrize("seed", [3, 15])
def test_a_path_ends_where_the_exposure_explains_the_targets_exactly(method, seed, recwarn):
    random = np.random.default_rng(seed)
    exposure = 1.0 * random.integers(1, 9, 200)
    table = Table(random.normal(size=(200, 2)), 3 * exposure[None], offsets=np.log(exposure))
    options = {"relative": True, "method": method, "max_stages": 200}
    plan = Plan(loss="gamma", l1=np.geomspace(1, 1e-3, 3), l2=[0.0] * 3, **options)
    fits, _ = fit_plan(table, plan, Settings(tol=1e-10), 0)
    assert fits.table("stages").max() < 50
    assert fits.coefficients(2)[0] == approx([0, 0, np.log(3)], abs=1e-12)
    assert all("fits the targets exactly" in str(warning.message) for warning in recwarn)
