"""Class weights, signs, penalty factors and warm starts, as flags and in a TOML file."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

from degas_zmq import InputError
from degas_zmq.runs.config import load_config
from tests.support import make_problem

TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize(
    ("flag", "class_weight"), [("balanced", "balanced"), ("a=b=3,no=0.5", {"a=b": 3, "no": 0.5})]
)
def test_class_weights(cli, table, flag, class_weight):
    X, signs = make_problem("logistic", 90, 4)
    y = np.where(signs > 0, "no", "a=b")
    total = 90 if flag == "balanced" else sum(class_weight[label] for label in y)
    model = cli.solve(table(X, y=y), "--class-weight", flag, "--l1", 0, "--l2", 1 / total)
    peer = LogisticRegression(class_weight=class_weight, solver="newton-cg", **TIGHT).fit(X, y)
    np.testing.assert_allclose(model["coef"], peer.coef_[0], atol=1e-5)


def test_non_negative_coefficients(cli, table):
    X, _ = make_problem("lasso", 60, 4)
    y = X @ [1, -2, 3, -0.5]
    model = cli.solve(table(X, y=y), "--nonnegative", "--l1", 0.1)
    expected = Lasso(0.1, positive=True, **TIGHT).fit(X, y).coef_
    np.testing.assert_allclose(model["coef"], expected, atol=1e-6)
    assert model["coef"].min() == 0


@pytest.mark.parametrize("given", ["a=0.5, kind=2,kind=v=4", "factors.txt", "factors.npy"])
def test_penalty_factors(cli, table, given):
    X, y = make_problem("lasso", 60, 2)
    kind, factors = np.arange(60) % 3, np.array([0.5, 1, 2, 4, 2])
    y = y + 2 * kind
    np.savetxt("factors.txt", factors)
    np.save("factors.npy", factors)
    data = table(X, kind=np.array(["u", "v", "w"])[kind], y=y)
    model = cli.solve(data, "--penalty-factors", given, "--l1", 0.02)
    expected = Lasso(0.02, **TIGHT).fit(np.hstack([X, np.eye(3)[kind]]) / factors, y).coef_
    np.testing.assert_allclose(model["coef"], expected / factors, atol=1e-5)


def test_a_factor_of_zero_keeps_a_feature_at_any_penalty(cli, table):
    X, y = make_problem("lasso", 60, 3)
    model = cli.solve(table(X, y=y), "--penalty-factors", "b=0", "--l1-frac", 1.001)
    assert model["coef"] == pytest.approx([0, np.polyfit(X[:, 1], y, 1)[0], 0])


def test_a_warm_start_matches_features_by_name(cli, table):
    X, y = make_problem("logistic", 80, 3, seed=3)
    options = "--l1", 0.01, "--standardize", "--tol", 1e-9
    first = cli.solve(table(X, y=y), "--l1", 0.01, "--standardize", out="first")
    moved = table(np.empty((80, 0)), y=y, c=X[:, 2], new=np.zeros(80), a=X[:, 0], b=X[:, 1])
    second = cli.solve(moved, *options, "--warm-start", "first")
    np.testing.assert_allclose(second["coef"][[2, 3, 0]], first["coef"], rtol=1e-13)
    assert "3 of 4 features" in cli.err
    shutil.rmtree("first")
    assert cli("solve", "--out", "run", "--resume", "--workers", 0) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--class-weight 7=2", "names '7', which no sample has; choose from -1, 1"),
        ("--class-weight 1=-2", "0 or more"),
        ("--class-weight heavy", "NAME=X"),
        ("--class-weight 1=0", "class 1 has no weight"),
        ("--class-weight balanced --problem lasso", "needs classes"),
        ("--penalty-factors z=1", "choose from 'a', 'b', 'c'"),
        ("--penalty-factors a=nan", "0 or more"),
        ("--penalty-factors absent.txt", "not a file"),
        ("--penalty-factors two.txt", "each of the 3 features"),
        ("--warm-start absent", "cannot read"),
        ("--warm-start other", "another problem"),
        ("--warm-start other --path 5", "leave out --warm-start"),
        ("--path 5 --l1 0.1", "leave out --l1"),
        ("--path-ratio 0.1", "give --path"),
        ("--path 5 --path-ratio 1", "path_ratio"),
        ("--cv-rule 1se", "give --cv"),
        ("--cv 1", "cv is 1"),
        ("--cv 21", "more folds than the 20 samples"),
    ],
)
def test_bad_options_are_named_and_leave_no_folder(cli, table, options, message):
    X, y = make_problem("logistic", 20, 3)
    Path("two.txt").write_text("1\n2\n")
    cli.solve(table(X, y=y), "--problem", "lasso", out="other")
    with pytest.raises(InputError, match=message):
        cli.solve("data.csv", *options.split())
    assert not Path("run").exists()


def test_an_operator_takes_no_option_of_a_regression():
    with pytest.raises(InputError, match="--cv is for regressions"):
        load_config(None, {"operator": "module:make", "cv": 5})


def test_the_options_in_a_file_and_under_flags(tmp_path):
    path = tmp_path / "run.toml"
    path.write_text(
        'data = "d.csv"\nl1 = 0.1\nwarm-start = "earlier"\nclass_weight = {yes = 2}\n'
        'penalty_factors = {age = 0, "km/h" = 1.5}'
    )
    model = load_config(path, {}).model
    assert (model.class_weight, model.penalty_factors) == (["yes=2"], "age=0,km/h=1.5")
    assert model.warm_start == str(tmp_path / "earlier")
    path.write_text('data = "d.csv"\nl1 = 0.1')
    assert load_config(path, {"path": 5}).model.l1 is None
    path.write_text('data = "d.csv"\npath = 5\npath_ratio = 0.1')
    assert not load_config(path, {"l1": 0.1}).model.on_path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_as_any_editor_saves_it(tmp_path, encoding, ending):
    text = ending.join(["# Modèle", 'data = "builtin:iris"', 'positive = "été, b"', ""])
    (tmp_path / "run.toml").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "run.toml", {}).model.positive == ["été", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"l1 = 1\n# Mod\xe8le", "line 2: not UTF-8"),
        (b"l1 = 1\nl2 =\xc2\xa01", r"line 2.*l2 =\\xa01"),
        (b"max-seconds = 1\nmax_seconds = 2", "max_seconds twice"),
        (b"standardise = true", "did you mean 'standardize'"),
    ],
)
def test_a_faulty_file_is_told_where(tmp_path, content, message):
    (tmp_path / "run.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "run.toml", {})


NOT_FOR_ONE_FIT = ["scipy", "pyarrow", "pandas", "asyncio", "zmq", "rich"]
NOT_FOR_ONE_FIT += ["degas_zmq.glm.levels.descent", "degas_zmq.glm.paths.shortcuts"]
NOT_FOR_ONE_FIT += ["degas_zmq.engine.fixed_point", "degas_zmq.runs.regression.path"]


@pytest.mark.parametrize(
    ("options", "unwanted"),
    [
        ([], NOT_FOR_ONE_FIT),
        (["--cv", "2", "--path", "3"], []),
    ],
)
def test_solve_imports_only_what_it_needs(tmp_path, options, unwanted):
    X, y = make_problem("lasso", 30, 3)
    np.savez(tmp_path / "data", X=X, y=y)
    command = [sys.executable, "-v", "-m", "degas_zmq", "solve", "--data", "data.npz", *options]
    run = subprocess.run([*command, "--workers", "0"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0 and "import 'numpy'" in run.stderr
    assert not [m for m in ["sklearn", "matplotlib", *unwanted] if f"import '{m}'" in run.stderr]
