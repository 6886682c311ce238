"""The shortcuts along a path give the models, gaps and scores of the plain way."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.special import expit, xlogy
from sklearn.linear_model import enet_path

from degas_zmq.engine.settings import Settings
from degas_zmq.glm.paths import screening, shortcuts
from degas_zmq.glm.plan import GivenFold, Plan
from degas_zmq.glm.staged import model_rows, side_by_side
from tests.glm.fitting import as_matrix
from tests.glm.plans import Table, fit_plan

SHARES = np.geomspace(1, 0.1, 30)


def draw(seed, rows, width, loss="lasso", kind="dense"):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, width)) + random.normal(size=(rows, 1)) / 2
    if kind == "bytes":
        X = (X + 1).clip(0, 2).round().astype(np.uint8)
    if kind == "sparse":
        X *= random.random(X.shape) < 0.05
    u = X[:, :8] @ random.normal(size=8)
    u = (u - u.mean()) / u.std()
    targets = {
        "lasso": u + random.normal(size=rows) + 3,
        "logistic": np.where(2 * u + random.logistic(size=rows) > 0.5, 1.0, -1.0),
        "poisson": random.poisson(np.exp(u / 2)).astype(float),
        "multinomial": np.digitize(2 * u + random.normal(size=rows), [-1, 1]).astype(float),
    }
    return X, targets[loss]


def fit_path(X, y, loss="lasso", threads=1, tol=1e-6, is_sparse=False, **plan):
    plan = {"l1": SHARES.tolist(), "l2": [0.0] * len(SHARES), "relative": True} | plan
    table = Table(as_matrix(sparse.csr_matrix(X) if is_sparse else X), y[None])
    return fit_plan(table, Plan(loss=loss, **plan), Settings(tol=tol), 0, threads=threads)[0]


def spy(monkeypatch, owner, name):
    """The results of the generator `owner.name`, as they come."""
    results, original = [], getattr(owner, name)

    def watched(*arguments):
        results.append((yield from original(*arguments)))
        return results[-1]

    monkeypatch.setattr(owner, name, watched)
    return results


def true_gap(X, y, model, l1, loss):
    """The objective less a dual bound, written from the textbook, with no intercept."""
    w = model[:-1]
    u = X @ w
    theta = u - y if loss == "lasso" else -y * expit(-y * u)
    theta *= min(1, l1 / np.abs(theta @ X / len(y)).max())
    if loss == "lasso":
        return np.mean((u - y) ** 2 / 2 + theta**2 / 2 + theta * y) + l1 * np.abs(w).sum()
    p = -y * theta
    entropy = xlogy(p, p) + xlogy(1 - p, 1 - p)
    return np.mean(np.logaddexp(0, -y * u) + entropy) + l1 * np.abs(w).sum()


@pytest.mark.parametrize("ratio", [1.0, 0.5])
@pytest.mark.parametrize("kind", ["dense", "bytes", "sparse"])
def test_one_gram_matrix_gives_scikit_learns_path_and_scores(monkeypatch, kind, ratio):
    stretches = spy(monkeypatch, shortcuts, "along_gram")
    X, y = draw(0, 400, 30, kind=kind)
    test = (np.arange(400) % 4 == 0).astype(float)
    per_l1 = [1 / ratio - 1] * len(SHARES)
    folds = [GivenFold(train=1 - test, test=test)]
    fits = fit_path(X, y, is_sparse=kind == "sparse", l2_per_l1=per_l1, folds=folds)
    assert [len(stretch.models) for stretch in stretches] == [len(SHARES) - 1] * 2
    A, b = X[test == 0].astype(float), y[test == 0]
    centred = A - A.mean(axis=0), b - b.mean()
    _, W, _ = enet_path(*centred, l1_ratio=ratio, alphas=fits.l1 / ratio, tol=1e-14)
    errors = (X[test == 1] - A.mean(axis=0)) @ W + b.mean() - y[test == 1, None]
    ours = np.array([fits.coefficients(step, fold=1)[0, :-1] for step in range(len(SHARES))])
    assert ours == approx(W.T, abs=1e-7)
    assert 2 * fits.table("score")[1, 0] == approx((errors**2).mean(axis=0), rel=1e-7)


def test_a_gram_matrix_that_is_wrong_certifies_nothing(monkeypatch):
    from degas_zmq.glm.paths import gram

    def blurred(*arguments):
        hessian = yield from exact(*arguments)
        return hessian + 1e-3 * np.diag(hessian.diagonal())

    exact = gram.exact_hessian
    monkeypatch.setattr(gram, "exact_hessian", blurred)
    X, y = draw(1, 300, 20)
    fits = fit_path(X, y, intercept=False)
    for step, l1 in enumerate(fits.l1):
        gap = true_gap(X, y, fits.coefficients(step)[0], l1, "lasso")
        assert gap <= 1e-6 * np.mean(y**2) / 2


@pytest.mark.parametrize("margin", [0.2, -0.1], ids=["usual", "too narrow"])
@pytest.mark.parametrize("kind", ["dense", "bytes", "sparse"])
@pytest.mark.parametrize("loss", ["lasso", "logistic"])
def test_a_screened_models_gap_is_that_on_all_features(monkeypatch, loss, kind, margin):
    monkeypatch.setattr(screening, "MARGIN", margin)
    stretches = spy(monkeypatch, screening.Screening, "stretch")
    X, y = draw(2, 150, 1500, loss, kind)
    fits = fit_path(X, y, loss, threads=2, is_sparse=kind == "sparse", intercept=False)
    assert any(stretches)
    assert margin < 0 or sum(len(stretch.models) for stretch in stretches if stretch) >= 10
    null = np.mean(y**2) / 2 if loss == "lasso" else np.log(2)
    for step, l1 in enumerate(fits.l1):
        gap = true_gap(X, y, fits.coefficients(step)[0], l1, loss) / null
        assert gap <= fits.models[step].gap + 1e-12 <= 1e-6 + 1e-12


VARIANTS = {
    "poisson": {"loss": "poisson"},
    "multinomial": {"loss": "multinomial", "loss_options": {"classes": 3}},
    "groups": {"loss": "logistic", "groups": np.arange(900) // 3},
    "bounds": {"loss": "lasso", "lower": np.full(900, -0.05), "upper": np.full(900, 0.2)},
    "anchor": {"loss": "lasso", "lower": np.where(np.arange(900) == 20, 0.1, -np.inf)},
    "elastic": {"loss": "logistic", "l2_per_l1": [1.0] * len(SHARES), "standardize": True},
    "factors": {"loss": "lasso", "factors": np.append([0.0, np.inf], np.linspace(1, 2, 898))},
    "columns": {"loss": "logistic", "method": "columns"},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_screening_changes_no_objective(monkeypatch, variant):
    plan = VARIANTS[variant] | {"l1": SHARES[:14].tolist(), "l2": [0.0] * 14}
    if "l2_per_l1" in plan:
        plan["l2_per_l1"] = plan["l2_per_l1"][:14]
    X, y = draw(3, 120, 900, plan["loss"])
    stretches = spy(monkeypatch, screening.Screening, "stretch")
    screened = fit_path(X, y, **plan)
    assert any(stretches) == (variant != "factors")  # a free feature needs another dual point
    monkeypatch.setattr(screening, "LEAST_MODELS", 10**6)
    plain = fit_path(X, y, **plan)
    assert screened.table("gap").max() <= 1e-6
    assert screened.table("objective") == approx(plain.table("objective"), abs=2e-6)


def test_a_second_worker_solves_the_next_penalty(monkeypatch):
    monkeypatch.setattr("degas_zmq.glm.staged.auto.CHEAP_FLOPS", 0)
    solves = spy(monkeypatch, side_by_side.SideBySide, "_on_penalties")
    X, y = draw(4, 200, 2000, kind="bytes")
    fits = fit_path(X, y, threads=2, intercept=False)
    assert len(solves) >= 4
    for step, l1 in enumerate(fits.l1):
        gap = true_gap(X, y, fits.coefficients(step)[0], l1, "lasso")
        assert gap <= 1e-6 * np.mean(y**2) / 2


def test_a_second_worker_takes_another_sample_and_the_fit_repeats_exactly(monkeypatch):
    monkeypatch.setattr("degas_zmq.glm.staged.auto.CHEAP_FLOPS", 0)
    monkeypatch.setattr(model_rows, "AMPLE_ENTRIES", 1)
    monkeypatch.setattr("degas_zmq.glm.staged.auto.SHORT_ROW", 0)
    solves = spy(monkeypatch, side_by_side.SideBySide, "_on_samples")
    X, y = draw(5, 20_000, 40, "logistic", "sparse")
    options = {"is_sparse": True, "intercept": False, "l1": [0.02], "l2": [0.0]}
    first, second = (fit_path(X, y, "logistic", threads=3, **options) for _ in range(2))
    assert solves
    assert np.array_equal(first.coefficients(0), second.coefficients(0))
    assert true_gap(X, y, first.coefficients(0)[0], first.l1[0], "logistic") <= 1e-6 * np.log(2)
