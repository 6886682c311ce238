"""The paper's methods on regression, against scikit-learn and a general solver."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import sparse
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import scale

import degas_zmq as dz
from degas_zmq.data.shards.settlement import Settlement
from degas_zmq.data.values.arrays import as_matrix
from degas_zmq.engine.program import Run
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.calls import conclude
from degas_zmq.launch.local import local_pool
from degas_zmq.operators import checks
from degas_zmq.store.supply import supplied
from tests.data.helpers import converted
from tests.glm.plans import Table, fit_plan, plan_program

METHODS = ["bcd", "admm", "extended-admm"]
X_DIABETES, Y_DIABETES = map(scale, load_diabetes(return_X_y=True))


class Case(Plan, frozen=True, kw_only=True):
    """A plan, with what it is fitted to."""

    y: np.ndarray
    weights: np.ndarray | None = None

    def table(self, X):
        return Table(as_matrix(X), self.y[None], self.weights)


DIABETES = Case(loss="lasso", y=Y_DIABETES, l1=[0.02], l2=[0.0], blocks=5)


def fit(X, plan, method, workers=0, **options):
    """The models of the path, a row each, with the `Fits` and the run's record."""
    plan = replace(plan, method=method)
    fits, record = fit_plan(plan.table(X), plan, Settings(**options), workers)
    return np.array([model.dense(fits.width) for model in fits.models]), fits, record


