"""Real workers that fail, die, freeze or lose their master."""

import json
import os
import signal
import socket
from pathlib import Path

import psutil
import pytest

from degas_zmq.resources import usable_cores
from degas_zmq.transports.local.threads import VARIABLES
from tests.faults.processes import (
    all_gone,
    check_fixed_point,
    ended,
    family,
    operator,
    status_of,
    worker_in,
    working,
)
from tests.support import degas, require, result_of, wait_for

ENDLESS = [*operator("Large"), "--tol", 0, "--task-seconds", 0.02]


def test_a_workers_exception_reaches_the_user(run):
    done = degas("solve", *operator("Raising"), "--workers", 2, "--out", run, timeout=60)
    assert done.returncode == 1 and result_of(run)["status"] == "failed"
    assert "KeyError: 'no such sample'" in done.stderr and "trouble.py" in done.stderr


def test_a_worker_that_cannot_serve_says_why_and_the_others_carry_on(launch, run):
    master = launch("master", *ENDLESS, "--workers", 1, "--out", run)
    working(run)
    refused = degas("worker", run / "connect.json")
    assert refused.returncode == 2 and "--operator" in refused.stderr
    before = wait_for(lambda: (status := status_of(run))["warnings"] and status)
    wait_for(lambda: status_of(run)["updates"] > before["updates"] + 10)
    master.terminate()
    assert "cannot start: the master runs a custom operator" in ended(master)[1]


def test_a_lone_worker_with_other_data_fails_the_run_promptly(launch, run, lasso):
    master = launch("master", *lasso.flags, "--out", run)
    wait_for((run / "connect.json").exists)
    lasso.path.write_bytes(b"something else")
    refused = degas("worker", run / "connect.json")
    status, errors = ended(master, 30)
    assert (refused.returncode, status) == (2, 1)
    assert f"{lasso.path} holds different data" in errors


def test_a_worker_that_cannot_find_the_data_gets_it_from_the_master(launch, run, lasso):
    master = launch("master", *lasso.flags, "--out", run, "--bind", "127.0.0.1")
    wait_for((run / "connect.json").exists)
    lasso.path.unlink()
    worker = degas("worker", run / "connect.json")
    assert (worker.returncode, ended(master)[0]) == (0, 0)
    assert "the run has ended" in worker.stderr
    lasso.check_optimum(run)


@pytest.mark.parametrize("victims", ["workers", "supervisor"])
def test_local_workers_that_are_killed_are_restarted(launch, run, victims):
    flags = [*operator("Steady"), "--workers", 2, "--task-seconds", 0.02]
    master = launch("solve", *flags, "--out", run)
    pids = working(run, 2)
    for pid in pids if victims == "workers" else [psutil.Process(min(pids)).ppid()]:
        os.kill(pid, signal.SIGKILL)
    status, errors = ended(master)
    assert status == 0 and "was restarted" in errors
    assert len(result_of(run)["workers"]) == 4
    check_fixed_point(run)


def test_restarts_are_bounded(run):
    done = degas("solve", *operator("Crashing"), "--workers", 1, "--out", run, timeout=60)
    assert done.returncode == 1 and "died of SIGKILL, after 5 restarts" in done.stderr


def test_a_killed_starter_leaves_no_process_and_no_file(launch, run, lasso, temporary):
    flags = ["--method", "bcd", "--workers", 3, "--task-seconds", 0.05]
    master = launch("solve", *lasso.flags, *flags, "--out", run)
    working(run, 3)
    others = family(master)
    mapped = {region.path for process in others for region in process.memory_maps()}
    assert len(others) == 4 and any(temporary.iterdir())
    master.kill()
    assert all_gone(others) and not any(temporary.iterdir())
    assert not any(path.startswith("/dev/shm") for path in mapped)
    assert "the process that started them is gone" in ended(master)[1]


def test_what_an_operator_starts_ends_with_the_run(launch, run, tmp_path):
    master = launch("solve", *operator("Endless"), "--workers", 1, "--out", run)
    child = psutil.Process(int(wait_for(lambda: next(tmp_path.glob("*.child"), None)).stem))
    master.kill()
    assert all_gone([child])


@pytest.mark.parametrize("flags", [[], ["--workers", 2]], ids=["plain", "supervised"])
def test_a_worker_whose_master_dies_waits_the_stated_time_and_says_why(launch, run, flags):
    master = launch("master", *ENDLESS, "--out", run)
    wait_for((run / "connect.json").exists)
    worker = launch("worker", run, *operator("Large"), "--wait-seconds", 3, *flags)
    working(run)
    master.kill()
    status, errors = ended(worker, 20)
    assert status == 1 and "no answer from the master for 3 s" in errors


