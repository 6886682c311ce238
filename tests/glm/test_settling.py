"""When a `rows` stage ends."""

import pytest

from tests.glm.fitting import fit
from tests.support import duality_gap, make_problem

BLOCKS = 4


def rows(problem, X, y, l1, l2=0.0, **settings):
    return fit(problem, X, y, l1, l2, settings=settings, method="rows", blocks=BLOCKS)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("l2", [0.0, 0.01])
def test_a_stage_that_holds_every_feature_runs_to_the_tolerance(seed, l2):
    X, y = make_problem("lasso", samples=4000, seed=seed)
    loose, tight = (rows("lasso", X, y, 1e-3, l2, tol=tol) for tol in (1e-2, 1e-7))
    assert tight.stages == 1
    assert loose.record.updates < tight.record.updates
    assert duality_gap("lasso", X, y, tight.w, tight.b, 1e-3, l2) <= 1e-7


def test_a_stage_that_leaves_violators_out_is_short_whatever_the_tolerance():
    X, y = make_problem("lasso", samples=4000, features=600)
    first = [rows("lasso", X, y, 0.05, tol=tol).record.trace[1] for tol in (1e-2, 1e-9)]
    assert first[0].updates == first[1].updates < 3 * BLOCKS


@pytest.mark.parametrize(
    "settings", [{"relaxation": 0.02}, {"algorithm": "arock", "max_delay": 50}]
)
def test_short_steps_are_not_taken_for_convergence(settings):
    X, y = make_problem("lasso", samples=4000, features=600)
    first = rows("lasso", X, y, 0.05, max_updates=20, **settings).record.trace[1]
    assert first.updates == 3 * BLOCKS


def test_a_stage_that_stalls_gives_way_to_a_new_hessian():
    X, y = make_problem("logistic", samples=4000)
    model = rows("logistic", X, y, 1e-5, tol=1e-9)
    assert model.record.trace[1].updates < 12 * BLOCKS
    assert duality_gap("logistic", X, y, model.w, model.b, 1e-5) <= 1e-9
