"""`degas-zmq status` on live, frozen, dead and ended runs."""

import json
import os
import signal
import time

from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.status import read_status
from tests.faults.processes import ended, operator, saved_updates, worker_in, working
from tests.support import degas, result_of, wait_for

FLAGS = [*operator("Large"), "--workers", 2, "--task-seconds", 0.02, "--worker-timeout", 1]


def test_status_follows_a_run_from_life_to_death(launch, run):
    master = launch("solve", *FLAGS, "--checkpoint-seconds", 0.2, "--out", run)
    frozen, other = working(run, 2)
    os.kill(frozen, signal.SIGSTOP)
    wait_for(lambda: worker_in(run, frozen)["health"] == "lost" and saved_updates(run))
    headline, *lines = degas("status", run).stdout.splitlines()
    rows = [line.split() for line in lines if line]
    assert headline == f"{run}: running"
    assert {"residual", "updates", "rate", "delays"} <= {row[0] for row in rows}
    health = {int(row[2]): row[-1] for row in rows if row[0].isdigit()}
    assert health[frozen] == "lost" != health[other]

    master.send_signal(signal.SIGSTOP)
    os.waitpid(master.pid, os.WUNTRACED)
    for age, name in [(70, ".lock"), (60, "status.json")]:
        os.utime(run / name, (time.time() - age,) * 2)
    assert f"{run}: unresponsive" in degas("status", run).stdout

    master.kill()
    ended(master)
    shown = degas("status", run).stdout
    assert f"{run}: dead" in shown and "--resume" in shown
    assert json.loads(degas("status", run, "--json").stdout)["status"] == "dead"


def test_a_master_is_seen_without_its_lock_and_missed_as_soon_as_it_dies(launch, run, monkeypatch):
    """As from another machine, on a file system that does not share locks."""
    master = launch("solve", *FLAGS, "--out", run)
    working(run)
    monkeypatch.setattr(RunFolder, "is_held", lambda self: False)
    assert read_status(RunFolder(run)).state == "running"
    master.kill()
    master.wait()
    assert read_status(RunFolder(run)).state == "dead"


def test_status_of_an_ended_run_is_its_result(run, lasso):
    degas("solve", *lasso.flags, "--workers", 1, "--out", run)
    result, shown = result_of(run), degas("status", run).stdout
    assert shown.startswith(f"{run}: converged\n") and f"{result['gap']:.2e}" in shown
    assert json.loads(degas("status", run, "--json").stdout).items() >= result.items()


def test_status_of_no_run_is_an_error(run):
    done = degas("status", run)
    assert done.returncode == 2 and "holds no run" in done.stderr and not run.exists()
