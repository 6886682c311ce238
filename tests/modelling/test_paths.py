"""Paths and cross-validation: the models, the files, and resuming them."""

import csv
import signal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_iris
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss

from degas_zmq import InputError
from degas_zmq.model.folds import deal
from tests.support import degas, duality_gap, make_problem, result_of, sklearn_optimum, wait_for


def stored_path(run="run"):
    with np.load(f"{run}/path.npz") as file:
        path = dict(file)
    sparse = (path["values"], path["indices"], path["indptr"])
    return path | {"coef": scipy.sparse.csr_array(sparse, path["shape"]).toarray()}


def splits(y, problem, count, weights=None, seed=0):
    counted = np.arange(len(y)) if weights is None else np.flatnonzero(weights)
    codes = np.unique(y[counted], return_inverse=True)[1] * (problem == "logistic")
    folds = deal(counted, codes, count, seed)
    return [(counted[folds != number], counted[folds == number]) for number in range(count)]


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
@pytest.mark.parametrize("workers", [0, 2])
def test_every_model_of_a_path_is_certified(tmp_path, problem, workers):
    X, y = make_problem(problem, 200, 12)
    np.savez(tmp_path / "data", X=X, y=y)
    options = "--path", 7, "--workers", workers, "--out", tmp_path
    assert degas("solve", "--data", tmp_path / "data.npz", *options).returncode == 0
    path, result = stored_path(tmp_path), result_of(tmp_path)
    largest = np.abs(X.T @ (y - y.mean())).max() / len(y) / (1 if problem == "lasso" else 2)
    np.testing.assert_allclose(path["l1"], np.geomspace(largest, largest / 1000, 7))
    for w, b, l1, gap in zip(*(path[k] for k in ("coef", "intercept", "l1", "gap")), strict=True):
        assert duality_gap(problem, X, y, w, b, l1) == pytest.approx(gap, abs=1e-10)
    assert path["nonzeros"].tolist() == np.count_nonzero(path["coef"], axis=1).tolist()
    assert path["nonzeros"][0] == 0 and result["gap"] == path["gap"].max() <= 1e-6
    assert result["l1"] == path["l1"][-1] and len(result["workers"]) == max(workers, 1)


def test_any_model_of_a_path_of_three_classes_predicts(cli, table):
    X, y = load_iris(return_X_y=True)
    options = table(X, y=y), "--problem", "logistic", "--l2", 0.01
    cli.solve(*options, "--path", 5, "--path-ratio", 0.01, out="path")
    cli.solve(*options, "--l1-frac", 0.1)
    alone, picked = (
        np.array(list(cli.predict("data.csv", "--values", *more, run=run).values()), float)
        for run, more in [("run", []), ("path", ["--path-index", 2])]
    )
    np.testing.assert_allclose(picked, alone, atol=1e-4)
    for run, message in ("path", "an index from 0 to"), ("run", "has no path"):
        with pytest.raises(InputError, match=message):
            cli.predict("data.csv", "--path-index", 5, run=run)


def test_cross_validation_agrees_with_scikit_learn(cli, table):
    X, y = make_problem("lasso", 60, 20)
    model = cli.solve(table(X, y=y), "--cv", 4)
    peer = LassoCV(cv=splits(y, "lasso", 4), tol=1e-12, max_iter=100_000).fit(X, y)
    path = stored_path()
    np.testing.assert_allclose(path["fold_errors"].T, peer.mse_path_, rtol=1e-6)
    np.testing.assert_allclose(model["coef"], peer.coef_, atol=1e-6)
    with Path("run/path.csv").open() as file:
        [row] = [row for row in csv.DictReader(file) if row["chosen"] == "1"]
    assert float(row["l1"]) == cli.result["l1"] == pytest.approx(peer.alpha_)
    assert (cli.result["path"], cli.result["path_index"]) == (100, int(row["index"]))
    assert cli.result["cv_error"] == float(row["cv_error"])
    mean, error = peer.mse_path_.mean(axis=1), peer.mse_path_.std(axis=1, ddof=1) / 2
    np.testing.assert_allclose(path["cv_standard_error"], error, rtol=1e-5)
    cli.solve("data.csv", "--cv", 4, "--cv-rule", "1se")
    within = peer.alphas_[mean <= mean.min() + error[mean.argmin()]]
    assert peer.alpha_ < cli.result["l1"] == pytest.approx(within.max())


