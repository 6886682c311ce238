"""The examples and the manual's snippets, run as a user would, and the methods by command line."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.optimize import linprog, minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

import degas_zmq as dz

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
COMMAND = [sys.executable, "-c", "from degas_zmq.cli import main; main()"]


def example(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert names["result"].status == "converged"
    return names


def degas_zmq(line, folder):
    return subprocess.run([*COMMAND, *line.split()], cwd=folder, capture_output=True, text=True)


def definitions(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def run_together(lines, folders):
    """Start each command in its own working folder, and see that all succeed."""
    processes = [
        subprocess.Popen([*COMMAND, *line], cwd=folder)
        for line, folder in zip(lines, folders, strict=True)
    ]
    try:
        assert [process.wait(60) for process in processes] == [0] * len(lines)
    finally:
        for process in processes:
            process.kill()


def test_linear_system():
    names = example("linear_system")
    A = names["A"]
    assert (2 * A.diagonal() < abs(A).sum(axis=1)).all()
    np.testing.assert_allclose(names["result"].x, np.linalg.solve(A, names["b"]), atol=1e-9)


def test_pagerank():
    names = example("pagerank")
    P = names["P"].toarray()
    ranks = np.linalg.solve(np.eye(len(P)) - 0.85 * P, np.full(len(P), 0.15 / len(P)))
    np.testing.assert_allclose(names["result"].x, ranks, atol=1e-9)


def test_portfolio():
    names = example("portfolio")
    Q, mu = names["Q"], names["mu"]
    best = minimize(
        lambda z: (z @ Q @ z / 2 - mu @ z, Q @ z - mu),
        np.full(40, 1 / 40),
        jac=True,
        bounds=[(0, 0.1)] * 40,
        constraints={"type": "eq", "fun": lambda z: z.sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose(names["z"], best.x, atol=1e-6)


@pytest.mark.parametrize("name", ["value_iteration", "sites_admm"])
def test_a_certified_example_runs_as_a_script(name, tmp_path):
    command = [sys.executable, EXAMPLES / f"{name}.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("converged ")
    assert not list(tmp_path.iterdir())


def optimal_values_and_policy(states, discount):
    """Solve the linear programme for the least x that no action can improve on."""
    transitions, rewards = definitions("value_iteration")["random_process"](states, 4, 5, seed=0)
    own_state = sparse.kron(sparse.eye_array(states), np.ones((4, 1)))
    best = linprog(
        np.ones(states), discount * transitions - own_state, -rewards.ravel(), bounds=(None, None)
    )
    return best.x, best.slack.reshape(states, 4).argmin(axis=1)


def test_value_iteration_by_command_line(tmp_path):
    done = degas_zmq(
        f"solve --operator value_iteration.py:make --param states=200 --param discount=0.8 "
        f"--tol 1e-9 --workers 2 --out {tmp_path / 'run'}",
        EXAMPLES,
    )
    assert done.returncode == 0, done.stderr
    values, policy = optimal_values_and_policy(200, 0.8)
    operator = definitions("value_iteration")["make"](states=200, discount=0.8)
    with np.load(tmp_path / "run" / "model.npz") as model:
        np.testing.assert_allclose(model["x"], values, rtol=0, atol=1e-8)
        np.testing.assert_array_equal(operator.policy(model["x"]), policy)


def test_the_gap_of_value_iteration_bounds_its_error():
    values, _ = optimal_values_and_policy(200, 0.9)
    seen = []
    dz.solve(definitions("value_iteration")["make"](states=200), workers=0, callback=seen.append)
    assert len(seen) > 2
    for progress in seen:
        error = np.abs(progress.x - values).max()
        assert error <= progress.figures["gap"] <= 20 * error  # (1 + discount)/(1 − discount) = 19


def pooled_lasso(folder, l1):
    """Return scikit-learn's coefficients for all the sites' rows, and the objective's function."""
    table = np.vstack([np.loadtxt(path, delimiter=",") for path in folder.rglob("site-*.csv")])
    A, b = table[:, :-1], table[:, -1]
    coef = Lasso(l1 / len(b), fit_intercept=False, tol=1e-14).fit(A, b).coef_
    return coef, lambda z: np.sum((A @ z - b) ** 2) / 2 + l1 * np.abs(z).sum()


