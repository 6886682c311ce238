"""The examples and the manual's snippets, run as a user would, and the methods by command line."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
COMMAND = [sys.executable, "-c", "from degas_zmq.cli import main; main()"]


def example(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert names["result"].status == "converged"
    return names


def degas_zmq(line, folder):
    return subprocess.run([*COMMAND, *line.split()], cwd=folder, capture_output=True, text=True)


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


def test_a_custom_operator_across_master_and_workers(tmp_path):
    run = tmp_path / "rod"
    lines = [
        ["master", "--tol", "1e-10", "--min-workers", "2", "--out", run],
        *[["worker", run / "connect.json"]] * 2,
    ]
    processes = [
        subprocess.Popen([*COMMAND, *line, "--operator", "heat:rod"], cwd=EXAMPLES)
        for line in lines
    ]
    try:
        assert [process.wait(60) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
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
