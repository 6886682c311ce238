"""A sharded operator on real workers: who loads what, and what the run survives."""

import os
import signal

import pytest

import degas_zmq as dz
from tests.faults.processes import ended, saved_updates, status_of, working
from tests.fixed_points.problems import BLOCKS, Sites, named, notes
from tests.fixed_points.runs import operator, x_of
from tests.support import degas, result_of, wait_for

WORKER = ("--operator", named("Sites"))


def loaded(log):
    return {pid: set(map(int, lines)) for pid, lines in notes(log).items()}


@pytest.mark.parametrize(("replicas", "each"), [(1, 2), (None, 4)])
def test_each_worker_loads_its_share_and_the_master_none(tmp_path, replicas, each):
    problem = Sites(log=tmp_path)
    problem.check(dz.solve(problem, workers=4, replicas=replicas).x)
    shares = loaded(tmp_path)
    assert os.getpid() not in shares and set().union(*shares.values()) == set(range(BLOCKS))
    assert len(shares) == 4 and max(map(len, shares.values())) <= each


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"sampling": "turns"}, {"algorithm": "sync"}, {"window": 5}]
)
def test_every_order_of_updates_reaches_the_fixed_point(options):
    problem = Sites(size=800)
    problem.check(dz.solve(problem, **{"workers": 3} | options).x)


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("fault", ["kill", "freeze", "join", "kill the master"])
def test_a_run_survives(fault, replicas, tmp_path, launch):
    run = tmp_path / "run"
    pace = ["--task-seconds", 0.02, "--worker-timeout", 2, "--checkpoint-seconds", 0.1]
    flags = [*pace, "--replicas", replicas, "--min-workers", 3, "--tol", 1e-4, "--out", run]
    master = launch("master", *operator("Sites", log=tmp_path, factor=0.9), *flags)
    workers = [launch("worker", run, *WORKER) for _ in range(3)]
    working(run, 3)
    if fault == "join":
        joiner = launch("worker", run, *WORKER)
    elif fault == "kill the master":
        wait_for(lambda: saved_updates(run))
        master.kill()
        master.wait()
        master = launch("master", "--resume", "--min-workers", 3, "--out", run)
    else:
        workers[0].send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
    status, errors = ended(master, 150)
    assert status == 0, errors
    Sites(factor=0.9).check(x_of(run))
    if fault == "join":
        assert loaded(tmp_path)[joiner.pid] and result_of(run)["workers"][3]["updates"]


def test_a_worker_loads_only_what_it_holds_and_a_missing_block_is_waited_for(tmp_path, launch):
    run = tmp_path / "run"
    master = launch("master", *operator("Sites", log=tmp_path), "--out", run)
    first = launch("worker", run, *WORKER, "--holds", "0,3-5")
    wait_for(lambda: any("can load blocks 1-2,6-7" in w for w in status_of(run)["warnings"]))
    second = launch("worker", run, *WORKER, "--holds", "1-3,6,7")
    assert ended(master)[0] == 0
    Sites().check(x_of(run))
    assert loaded(tmp_path) == {first.pid: {0, 3, 4, 5}, second.pid: {1, 2, 3, 6, 7}}


def test_a_block_that_nobody_brings_ends_the_run_by_name(tmp_path, launch):
    run = tmp_path / "run"
    worker = launch("worker", run, *WORKER, "--holds", "0-6")
    master = launch("master", *operator("Sites"), "--wait-seconds", 6, "--out", run)
    status, errors = ended(master)
    assert status == 1 and "no worker could load block 7" in errors
    assert ended(worker)[0] == 0


@pytest.mark.parametrize(
    ("name", "holds", "cause"),
    [("Sites", "0-8", "the blocks are 0 to 7"), ("Reversal", "0", "is for a ShardedOperator")],
)
def test_holds_that_do_not_fit_the_operator_are_refused(tmp_path, launch, name, holds, cause):
    launch("master", *operator(name), "--out", tmp_path)
    done = degas("worker", tmp_path, "--operator", named(name), "--holds", holds)
    assert done.returncode == 2 and cause in done.stderr


@pytest.mark.parametrize("holds", ["", "a", "3-1", "1,,2", "-1", "1.5"])
def test_holds_that_are_no_blocks_are_refused(tmp_path, holds):
    done = degas("worker", tmp_path, *WORKER, f"--holds={holds}")
    assert done.returncode == 2 and "as in 0,3-5" in done.stderr
