"""Watching real masters and workers from outside."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from tests.support import duality_gap, make_problem, result_of, wait_for

L1 = 0.02


def operator(name):
    return ["--operator", f"{Path(__file__).with_name('trouble.py')}:{name}"]


class Regression:
    """A small problem in a file. Padding makes a run last until it is resumed without."""

    def __init__(self, folder, problem="lasso", seed=0):
        self.problem = problem
        self.X, self.y = make_problem(problem, samples=300, features=12, seed=seed)
        self.path = folder / f"{problem}-{seed}.npz"
        np.savez(self.path, X=self.X, y=self.y)
        self.flags = ["--data", self.path, "--problem", problem, "--l1", L1]

    def check_optimum(self, run, tol=1e-6):
        assert result_of(run)["status"] == "converged"
        with np.load(run / "model.npz") as model:
            w, b = model["coef"], model["intercept"]
        assert duality_gap(self.problem, self.X, self.y, w, b, L1) <= 1.001 * tol


def check_fixed_point(run):
    assert result_of(run)["status"] == "converged"
    with np.load(run / "model.npz") as model:
        np.testing.assert_allclose(model["x"], 2, atol=1e-4)


def status_of(run):
    return json.loads((run / "status.json").read_text())


def working(run, count=1):
    """The workers of a live run by process id, once `count` of them have applied an update."""

    def busy():
        found = {w["pid"]: w for w in status_of(run)["workers"] if w["updates"]}
        return len(found) >= count and found

    return wait_for(busy)


def worker_in(run, pid):
    return next(worker for worker in status_of(run)["workers"] if worker["pid"] == pid)


def saved_updates(run):
    with np.load(run / "checkpoint.npz") as checkpoint:
        return int(checkpoint["updates"])


def ended(process, seconds=60):
    """The exit status and standard error."""
    _, errors = process.communicate(timeout=seconds)
    return process.returncode, errors


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def all_gone(processes, seconds=10):
    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    return wait_for(lambda: not any(map(running, processes)), seconds)
