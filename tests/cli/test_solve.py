"""`solve`, `master` and `worker` as a user runs them: real processes, real sockets."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import tomllib

import numpy as np
import psutil
import pytest
from pytest import approx
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import degas_zmq as dz
from tests.support import (
    COMMAND,
    degas,
    duality_gap,
    make_problem,
    objective,
    result_of,
    sklearn_optimum,
    wait_for,
)


def saved(folder, problem, samples=2000):
    X, y = make_problem(problem, samples)
    np.savez(folder / "data.npz", X=X, y=y)
    return X, y, ["--data", folder / "data.npz", "--problem", problem, "--out", folder / "run"]


def check_optimum(run, problem, X, y, l1, l2=0.0, intercept=True):
    result = result_of(run)
    with np.load(run / "model.npz") as model:
        w, b = model["coef"], float(model["intercept"])
        assert len(model["feature_names"]) == len(w) == X.shape[1]
    assert result["status"] == "converged" and result["nonzeros"] == np.count_nonzero(w)
    assert result["objective"] == approx(objective(problem, X, y, w, b, l1, l2), rel=1e-12)
    assert result["objective"] == approx(sklearn_optimum(problem, X, y, l1, l2, intercept)[2])
    assert result["gap"] <= 1e-6
    assert result["gap"] == approx(duality_gap(problem, X, y, w, b, l1, l2, intercept), abs=1e-12)
    return result


async def start(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return await asyncio.create_subprocess_exec(*COMMAND, *map(str, arguments), **pipes)


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
@pytest.mark.parametrize(("workers", "l2", "intercept"), [(1, 0, 1), (2, 0.01, 1), (9, 0, 0)])
async def test_solve_reaches_the_optimum(tmp_path, problem, workers, l2, intercept):
    X, y, flags = saved(tmp_path, problem)
    flags += ["--l1", 0.01, "--l2", l2, "--workers", workers, "--json"]
    process = await start("solve", *flags, *["--no-intercept"] * (not intercept))
    printed, logged = await process.communicate()
    assert (process.returncode, logged) == (0, b"")
    result = check_optimum(tmp_path / "run", problem, X, y, 0.01, l2, bool(intercept))
    assert json.loads(printed) == result
    assert len(result["workers"]) == workers
    assert sum(worker["updates"] for worker in result["workers"]) == result["updates"] > 0
    assert (result["max_delay"] == 0) == (workers == 1)


async def test_workers_may_start_before_their_master_or_join_in_mid_run(tmp_path):
    X, y, flags = saved(tmp_path, "logistic")
    run = tmp_path / "run"
    processes = [await start("worker", run / "connect.json") for _ in range(2)]
    processes.append(await start("master", *flags, "--l1", 0.01, "--task-seconds", 0.1))
    await asyncio.to_thread(wait_for, (run / "trace.csv").exists)
    processes.append(await start("worker", run / "connect.json"))
    await asyncio.gather(*(process.communicate() for process in processes))
    assert [process.returncode for process in processes] == [0] * 4
    result = check_optimum(run, "logistic", X, y, 0.01)
    assert [worker["updates"] > 0 for worker in result["workers"]] == [True] * 3
    assert (run / "connect.json").stat().st_mode & 0o777 == 0o600


async def test_with_one_worker_held_the_others_go_on(tmp_path):
    master = os.getpid()

    class Holding(dz.Operator):
        """The first update that anyone computes lasts until the others have made 100."""

        def read(self, x, summary, i):
            if os.getpid() != master:  # workers read too, to measure the residual
                return x, np.zeros(1)
            self.sent = getattr(self, "sent", 0) + 1
            if self.sent == 103:
                (tmp_path / "release").touch()
            return x, np.array([self.sent])

        def apply(self, i, x, number):
            import time

            while number[0] == 1 and not (tmp_path / "release").exists():
                time.sleep(0.001)
            time.sleep(0.002)
            return 0.5 * x[self.blocks[i]] + 1

    result = await dz.solve_async(Holding(np.zeros(8), 8), workers=3, tol=1e-12)
    assert result.status == "converged" and result.x == approx(2)
    assert result.max_delay >= 100
    assert sum(result.delays) == result.updates


def test_sparse_text_data_with_standardising(tmp_path):
    X, y = make_problem("logistic", 600, 40)
    X = X * (np.random.default_rng(0).random(X.shape) < 0.1) * np.logspace(-1, 2, 40)
    dump_svmlight_file(sparse.csr_matrix(X), y, str(tmp_path / "data.svm"))
    flags = ["--data", tmp_path / "data.svm", "--standardize", "--l1", 0.01]
    assert degas("solve", *flags, "--out", tmp_path / "run").returncode == 0
    w, b, _ = sklearn_optimum("logistic", (X - X.mean(0)) / X.std(0), y, 0.01)
    with np.load(tmp_path / "run/model.npz") as model:
        assert model["coef"] * X.std(0) == approx(w, abs=1e-4)
        assert model["intercept"] + model["coef"] @ X.mean(0) == approx(b, abs=1e-4)


def test_a_file_is_relative_to_its_configuration_and_flags_win(tmp_path):
    X, y, _ = saved(tmp_path, "lasso")
    (tmp_path / "a.toml").write_text('data = "${NAME}.npz"\nl1-frac = 0.5\nl2 = 0.1\nout = "run"\n')
    done = degas("solve", tmp_path / "a.toml", "--l1", 0.02, env=os.environ | {"NAME": "data"})
    assert done.returncode == 0 and "Converged" in done.stdout
    check_optimum(tmp_path / "run", "lasso", X, y, 0.02, 0.1)
    stored = tomllib.loads((tmp_path / "run/config.toml").read_text())
    assert (stored["format"], stored["l1"], stored["problem"]) == (1, 0.02, "lasso")
    assert degas("solve", tmp_path / "run/config.toml", "--out", tmp_path / "b").returncode == 0
    check_optimum(tmp_path / "b", "lasso", X, y, 0.02, 0.1)


def test_a_limit_saves_the_best_model_and_a_run_is_not_overwritten(tmp_path):
    X, y, flags = saved(tmp_path, "logistic")
    flags += ["--l1", 0.01]
    assert degas("solve", *flags, "--max-updates", 1).returncode == 3
    result = result_of(tmp_path / "run")
    with np.load(tmp_path / "run/model.npz") as model:
        gap = duality_gap("logistic", X, y, model["coef"], model["intercept"], 0.01)
    assert (result["status"], result["updates"], result["gap"]) == ("limit", 1, approx(gap))
    refused = degas("solve", *flags)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    assert result_of(tmp_path / "run") == result
    assert degas("solve", *flags, "--overwrite").returncode == 0


BAD_INPUT = {
    "--data missing.npz": "missing.npz",
    "--data empty.svm": "empty",
    "--data truncated.npz": "truncated",
    "--data X.npy --labels short.npy": "short.npy",
    "--data nan.npz": "row 3, column 1",
    "--data X.npy --labels ones.npy --problem logistic": "one class",
    "--data data.npz --l1 -1": "l1",
    "--data data.npz --l2 nan": "l2",
    "--data data.npz --l1 1 --l1-frac 0.1": "--l1-frac",
    "--data data.npz --positive 7": "'7'",
    "--data data.npz --workers many": "--workers",
    "--data data.npz --algorithm arock": "--max-delay",
    "--data data.npz --bind 127.0.0.1:{port}": "in use",
    "--data data.npz --out data.npz": "--out",
    "unknown.toml": "did you mean 'workers'",
    "broken.toml": "line 1",
    "--l1 0.1": "--data",
}


@pytest.mark.parametrize("arguments", BAD_INPUT)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, arguments):
    X, y, _ = saved(tmp_path, "logistic", 50)
    (tmp_path / "empty.svm").touch()
    (tmp_path / "truncated.npz").write_bytes((tmp_path / "data.npz").read_bytes()[:999])
    for name, array in {"X": X, "short": y[1:], "ones": y * y}.items():
        np.save(tmp_path / name, array)
    X[3, 1] = np.nan
    np.savez(tmp_path / "nan.npz", X=X, y=y)
    (tmp_path / "unknown.toml").write_text('data = "data.npz"\nworkrs = 2\n')
    (tmp_path / "broken.toml").write_text("data = data.npz\n")
    before = set(tmp_path.iterdir())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = arguments.format(port=taken.getsockname()[1]).split()
        done = degas("solve", *words, cwd=tmp_path, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert BAD_INPUT[arguments] in line
    assert set(tmp_path.iterdir()) == before
    assert not [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(tmp_path)]


@pytest.mark.parametrize("arguments", [["--help"], ["solve", "--help"], ["worker", "--help"]])
def test_help_loads_no_numerical_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "degas_zmq", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "click" in loaded and "Usage" in done.stdout
    assert not loaded & {"numpy", "scipy", "sklearn", "matplotlib", "pyarrow", "zmq"}


def test_a_terminal_shows_live_progress(tmp_path, launch):
    _, _, flags = saved(tmp_path, "logistic")
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    process = launch("solve", *flags, "--task-seconds", 0.03, stderr=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as screen, pytest.raises(OSError):
        while part := screen.read(4096):
            shown += part
    assert process.wait() == 0
    assert b"gap" in shown and b"/s)" in shown and b"worker" in shown
