"""With a window, one seed gives one x, to the bit."""

import os
import signal

import numpy as np
import pytest

import degas_zmq as dz
from degas_zmq.engine.sampling import Sampler
from degas_zmq.engine.settings import Settings
from tests.faults.processes import Regression, ended, saved_updates, working
from tests.fixed_points import problems
from tests.fixed_points.runs import operator, table, x_of
from tests.support import degas, result_of, wait_for

OPTIONS = {"window": 6, "seed": 3, "tol": 1e-5}
FLAGS = [f"--{name}={value}" for name, value in OPTIONS.items()]
each_operator = pytest.mark.parametrize("name", ["Reversal", "Sites", "Mean"])


def alone(name):
    return dz.solve(getattr(problems, name)(), workers=0, **OPTIONS)


def test_update_k_reads_the_iterate_of_a_window_before():
    problem, width, updates = problems.Reversal(), 5, 70
    result = dz.solve(problem, workers=3, window=width, max_updates=updates)
    draws = Sampler(Settings(), problems.BLOCKS, None, in_turn=False)
    iterates = [problem.x0]
    for k in range(updates):
        i, x = draws.numbered(k), iterates[-1].copy()
        x[problem.blocks[i]] = problem.block(i, iterates[max(k - width + 1, 0)])
        iterates.append(x)
    assert np.array_equal(result.x, iterates[-1])
    assert result.delays == [1, 1, 1, 1, updates - 4]


@each_operator
@pytest.mark.parametrize("workers", [1, 3, 8])
def test_the_number_of_workers_changes_no_bit(name, workers):
    problem, expected = getattr(problems, name)(), alone(name)
    result = dz.solve(problem, workers=workers, **OPTIONS)
    problem.check(result.x)
    assert np.array_equal(result.x, expected.x)
    assert (result.updates, result.residual) == (expected.updates, expected.residual)


@each_operator
def test_a_killed_worker_and_a_killed_master_change_no_bit(name, tmp_path, launch):
    pace = ["--task-seconds", 0.04, "--checkpoint-seconds", 0.05, "--workers", 3]
    master = launch("solve", *operator(name), *FLAGS, *pace, "--out", tmp_path)
    os.kill(next(iter(working(tmp_path, 3))), signal.SIGKILL)
    before = wait_for(lambda: saved_updates(tmp_path))
    wait_for(lambda: saved_updates(tmp_path) > before + 10)
    master.kill()
    ended(master)
    assert degas("solve", "--resume", "--out", tmp_path, "--workers", 2).returncode == 0
    expected, result = alone(name), result_of(tmp_path)
    assert 0 < result["resumed_at"] < result["updates"] == expected.updates
    assert np.array_equal(x_of(tmp_path), expected.x)


@each_operator
@pytest.mark.parametrize("measure", ["auto", "often"])
def test_stopping_at_limits_changes_no_bit(name, measure, tmp_path):
    problem, options = getattr(problems, name)(), OPTIONS | {"workers": 0, "measure": measure}
    for limit in (0, 2, 32, 33, 101, None):
        result = dz.solve(problem, out=tmp_path, resume=True, max_updates=limit, **options)
    assert np.array_equal(result.x, dz.solve(problem, **options).x)


def test_a_frozen_worker_does_not_hold_up_the_window(tmp_path, launch):
    pace = ["--task-seconds", 0.01, "--workers", 3, "--worker-timeout", 1_000]
    master = launch("solve", *operator("Reversal"), *FLAGS, *pace, "--out", tmp_path)
    os.kill(next(iter(working(tmp_path, 3))), signal.SIGSTOP)
    assert ended(master)[0] == 0
    assert np.array_equal(x_of(tmp_path), alone("Reversal").x)


@pytest.mark.parametrize("method", ["bcd", "admm"])
@pytest.mark.parametrize("flag", ["--window=4", "--sampling=turns"])
def test_the_papers_methods_take_a_window_and_turns(method, flag, tmp_path):
    problem, run = Regression(tmp_path), tmp_path / "run"
    flags = ["--method", method, "--blocks", 4, "--workers", 2, flag, "--out", run]
    assert degas("solve", *problem.flags, *flags).returncode == 0
    problem.check_optimum(run)
    if flag == "--window=4":
        assert [row["count"] for row in table(run / "delays.csv")][:-1] == ["1"] * 3
    else:
        spans = [span for span in table(run / "timeline.csv") if span["operation"] == "update"]
        spans.sort(key=lambda span: float(span["start"]))
        counts = np.bincount([int(span["block"]) for span in spans])
        assert np.ptp(counts) <= 2