@pytest.mark.parametrize("ending", ["killed", "finished"])
def test_a_worker_in_an_endless_task_does_not_outlive_its_run(launch, run, tmp_path, ending):
    master = launch("master", *operator("Stuck"), "--out", run, "--worker-timeout", 2)
    wait_for((run / "connect.json").exists)
    worker = launch("worker", run, *operator("Stuck"), "--wait-seconds", 2)
    wait_for((tmp_path / "stuck").exists)
    since = status_of(run)["seconds"]
    wait_for(lambda: status_of(run)["seconds"] > since + 3)
    assert worker.poll() is None
    if ending == "killed":
        master.kill()
    else:
        launch("worker", run, *operator("Steady"))
    status, errors = ended(worker, 30)
    assert (status, "no answer from the master" in errors) == (ending == "killed",) * 2


def test_a_worker_stopped_past_every_time_out_rejoins(launch, run):
    launch("master", *ENDLESS, "--out", run, "--workers", 1, "--worker-timeout", 1)
    wait_for((run / "connect.json").exists)
    worker = launch("worker", run, *operator("Large"), "--wait-seconds", 2)
    working(run, 2)
    worker.send_signal(signal.SIGSTOP)
    wait_for(lambda: worker_in(run, worker.pid)["health"] == "lost")
    lost, since = worker_in(run, worker.pid), status_of(run)["seconds"]
    wait_for(lambda: status_of(run)["seconds"] > since + 1.5)
    worker.send_signal(signal.SIGCONT)
    wait_for(lambda: worker_in(run, worker.pid)["updates"] > lost["updates"])
    assert worker_in(run, worker.pid)["health"] != "lost" and len(status_of(run)["workers"]) == 2


@pytest.mark.parametrize("bind", [[], ["--bind", "127.0.0.1"]], ids=["ipc", "tcp"])
def test_a_task_longer_than_the_time_out_is_not_a_dead_worker(run, bind):
    """Were the worker taken for lost, the master would give up at once."""
    flags = ["--task-seconds", 3.5, "--worker-timeout", 1.5, "--max-updates", 0, "--workers", 1]
    done = degas("solve", *operator("Steady"), *flags, *bind, "--wait-seconds", 1.5, "--out", run)
    assert done.returncode == 3, done.stderr


def test_a_task_that_holds_the_interpreter_past_the_time_out_still_counts(run):
    flags = ["--workers", 2, "--worker-timeout", 0.5]
    assert degas("solve", *operator("Gripping"), *flags, "--out", run).returncode == 0
    check_fixed_point(run)


def test_a_worker_that_cannot_reach_the_master_names_the_addresses_that_it_tried(tmp_path):
    with socket.socket() as first, socket.socket() as second:  # bound here, and never listening
        for sock in (first, second):
            sock.bind(("127.0.0.1", 0))
        endpoints = [f"tcp://127.0.0.1:{sock.getsockname()[1]}" for sock in (first, second)]
        connection = {"format": 1, "endpoint": endpoints[0], "alternatives": endpoints[1:]}
        (tmp_path / "connect.json").write_text(json.dumps(connection))
        done = degas("worker", tmp_path / "connect.json", "--wait-seconds", 4, timeout=30)
    assert done.returncode == 1 and all(endpoint in done.stderr for endpoint in endpoints)


def test_the_wait_for_a_masters_file_is_bounded(run):
    done = degas("worker", run, "--wait-seconds", 0.5, timeout=30)
    assert done.returncode == 1 and "connect.json did not appear within 0.5 s" in done.stderr


def test_a_master_with_no_worker_left_saves_and_stops(launch, run):
    master = launch("master", *ENDLESS, "--out", run, "--worker-timeout", 1, "--wait-seconds", 4)
    worker = launch("worker", run, *operator("Large"))
    working(run)
    worker.kill()
    status, errors = ended(master, 30)
    assert status == 1 and "no worker for 4 s; start one, then resume" in errors
    assert (run / "checkpoint.npz").exists()


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=lambda s: s.name)
def test_local_workers_end_though_the_caller_ignores_sigterm_and_they_are_stopped(
    launch, run, ending
):
    def ignore():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)

    master = launch("solve", *ENDLESS, "--workers", 2, "--out", run, preexec_fn=ignore)
    frozen = [psutil.Process(pid) for pid in working(run, 2)]
    others = family(master)
    for process in others if ending == signal.SIGINT else frozen:
        process.suspend()
    master.send_signal(ending)
    assert all_gone(others)


@pytest.mark.parametrize("chosen", [None, 2])
def test_workers_share_the_cores_unless_the_user_has_chosen(run, monkeypatch, chosen):
    require(usable_cores() > 1, "two cores")
    for name in (*VARIABLES, "DEGAS_DEFAULT_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", str(chosen))
    workers = min(usable_cores(), 4)
    flags = ["--workers", workers, "--max-updates", 8]
    degas("solve", *operator("CountingThreads"), *flags, fresh=True)
    seen = {int(path.stem) for path in Path().glob("*.threads")}
    assert seen == {chosen or usable_cores() // workers}
