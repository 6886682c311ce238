"""Every method and option reaches the optimum when no node has all the rows, or room for them."""

import numpy as np
import pytest
from pytest import approx

from degas_zmq import InputError
from degas_zmq.glm.matrix import samples, shards
from degas_zmq.glm.plan import ClassWeights, HashedFold, Plan
from degas_zmq.glm.staged import hessian, model_rows, rows_stage
from tests.glm.cluster import fit_on_nodes, named, write_parts
from tests.support import duality_gap, lbfgs_optimum, make_problem, null_objective, objective


@pytest.fixture
def short_chunks(monkeypatch):
    """Small data then takes the ways of large data."""
    monkeypatch.setattr(shards, "DENSE_CHUNK_ROWS", 150)
    monkeypatch.setattr(shards, "SPARSE_CHUNK_ROWS", 150)
    monkeypatch.setattr(samples, "KEPT_ROWS", 0)
    monkeypatch.setattr(rows_stage, "PROBE_ROWS", 50)
    monkeypatch.setattr(hessian, "POOL_ROWS", 50)
    monkeypatch.setattr(hessian, "FREE_FLOPS", 1)


def check(fits, problem, X, y, l1, l2, **options):
    (model,) = fits.coefficients(0)
    weights, factors = options.get("weights"), options.get("factors", 1.0)
    value = objective(problem, X, y, model[:-1], model[-1], l1 * factors, l2 * factors, weights)
    null = null_objective(problem, y, options.get("intercept", True), weights)
    excess = (value - lbfgs_optimum(problem, X, y, l1, l2, **options)) / null
    assert fits.models[0].objective == approx(value, rel=1e-11)
    assert -1e-8 <= excess <= fits.models[0].gap + 1e-12 <= 1e-6 + 1e-12


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("method", ["rows", "columns"])
@pytest.mark.parametrize("seed", range(12))
def test_sorted_parts_give_the_optimum(tmp_path, method, seed):
    random = np.random.default_rng(seed)
    problem = ("lasso", "logistic")[seed % 2]
    X, y = make_problem(problem, 5000, 8, seed)
    X, y = X[np.argsort(y)] + random.normal(size=8), np.sort(y)
    weights = random.integers(0, 4, len(y)).astype(float)
    options = {"intercept": seed % 5 > 0, "nonnegative": seed % 4 == 3}
    if seed % 3 == 0:
        options["factors"] = np.append(0.0, random.uniform(0.2, 3, 7))
    l1, l2 = [(0.01, 0.0), (0.01, 0.05), (0.0, 0.05)][random.integers(3)]
    folder = write_parts(tmp_path / "parts", named(X, y=y, w=weights), 12)
    plan = Plan(loss=problem, l1=[l1], l2=[l2], method=method, **options)
    room = 300_000 if seed > 3 else 1 << 30  # the first leaves `columns` a sample of the rows
    fits, _ = fit_on_nodes(folder, plan, (3, 3, 1)[seed % 3], room=room, reading={"weights": "w"})
    check(fits, problem, X, y, l1, l2, weights=weights, **options)


@pytest.mark.parametrize(
    ("method", "nodes", "room"),
    [
        ("rows", 3, 1 << 30),
        ("columns", 3, 1 << 30),
        ("columns", 3, 1_000_000),
        ("columns", 1, 1_000_000),
        ("auto", 3, 1_000_000),
    ],
)
def test_levels_that_few_parts_have_give_the_optimum(tmp_path, method, nodes, room):
    random = np.random.default_rng(0)
    early = np.sort(random.integers(0, 30, 8000))
    rare = np.minimum(random.zipf(1.5, 8000), 60)
    levels = [np.unique(c) for c in (early, rare)]
    X = np.hstack([c[:, None] == own for c, own in zip((early, rare), levels, strict=True)]) * 1.0
    y = np.sign(X @ random.normal(size=X.shape[1]) + random.logistic(size=8000))
    columns = {
        "early": [f"{n:02}" + "e" for n in early],
        "rare": [f"{n:02}r" for n in rare],
        "y": y,
    }
    plan = Plan(loss="logistic", l1=[2e-4], l2=[0.0], method=method)
    fits, _ = fit_on_nodes(write_parts(tmp_path / "parts", columns, 16), plan, nodes, room=room)
    check(fits, "logistic", X, y, 2e-4, 0.0)


def test_a_metric_of_their_own_spares_unlike_units_most_of_their_extra_epochs(tmp_path):
    X, y = make_problem("logistic", 12_000, 20)
    groups = np.sort(np.arange(len(y)) % 12)
    X = X * np.random.default_rng(0).choice([0.1, 1.0, 3.0], (12, 20))[groups]
    plan, updates = Plan(loss="logistic", l1=[1e-3], l2=[0.0], method="rows"), []
    for name, order in ("sorted", slice(None)), ("mixed", np.argsort(np.arange(len(y)) % 1000)):
        folder = write_parts(tmp_path / name, named(X[order], y=y[order]), 12)
        fits, master = fit_on_nodes(folder, plan, 3)
        check(fits, "logistic", X, y, 1e-3, 0.0)
        updates.append(master.record.updates)
    assert updates[0] <= 1.5 * updates[1]


