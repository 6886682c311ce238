"""The other ways to the optimum: the paper's methods, mixing rules, workers, and spread data."""

import numpy as np
import pytest
from pytest import approx

from degas_zmq.errors import InputError
from degas_zmq.glm.plan import Plan
from tests.families.oracle import Case, draw_targets
from tests.families.test_certificate import draw_case
from tests.glm.cluster import fit_on_nodes, named, write_parts

CASES = [("huber", "bounds"), ("multinomial", "l1"), ("logistic", "groups")]


def check(case, objective, tol=1e-6):
    assert objective == approx(case.optimum(), abs=tol * case.null())


@pytest.mark.parametrize("method", ["bcd", "admm", "extended-admm"])
@pytest.mark.parametrize(("name", "penalty"), CASES)
def test_the_papers_methods_fit_what_has_a_lipschitz_gradient(name, penalty, method):
    case = draw_case(name, penalty)
    model = case.fit(method=method, blocks=3, settings={"tol": 1e-3})
    assert model.gap <= 1e-3
    check(case, case.objective(model.w, model.b), 1e-3)


@pytest.mark.filterwarnings("ignore:a delay of")
@pytest.mark.parametrize("method", ["rows", "columns"])
@pytest.mark.parametrize(("name", "penalty"), [("poisson", "bounds"), ("multinomial", "groups")])
def test_workers_that_mix_old_values_in_keep_zeros_and_bounds_exact(name, penalty, method):
    case = draw_case(name, penalty)
    settings = {"algorithm": "arock", "max_delay": 1}
    model, plain = case.fit(method=method, blocks=3, workers=2, settings=settings), case.fit()
    check(case, model.objective)
    for end in 0, case.low, case.high:
        assert ((end == model.w.T) == (end == plain.w.T)).all()


@pytest.mark.parametrize("method", ["rows", "columns"])
@pytest.mark.parametrize("name", ["tweedie", "huber", "multinomial"])
def test_nodes_that_each_hold_some_sorted_rows_find_the_optimum(tmp_path, name, method):
    random = np.random.default_rng(0)
    X = random.normal(size=(900, 6))
    offsets = None if name == "multinomial" else np.sort(random.normal(size=900))
    y = np.sort(draw_targets(name, X, random))
    X[:, 0] += np.linspace(0, 2, 900)
    case = Case(name, X, y, 0.01, offsets=offsets, groups=np.array([0, 0, 1, 1, 2, 3]))
    shifts = {} if offsets is None else {"offset": offsets}
    folder = write_parts(tmp_path / "parts", named(X, y=y, **shifts), 12)
    plan = Plan(
        loss=name, loss_options={"classes": 3}, l1=[0.01], l2=[0], groups=case.groups, method=method
    )
    fits, _ = fit_on_nodes(folder, plan, 3, reading={name: name for name in shifts})
    assert fits.models[0].gap <= 1e-6
    check(case, fits.models[0].objective)


def test_separable_classes_have_an_optimum_only_within_bounds():
    X = np.linspace(-3, 3, 30)[:, None]
    y = np.digitize(X[:, 0], [-1, 1]).astype(float)
    with pytest.raises(InputError, match="separable"):
        Case("multinomial", X, y).fit()
    case = Case("multinomial", X, y, lower=np.array([-9.0]), upper=np.array([9.0]))
    check(case, case.fit().objective)


def test_a_left_out_level_with_only_zeros_has_no_optimum_either():
    levels = np.arange(90) % 3
    y = np.random.default_rng(0).poisson(2.0 * (levels > 0))
    with pytest.raises(InputError, match="no optimum"):
        Case("poisson", np.eye(3)[levels, 1:], y).fit()