def generated(loss, density=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(0.3, size=(300, 8)) * (rng.random((300, 8)) < density)
    y = X @ [1, -1, 0.5, -0.5, 0, 0, 0, 0.2] + 0.7 + rng.logistic(size=300)
    return X, y if loss == "lasso" else np.sign(y)


def objective(X, plan, model, index=0):
    u, y, w = X @ model[:-1] + model[-1], plan.y, model[:-1]
    losses = (u - y) ** 2 / 2 if plan.loss == "lasso" else np.logaddexp(0, -y * u)
    factors = np.ones(len(w)) if plan.factors is None else plan.factors
    penalty = factors @ (plan.l1[index] * abs(w) + plan.l2[index] * w**2 / 2)
    return np.average(losses, weights=plan.weights) + penalty


def least_objective(X, plan):
    """By SLSQP, with w split into its positive and negative parts."""
    d = X.shape[1]
    factors = np.ones(d) if plan.factors is None else plan.factors

    def value(v):
        model = np.append(v[:d] - v[d:-1], v[-1])
        smooth = objective(X, replace(plan, l1=[0.0]), model)
        return smooth + plan.l1[0] * factors @ (v[:d] + v[d:-1])

    bounds = [(0, None)] * d + [(0, 0 if plan.nonnegative else None)] * d
    bounds.append((None, None) if plan.intercept else (0, 0))
    return minimize(value, np.zeros(2 * d + 1), method="SLSQP", bounds=bounds, tol=1e-14).fun


@pytest.mark.usefixtures("one_core")
@pytest.mark.filterwarnings("ignore:a delay of")
@pytest.mark.parametrize("algorithm", ["degas", "arock", "sync"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", ["lasso", "logistic"])
def test_real_workers_reach_the_optimum_of_scikit_learn(loss, method, algorithm):
    if loss == "lasso":
        X, plan = X_DIABETES, DIABETES
        oracle = Lasso(alpha=0.02, tol=1e-14, max_iter=10**5).fit(X, Y_DIABETES)
    else:
        X, y = generated(loss)
        plan = replace(DIABETES, loss=loss, y=y, l2=[0.01])
        options = {"solver": "saga", "tol": 1e-12, "max_iter": 10**4, "random_state": 0}
        if LogisticRegression().penalty == "l2":  # before 1.8, l1_ratio alone did nothing
            options["penalty"] = "elasticnet"
        oracle = LogisticRegression(C=1 / (300 * 0.03), l1_ratio=2 / 3, **options).fit(X, y)
    best = np.append(oracle.coef_, oracle.intercept_)
    (model,), fits, record = fit(X, plan, method, 2, algorithm=algorithm, max_delay=3, tol=1e-10)
    assert (fits.method, fits.models[0].gap <= 1e-10) == (method, True)
    assert objective(X, plan, model) == pytest.approx(objective(X, plan, best), abs=1e-7)
    np.testing.assert_allclose(model, best, atol=1e-4)
    np.testing.assert_array_equal(model[:-1] != 0, best[:-1] != 0)
    assert len({worker.pid for worker in record.workers.values()}) == 2


VARIANTS = {
    "no intercept": {"intercept": False},
    "weights": {"weights": np.arange(300.0) % 4},
    "factors": {"factors": np.array([0, 1, 2, 0.5, 1, 9, 1, 0.0])},
    "signs": {"nonnegative": True},
    "ridge": {"l1": [0.0]},
    "no penalty": {"l1": [0.0], "l2": [0.0]},
    "one block": {"blocks": 1},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("loss", "form"), [("lasso", sparse.csr_array), ("logistic", np.asarray)])
def test_every_form_of_the_problem(loss, form, method, variant):
    X, y = generated(loss, density=0.5)
    X[:, 4] = 0
    plan = replace(DIABETES, **{"loss": loss, "y": y, "l2": [0.01]} | VARIANTS[variant])
    (model,), fits, _ = fit(form(X), plan, method, tol=1e-8)
    assert fits.models[0].gap <= 1e-8
    assert objective(X, plan, model) == pytest.approx(least_objective(X, plan), abs=1e-7)
    assert model[4] == 0
    assert not plan.nonnegative or (model[:-1] >= 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_more_blocks_than_samples_or_features(method):
    X, y = X_DIABETES[:6, :2], Y_DIABETES[:6]
    plan = replace(DIABETES, y=y, blocks=50)
    (model,), _, _ = fit(X, plan, method, tol=1e-8)
    assert objective(X, plan, model) == pytest.approx(least_objective(X, plan), abs=1e-7)


@pytest.mark.parametrize("shape", [(400, 30), (40, 90)])
@pytest.mark.parametrize("method", ["bcd", "extended-admm"])
def test_the_step_rests_on_a_close_upper_bound(method, shape, monkeypatch):
    rng, seen = np.random.default_rng(0), []
    X, weights = rng.normal(size=shape), rng.random(shape[0])
    plan = Case(loss="logistic", y=np.sign(X[:, 0]), l1=[0.01], l2=[0.1], intercept=False)
    monkeypatch.setattr(checks, "gradient_step", lambda _, L: seen.append(L) or 1 / L)
    fit(X, replace(plan, weights=weights, blocks=2), method, max_updates=1)
    summary, (buffers,) = converted(plan.table(X).catalog(0))
    (slab,) = Settlement(summary.settlement).slabs(0, buffers)
    rows = (X * np.sqrt(weights / weights.sum() / 4)[:, None])[slab.order]
    parts = np.split(rows, 1 if method == "bcd" else 2)
    exact = max(np.linalg.norm(part, 2) ** 2 for part in parts) + 0.1 / len(parts)
    assert exact <= min(seen) <= max(seen) <= 1.01 * exact


@pytest.mark.parametrize("method", METHODS)
def test_the_units_of_the_features_do_not_change_the_work(method):
    plain = fit(X_DIABETES, DIABETES, method)[2].updates
    tiny = fit(X_DIABETES / 1024, replace(DIABETES, l1=[0.02 / 1024]), method)[2].updates
    assert tiny == pytest.approx(plain, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_path_starts_each_model_from_the_last(method):
    plan = replace(DIABETES, l1=[0.02, 0.019999], l2=[0.0, 0.0])
    models, fits, record = fit(X_DIABETES, plan, method)
    assert fits.table("gap").max() <= 1e-6
    oracle = Lasso(alpha=0.019999, tol=1e-14, max_iter=10**5).fit(X_DIABETES, Y_DIABETES)
    np.testing.assert_allclose(models[1, :-1], oracle.coef_, atol=1e-4)
    assert record.updates < 1.5 * fit(X_DIABETES, DIABETES, method)[2].updates


def test_relaxed_bcd_keeps_the_sign_constraints_when_cut_short():
    plan = replace(DIABETES, nonnegative=True)
    for updates in range(10, 90, 10):
        (model,), _, _ = fit(X_DIABETES, plan, "bcd", relaxation=1.45, max_updates=updates)
        assert (model[:-1] >= 0).all()


def test_the_printed_method_does_not_claim_convergence():
    with pytest.warns(RuntimeWarning, match="beside the optimum"):
        (model,), fits, _ = fit(X_DIABETES, DIABETES, "extended-admm-printed", max_updates=4000)
    excess = objective(X_DIABETES, DIABETES, model) - least_objective(X_DIABETES, DIABETES)
    assert 1e-6 < excess / 0.5 <= fits.models[0].gap


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_of_one_update_gives_a_model_with_its_true_gap(method):
    (model,), fits, record = fit(X_DIABETES, DIABETES, method, max_updates=1)
    value = objective(X_DIABETES, DIABETES, model)
    assert (record.updates, fits.models[0].objective) == (1, pytest.approx(value))
    assert value <= 0.5 + 1e-12
    assert value - least_objective(X_DIABETES, DIABETES) <= 0.5 * fits.models[0].gap


@pytest.mark.parametrize("method", METHODS)
def test_a_relaxation_that_diverges_warns_and_ends_the_run(method):
    with (
        pytest.warns(RuntimeWarning, match="proven range"),
        pytest.raises(dz.RunError, match="diverge"),
    ):
        fit(X_DIABETES, DIABETES, method, relaxation=30.0)


def serve(method, restored=None, **options):
    settings, plan = Settings(**options), replace(DIABETES, method=method)
    catalog = plan.table(X_DIABETES).catalog(settings.seed)
    with (
        local_pool(settings, 0) as pool,
        supplied(catalog, pool, plan_program(catalog, plan, 1 << 30)) as work,
    ):
        master = pool.new_master(work, Run(settings, restored))
        pool.observe(master)
    conclude(master)
    return master


@pytest.mark.parametrize("method", METHODS)
def test_resuming_continues_from_the_live_iterate(method):
    whole = serve(method).record.updates
    state = serve(method, max_updates=3 * whole // 4).state()
    resumed = serve(method, state, max_updates=1).state()
    assert 0 < np.mean(resumed["iterate"] != state["iterate"]) < 0.25  # one block of five
    finished = serve(method, state)
    assert finished.status == "converged"
    assert Fits.from_state(finished.state()).models[0].gap <= 1e-6
    assert finished.record.updates < whole / 2


@pytest.mark.parametrize("method", METHODS)
def test_certificates_are_a_small_share_of_the_tasks(method):
    record = serve(method, tol=0.0, max_updates=1500, relaxation=0.1).record
    sweeps = sum(worker.tasks - worker.updates for worker in record.workers.values())
    assert 5 * sweeps < 0.25 * record.updates  # a lone worker's sweep is one task, of five blocks
