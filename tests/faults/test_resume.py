"""Masters that are signalled or killed, and what `--resume` makes of their folders."""

import json
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from tests.faults.processes import (
    Regression,
    check_fixed_point,
    ended,
    operator,
    saved_updates,
    status_of,
    worker_in,
    working,
)
from tests.support import degas, result_of, wait_for

INT, TERM, USR1, HUP = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP
METHODS = ["auto", "rows", "columns", "bcd", "admm", "extended-admm", "extended-admm-printed"]


@pytest.mark.parametrize(
    ("blow", "bind"),
    [(signal.SIGKILL, []), (signal.SIGSTOP, ["--bind", "127.0.0.1"])],
    ids=["SIGKILL-ipc", "SIGSTOP-tcp"],
)
def test_a_run_survives_all_workers_but_one_and_then_its_master(
    launch, run, lasso, temporary, blow, bind
):
    flags = [*lasso.flags, "--method", "admm", "--out", run, *bind, "--worker-timeout", 1.5]
    master = launch("master", *flags, "--task-seconds", 0.03, "--checkpoint-seconds", 0.2)
    survivor, *victims = (launch("worker", run / "connect.json") for _ in range(3))
    working(run, 3)
    for victim in victims:
        victim.send_signal(blow)
    wait_for(lambda: all(worker_in(run, victim.pid)["health"] == "lost" for victim in victims))
    alone_since = status_of(run)["updates"]
    wait_for(lambda: saved_updates(run) > alone_since)
    master.kill()
    ended(master)
    saved = saved_updates(run)
    resumed = degas("master", *flags, "--resume")
    assert resumed.returncode == 0, resumed.stderr
    lasso.check_optimum(run)
    result = result_of(run)
    assert [worker["pid"] for worker in result["workers"]] == [survivor.pid]
    assert result["resumed_at"] == saved == result["updates"] - result["workers"][0]["updates"]
    for worker in [survivor, *(victims if blow == signal.SIGSTOP else [])]:
        worker.send_signal(signal.SIGCONT)
        assert ended(worker, 20)[0] == 0
    assert not any(temporary.iterdir())


def test_a_master_that_is_stopped_and_continued_loses_nothing(launch, run):
    flags = [*operator("Steady"), "--workers", 2, "--task-seconds", 0.02, "--worker-timeout", 1]
    master = launch("solve", *flags, "--out", run)
    working(run, 2)
    master.send_signal(signal.SIGSTOP)
    with pytest.raises(subprocess.TimeoutExpired):
        master.wait(2.5)
    master.send_signal(signal.SIGCONT)
    assert ended(master) == (0, "")
    check_fixed_point(run)


@pytest.mark.parametrize(
    ("method", "number"), list(zip(METHODS, [INT, TERM, USR1] * 3, strict=False))
)
def test_every_method_saves_on_a_signal_and_resumes(launch, tmp_path, run, method, number):
    case = Regression(tmp_path, "logistic")
    flags = [*case.flags, "--method", method, "--blocks", 4, "--out", run]
    master = launch("solve", *flags, "--workers", 2, "--task-seconds", 0.05, "--tol", 0)
    working(run)
    master.send_signal(number)
    assert ended(master)[0] == 128 + number
    first = result_of(run)
    assert first["status"] == "interrupted" and saved_updates(run) == first["updates"] > 0
    if method.endswith("printed"):  # it settles beside the optimum
        assert degas("solve", *flags, "--resume", "--max-updates", 300).returncode == 3
    else:
        assert degas("solve", *flags, "--resume", "--workers", 0).returncode == 0
        case.check_optimum(run)
    assert result_of(run)["resumed_at"] == first["updates"]