def test_sites_whose_files_only_their_own_worker_sees(tmp_path):
    master, north, south = (tmp_path / name for name in ("master", "north", "south"))
    definitions("sites_admm")["make_up_sites"](south / "sites")
    master.mkdir()
    (north / "sites").mkdir(parents=True)
    (south / "sites/site-0.csv").rename(north / "sites/site-0.csv")
    run = master / "run"
    lines = [
        ["master", "--param", "l1=100", "--tol", "1e-10", "--out", run],
        ["worker", run / "connect.json", "--holds", "0"],
        ["worker", run / "connect.json", "--holds", "1-3"],
    ]
    operator = ["--operator", f"{EXAMPLES / 'sites_admm.py'}:make"]
    run_together([[*line, *operator] for line in lines], [master, north, south])
    coef, objective = pooled_lasso(tmp_path, 100)
    with np.load(run / "model.npz") as model:
        np.testing.assert_allclose(model["coef"], coef, atol=1e-6)
        np.testing.assert_array_equal(model["coef"] == 0, coef == 0)
    result = json.loads((run / "result.json").read_text())
    assert result["objective"] == pytest.approx(objective(coef), rel=1e-9)
    assert sorted(worker["shards"] for worker in result["workers"]) == [1, 3]


def test_the_gap_of_the_sites_bounds_their_excess_objective(tmp_path):
    names = definitions("sites_admm")
    names["make_up_sites"](tmp_path / "sites")
    operator = names["make"](tmp_path / "sites", l1=200)
    coef, objective = pooled_lasso(tmp_path, 200)
    seen = []
    dz.solve(operator, workers=0, callback=seen.append)
    assert len(seen) > 2
    for progress in seen:
        reached = objective(operator.solution(progress.x))
        assert progress.figures["objective"] == pytest.approx(reached)
        assert 1 - objective(coef) / reached <= progress.figures["gap"] + 1e-14


def test_a_custom_operator_across_master_and_workers(tmp_path):
    run = tmp_path / "rod"
    lines = [
        ["master", "--tol", "1e-10", "--min-workers", "2", "--out", run],
        *[["worker", run / "connect.json"]] * 2,
    ]
    run_together([[*line, "--operator", "heat:rod"] for line in lines], [EXAMPLES] * 3)
    bands = np.outer([-1, 2.2, -1], np.ones(1000))
    with np.load(run / "model.npz") as model:
        exact = solve_banded((1, 1), bands, np.linspace(0, 1, 1000))
        np.testing.assert_allclose(model["coef"], exact, atol=1e-7)
    workers = json.loads((run / "result.json").read_text())["workers"]
    assert [worker["updates"] > 0 for worker in workers] == [True, True]


def test_a_failing_operator_by_command_line(tmp_path):
    (tmp_path / "broken.py").write_text(
        "import degas_zmq as dz\n"
        "class Broken(dz.Operator):\n"
        "    def apply(self, i, x):\n"
        "        return [1 / (i - 1)]\n"
        "def make():\n"
        "    return Broken([0, 0, 0], 3)\n"
    )
    done = degas_zmq("solve --operator broken:make --workers 1 --out run", tmp_path)
    assert done.returncode == 1
    assert all(word in done.stderr for word in ("block 1", "ZeroDivisionError", "broken.py"))
    assert json.loads((tmp_path / "run" / "result.json").read_text())["status"] == "failed"


@pytest.mark.parametrize("method", ["bcd", "admm", "extended-admm"])
def test_stopping_resuming_and_the_rates_of_the_measured_delays(method, tmp_path):
    X, y = map(scale, load_diabetes(return_X_y=True))
    np.savez(tmp_path / "data.npz", X=X, y=y)
    line = (
        f"solve --data data.npz --l1 0.02 --method {method} --blocks 5 --workers 2 --out run --json"
    )
    assert degas_zmq(f"{line} --max-updates 150", tmp_path).returncode == 3
    result = json.loads(degas_zmq(f"{line} --resume --max-updates 9000", tmp_path).stdout)
    assert (result["status"], result["method"], result["resumed_at"]) == ("converged", method, 150)
    with np.load(tmp_path / "run" / "model.npz") as model:
        np.testing.assert_allclose(model["coef"], Lasso(0.02, tol=1e-12).fit(X, y).coef_, atol=1e-4)
    rates = json.loads(
        degas_zmq("rates --modulus 0.8 --blocks 5 --delays run --json", tmp_path).stdout
    )
    assert rates["max_delay"] == result["max_delay"]
    assert rates["mean_delay"] == pytest.approx(result["mean_delay"])