def test_one_penalty_is_scored_with_weights_and_each_folds_own_scales(cli, table):
    X, y = make_problem("logistic", 50, 3, seed=3)
    weights = np.arange(50) % 3
    cli.solve(table(X, y=y, n=weights), "--weights", "n", "--cv", 3, "--l1", 0.03, "--standardize")
    shares = np.full(50, 0.5)
    for train, test in splits(y, "logistic", 3, weights):
        rows = np.repeat(train, weights[train])
        scaled = X / X[rows].std(axis=0)
        w, b, _ = sklearn_optimum("logistic", scaled[rows], y[rows], 0.03)
        shares[test] = 1 / (1 + np.exp(-scaled[test] @ w - b))
    expected = log_loss(y, shares, sample_weight=weights)
    assert stored_path()["cv_error"] == pytest.approx([expected], abs=1e-6)


def test_folds_are_stratified_and_seeded(tmp_path):
    y = np.repeat(["a", "b", "c"], [50, 7, 13])
    tests = [test for _, test in splits(y, "logistic", 5)]
    assert sorted(np.concatenate(tests)) == list(range(70)) and {len(t) for t in tests} == {14}
    assert all(np.ptp([np.sum(y[test] == label) for test in tests]) <= 1 for label in "abc")
    again, other = (splits(y, "logistic", 5, seed=seed)[0][1].tolist() for seed in (0, 1))
    assert again == tests[0].tolist() != other
    np.savez(tmp_path / "data", X=np.arange(51.0)[:, None], y=y[:51])
    done = degas("solve", "--data", tmp_path / "data.npz", "--cv", 5, "--out", tmp_path / "run")
    assert done.returncode == 2 and "class b has one sample" in done.stderr


@pytest.mark.parametrize("ratio", [0.99, 0.05, 1e-12])
@pytest.mark.parametrize("constant", [False, True])
def test_the_plots_are_sound_and_names_stay_text(cli, table, ratio, constant):
    X, y = make_problem("lasso", 40, 2)
    data = table(X, **{"<b>&\uffffx": 10 * y + X[:, 0]}, y=np.ones(40) if constant else y)
    cli.solve(data, "--cv", 2, "--path", 6, "--path-ratio", ratio, "--tol", 1e-6)
    for name in "path", "cv":
        plot = ElementTree.parse(f"run/{name}.svg")
        for line in plot.findall("{*}polyline"):
            points = np.array([pair.split(",") for pair in line.get("points").split()], float)
            assert len(points) > 1 and (points >= 0).all() and (points[:, 1] <= 455).all()
        texts = [text.text for text in plot.findall("{*}text")]
        assert ("<b>& x" in texts) == (name == "path" and not constant)


def test_overwriting_a_path_leaves_none_of_its_files(cli, table):
    X, y = make_problem("lasso", 30, 3)
    cli.solve(table(X, y=y), "--cv", 2, "--path", 3)
    cli.solve("data.csv")
    assert not [*Path("run").glob("path*"), *Path("run").glob("*.svg")]


def test_a_path_resumes_after_a_limit_and_to_a_tighter_tolerance(cli, table):
    X, y = make_problem("logistic", 80, 5, seed=3)
    options = table(X, y=y), "--cv", 2, "--path", 4, "--path-ratio", 0.05, "--method", "rows"
    cli.solve(*options, out="whole")
    cli.solve(*options, "--max-updates", 20, status=3)
    with pytest.raises(InputError, match="different cv"):
        cli.solve(*options, "--resume", "--cv", 3)
    cli.solve(*options, "--resume", "--tol", 1e-3)
    assert cli.result["resumed_at"] >= 20
    assert cli("solve", "--out", "run", "--resume", "--workers", 0, "--tol", 1e-12) == 0
    for name in "coef", "cv_error", "chosen":
        np.testing.assert_allclose(stored_path()[name], stored_path("whole")[name], atol=1e-5)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_cross_validation_resumes_after_a_signal(cli, launch, number):
    X, y = load_iris(return_X_y=True)
    np.savez("data", X=X, y=y)
    options = "--problem", "logistic", "--cv", 2, "--path", 10, "--l2", 0.01, "--tol", 1e-12
    slow = "--workers", 0, "--task-seconds", 0.1, "--checkpoint-seconds", 0.5
    process = launch("solve", "--data", "data.npz", *options, *slow, "--out", "run")
    wait_for(Path("run/checkpoint.npz").exists)
    process.send_signal(number)
    assert process.wait(60) in (128 + number, -number)
    if number == signal.SIGTERM:
        assert np.isnan(stored_path()["cv_error"]).all() and cli.predict("data.npz")
    assert cli("solve", "--out", "run", "--resume", "--workers", 0) == 0
    cli.solve("data.npz", *options, out="whole")
    for name in "coef", "cv_error", "chosen":
        np.testing.assert_allclose(stored_path()[name], stored_path("whole")[name], atol=1e-4)