def test_folds_and_class_weights_are_those_of_the_rows_positions(tmp_path):
    X, y = make_problem("logistic", 900, 5)
    folds = [HashedFold(number=number, count=3, seed=4) for number in range(3)]
    by_class = ClassWeights(np.array([1.0]), np.array([2.5]))
    plan = Plan(loss="logistic", l1=[0.01], l2=[0.0], folds=folds, class_weights=by_class)
    fits, _ = fit_on_nodes(write_parts(tmp_path / "parts", named(X, y=y), 9), plan, 3)
    numbers, weights = folds[0].numbers(np.arange(900)), np.where(y > 0, 2.5, 1.0)
    assert np.bincount(numbers).tolist() == [300] * 3
    for number, found in enumerate(fits.models[1:]):
        w, test = found.dense(6), numbers == number
        best = lbfgs_optimum("logistic", X, y, 0.01, 0.0, weights=weights * ~test)
        assert found.objective == approx(best, abs=1e-6)
        assert found.score == approx(
            objective("logistic", X, y, w[:-1], w[-1], 0, 0, weights * test)
        )


@pytest.mark.parametrize("method", ["bcd", "admm", "extended-admm"])
def test_the_papers_methods_load_all_rows_or_say_that_they_do_not_fit(tmp_path, method):
    X, y = make_problem("lasso", 600, 6)
    folder = write_parts(tmp_path / "parts", named(X, y=y), 8)
    plan = Plan(loss="lasso", l1=[0.02], l2=[0.0], method=method, blocks=3)
    fits, master = fit_on_nodes(folder, plan, 2)
    check(fits, "lasso", X, y, 0.02, 0.0)
    capacity = int(0.8 * sum(master.work.supply.sizes))
    for short in {"capacity": capacity}, {"room": 10_000}:
        with pytest.raises(InputError, match=f"--method {method} needs all 600 rows on each node"):
            fit_on_nodes(folder, plan, 2, **short)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(("nodes", "room"), [(1, 1 << 30), (1, 60_000), (2, 60_000)])
def test_outliers_that_a_blocks_probe_misses_do_not_stall_it(tmp_path, monkeypatch, nodes, room):
    monkeypatch.setattr(hessian, "MOST_FACTORED", 0)  # so that no Newton step takes over
    X, y = make_problem("lasso", 3000, 4)
    X[5, 0], X[77, 1] = 1e4, -1e4
    folder = write_parts(tmp_path / "parts", named(X, y=y), 4)
    plan = Plan(loss="lasso", l1=[0.001], l2=[0.0], method="rows", max_stages=10)
    fits, _ = fit_on_nodes(folder, plan, nodes, room=room)
    (model,) = fits.coefficients(0)
    assert duality_gap("lasso", X, y, model[:-1], model[-1], 0.001) <= 1e-6


def test_equal_curvatures_are_drawn_from_every_part(tmp_path, monkeypatch):
    monkeypatch.setattr(hessian, "FREE_FLOPS", 1)
    random = np.random.default_rng(0)
    X = random.normal(size=(8000, 30)) + np.repeat(3 * random.normal(size=(16, 30)), 500, axis=0)
    y = X @ random.normal(size=30) + random.normal(size=8000)
    plan = Plan(loss="lasso", l1=[0.01], l2=[0.0], method="rows")
    stages = []
    for name, order in ("sorted", np.arange(8000)), ("mixed", random.permutation(8000)):
        folder = write_parts(tmp_path / name, named(X[order], y=y[order]), 16)
        stages.append(fit_on_nodes(folder, plan, 1)[0].models[0].stages)
    assert stages[0] <= stages[1] + 1


def test_an_outlier_without_curvature_does_not_inflate_a_samples_ridge(tmp_path, monkeypatch):
    monkeypatch.setattr(hessian, "MOST_FACTORED", 0)  # so that no Newton step takes over
    X, y = make_problem("logistic", 3000, 4)
    X[5, 0], X[77, 0] = 1e4 * y[5], 1e4 * y[77]
    X[:, 0] += y
    folder = write_parts(tmp_path / "parts", named(X, y=y), 4)
    plan = Plan(loss="logistic", l1=[0.002], l2=[0.0], method="columns", max_stages=60)
    fits, _ = fit_on_nodes(folder, plan, 1, room=60_000)
    (model,) = fits.coefficients(0)
    assert duality_gap("logistic", X, y, model[:-1], model[-1], 0.002) <= 1e-6


def test_columns_takes_all_rows_that_fit_when_samples_miss_the_heavy_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(hessian, "MOST_FACTORED", 0)  # so that no Newton step takes over
    monkeypatch.setattr(model_rows, "AMPLE_ENTRIES", 1)
    monkeypatch.setattr(model_rows, "AMPLE_PER_FEATURE", 50)
    X, y = make_problem("lasso", 3000, 5)
    weights = np.where(np.arange(3000) % 800 == 3, 1e5, 1.0)
    folder = write_parts(tmp_path / "parts", named(X, y=y, w=weights), 4)
    plan = Plan(loss="lasso", l1=[0.002], l2=[0.0], method="columns", max_stages=15)
    fits, _ = fit_on_nodes(folder, plan, 1, reading={"weights": "w"})
    check(fits, "lasso", X, y, 0.002, 0.0, weights=weights)