@pytest.mark.parametrize(("number", "workers"), [(INT, 0), (TERM, 2), (USR1, 0), (HUP, 2)])
def test_an_operator_resumes_from_its_very_iterate(launch, run, number, workers):
    flags = [*operator("Steady"), "--workers", workers, "--task-seconds", 0.05, "--out", run]
    master = launch("solve", *flags, preexec_fn=lambda: signal.signal(HUP, signal.SIG_DFL))
    working(run)
    master.send_signal(number)
    assert ended(master)[0] == 128 + number
    with np.load(run / "checkpoint.npz") as checkpoint:
        iterate = checkpoint["state_iterate"]
    again = ["solve", "--resume", "--out", run, "--workers", 0]
    assert degas(*again, "--max-updates", saved_updates(run)).returncode == 3
    with np.load(run / "model.npz") as model:
        assert iterate.any() and np.array_equal(model["x"], iterate)


def test_a_second_ctrl_c_ends_a_master_that_is_stuck(launch, run, tmp_path):
    master = launch("solve", *operator("Stuck"), "--workers", 0, "--out", run)
    wait_for((tmp_path / "stuck").exists)
    wait_for(lambda: master.send_signal(INT) or master.poll() is not None, 20)
    assert master.returncode == -INT


def test_100_kills_during_checkpoints(run):
    flags = [*operator("Large"), "--workers", "0", "--task-seconds", "0.005", "--tol", "0"]
    command = [sys.executable, Path(__file__).with_name("killer.py"), "100", run, *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=170)
    assert (done.returncode, done.stderr) == (0, "")
    kills = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(kills) == 100 and sum(kill["mid_write"] for kill in kills) >= 20
    assert all(later["resumed_at"] == earlier["updates"] for earlier, later in pairwise(kills))
    limit = kills[-1]["updates"] + 10
    assert degas("solve", *flags, "--out", run, "--resume", "--max-updates", limit).returncode == 3
    assert {path.name for path in run.glob(".*")} == {".lock"}


def test_a_worker_that_starts_before_the_resumed_master_has_loaded_waits_for_it(launch, run):
    """The folder's last master said that the run had ended."""
    flags = [*operator("Late"), "--out", run]
    degas("solve", *flags, "--workers", 1, "--max-updates", 4)
    Path("hold").touch()
    master = launch("master", *flags, "--resume")
    wait_for(lambda: not (run / "connect.json").exists())
    worker = launch("worker", run, *operator("Steady"))
    assert "starting" in degas("status", run).stdout
    Path("hold").unlink()
    assert (ended(master)[0], ended(worker)[0]) == (0, 0)


def test_two_masters_cannot_hold_one_folder(launch, run):
    flags = ["solve", *operator("Large"), "--workers", 1, "--task-seconds", 0.02, "--out", run]
    first = launch(*flags)
    working(run)
    connection = (run / "connect.json").read_bytes()
    for second in [launch(*flags, *more) for more in ([], ["--resume"], ["--overwrite"])]:
        status, errors = ended(second)
        assert status == 2 and "another master is running" in errors
    assert first.poll() is None and (run / "connect.json").read_bytes() == connection


def test_resuming_on_other_data_or_another_problem_is_refused(launch, tmp_path, run, lasso):
    shared = ["solve", "--workers", 0, "--out", run]
    assert degas(*shared, *lasso.flags, "--max-updates", 1, "--method", "bcd").returncode == 3
    before = {path.name: path.read_bytes() for path in run.iterdir()}
    X, y = lasso.X.copy(), lasso.y.copy()
    X[17, 3] += 1e-9
    y[17] += 1e-9
    np.savez("features.npz", X=X, y=lasso.y)
    np.savez("targets.npz", X=lasso.X, y=y)
    for difference, flags in {
        "data": [*lasso.flags, "--data", "features.npz"],
        "targets": [*lasso.flags, "--data", "targets.npz"],
        "l1": ["--l1", 0.03],
        "l2": ["--l2", 0.1],
        "intercept": ["--no-intercept"],
        "": operator("Steady"),
    }.items():
        done = degas(*shared, "--resume", *flags)
        assert done.returncode == 2 and f"with different {difference}" in done.stderr
    assert degas(*shared, *lasso.flags).returncode == 2
    assert {path.name: path.read_bytes() for path in run.iterdir()} == before
    moved = lasso.path.rename(tmp_path / "moved.npz")
    assert degas(*shared, "--resume", *lasso.flags, "--data", moved).returncode == 0
    lasso.check_optimum(run)
