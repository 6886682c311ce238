"""A limit stops a plan where it is, and stores nothing that was not fitted."""

import numpy as np
import pytest
from scipy import sparse

from degas_zmq import InputError, RunError
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from tests.glm.fitting import fit
from tests.glm.plans import Table, fit_plan
from tests.support import make_problem


def test_a_path_stops_at_the_penalty_in_hand():
    X, y = make_problem("lasso")
    l1 = np.geomspace(1, 1e-3, 50)
    plan = Plan(loss="lasso", l1=l1, l2=0 * l1, relative=True, method="rows")
    fits, _ = fit_plan(Table(X, y[None]), plan, Settings(max_updates=200), 0)
    assert 1 < len(fits.models) < 50
    assert all(model.gap <= 1e-6 for model in fits.models[:-1])


def test_an_update_limit_does_not_keep_stages_without_updates_going():
    X, y = make_problem("logistic")
    with pytest.warns(RuntimeWarning, match="without progress"):
        model = fit("logistic", 1e3 * X, y, 1e-6, settings={"tol": 1e-30, "max_updates": 100})
    assert model.record.updates == 0


def test_a_penalty_is_not_derived_from_a_half_done_fit():
    X, y = make_problem("logistic")
    factors = np.append(0.0, np.ones(29))
    with pytest.raises(RunError, match="limit"):
        fit("logistic", X, y, 0.1, relative=True, factors=factors, settings={"max_updates": 0})


def test_rows_refuses_a_hessian_that_cannot_be_sent():
    X = sparse.eye_array(17_000, format="csr")
    with pytest.raises(InputError, match="--method columns"):
        fit("lasso", X, np.arange(17_000), 0.0, 0.1, method="rows")
