"""Options that work otherwise when the master cannot see, or list, every label."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LassoCV

from degas_zmq import InputError
from degas_zmq.glm.plan import HashedFold
from degas_zmq.model import folds as folding
from tests.glm.cluster import named, write_parts
from tests.support import lbfgs_optimum, make_problem, objective


def hashed(rows, count, seed=0):
    return HashedFold(number=0, count=count, seed=seed).numbers(np.arange(rows))


def test_cross_validation_of_parts_agrees_with_scikit_learn(cli, tmp_path):
    X, y = make_problem("lasso", 103, 6)
    weights = np.arange(103) % 4.0
    parts = write_parts(tmp_path / "parts", named(X, y=y, w=weights), 5)
    model = cli.solve(parts, "--target", "y", "--weights", "w", "--cv", 3, "--path", 8, "--seed", 5)
    folds = hashed(103, 3, seed=5)
    assert (np.sort(folds[:102].reshape(-1, 3)) == [0, 1, 2]).all()
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)]
    with np.load("run/path.npz") as path:
        peer = LassoCV(alphas=path["l1"], cv=splits, tol=1e-13, max_iter=100_000)
        peer.fit(X, y, sample_weight=weights)
        np.testing.assert_allclose(path["fold_errors"].T, peer.mse_path_, rtol=1e-6)
    errors = np.average(peer.mse_path_, axis=1, weights=np.bincount(folds, weights))
    assert cli.result["cv_error"] == pytest.approx(errors.min())
    assert cli.result["path_index"] == errors.argmin()
    l1 = cli.result["l1"]
    value = objective("lasso", X, y, model["coef"], model["intercept"], l1, 0.0, weights)
    assert value == pytest.approx(lbfgs_optimum("lasso", X, y, l1, 0.0, weights=weights))


def test_a_rare_class_must_be_left_in_every_fit(cli, tmp_path):
    X, _ = make_problem("lasso", 60, 2)
    y = np.zeros(60)
    y[np.flatnonzero(hashed(60, 3) == 1)[:2]] = 1
    options = write_parts(tmp_path / "parts", named(X, y=y), 2), "--target", "y", "--l1", 0.01
    cli.solve(*options, "--cv", 4)
    with pytest.raises(InputError, match="class 1 fall into one fold"):
        cli.solve(*options, "--cv", 3)


def test_refused_folds_leave_the_earlier_run(cli, table):
    X, y = make_problem("lasso", 20, 2)
    options = table(X, y=y, w=1 * (np.arange(20) < 3)), "--target", "y", "--weights", "w"
    cli.solve(*options)
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    with pytest.raises(InputError, match="more folds than the 3 samples"):
        cli.solve(*options, "--cv", 5)
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before


def test_dealt_folds_resume_on_a_file_of_any_length(cli, table, monkeypatch):
    X, y = make_problem("lasso", 30, 2)
    options = table(X, y=y), "--cv", 3, "--path", 3, "--method", "rows"
    cli.solve(*options, out="whole")
    error = cli.result["cv_error"]
    cli.solve(*options, "--max-updates", 1, status=3)
    monkeypatch.setattr(folding, "DEALT_ROWS", 10)
    cli.solve(*options, "--resume", "--max-updates", 100_000)
    assert cli.result["cv_error"] == pytest.approx(error)


@pytest.fixture
def continuum(table):
    X, y = make_problem("lasso", 1600, 3)
    y[:150], y[150:300], y[300:400] = np.where(X[:150, 0] > 0, 0.5, 7), 5, 7
    assert len(set(y)) > 1001
    return X, y, table(X, y=y)


@pytest.mark.parametrize("by_class", ["0.5=3,5=0,7=2", "balanced"])
def test_positive_and_class_weights_on_a_continuum(cli, continuum, by_class):
    X, y, data = continuum
    model = cli.solve(data, "--positive", 0.5, "--class-weight", by_class, "--l1", 0.002)
    chosen = y == 0.5
    weights = np.select([chosen, y == 5, y == 7], [3.0, 0.0, 2.0], 1.0)
    if by_class == "balanced":
        weights = 1 / np.where(chosen, chosen.sum(), (~chosen).sum())
    signs = 2.0 * chosen - 1
    value = objective("logistic", X, signs, model["coef"], model["intercept"], 0.002, 0.0, weights)
    assert value == pytest.approx(lbfgs_optimum("logistic", X, signs, 0.002, 0.0, weights=weights))
    assert value == pytest.approx(cli.result["objective"])


def test_a_weight_for_another_label_of_a_continuum_is_another_problem(cli, continuum):
    options = continuum[2], "--positive", 0.5, "--class-weight"
    cli.solve(*options, "5=3")
    cli.solve(*options, "5=3", "--resume")
    with pytest.raises(InputError, match="another problem"):
        cli.solve(*options, "7=3", "--resume")


@pytest.mark.parametrize("size", [1e-250, 1e250])
def test_balanced_weights_of_any_size(cli, table, size):
    X, y = make_problem("logistic", 40, 2)
    options = "--target", "y", "--class-weight", "balanced"
    plain = cli.solve(table(X, y=y), *options)
    scaled = cli.solve(table(X, y=y, w=np.full(40, size)), *options, "--weights", "w")
    np.testing.assert_allclose(scaled["coef"], plain["coef"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("options", [("--weights", "w"), ("--class-weight", "1=1e308")])
def test_weights_whose_sum_overflows_are_refused(cli, table, options):
    X, y = make_problem("logistic", 40, 2)
    with pytest.raises(InputError, match="too large to add up"):
        cli.solve(table(X, y=y, w=np.full(40, 1e307)), "--target", "y", *options)
