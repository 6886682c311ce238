"""Real ranks under mpiexec, from the command line and from Python."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from tests.clusters.machines import (
    mpi_environment,
    mpiexec,
    open_mpi_environment,
    with_own_shared_memory,
)
from tests.support import COMMAND, degas, result_of, wait_for

SOLVE = [*COMMAND, "solve", "--transport", "mpi"]
PRELUDE = """
import asyncio, os, time
import numpy as np
import degas_zmq as dz
from mpi4py import MPI
rank = MPI.COMM_WORLD.Get_rank()
def halve(x, block):
    return x[block] / 2 + 1
"""


def script(tmp_path, text, ranks=3):
    (tmp_path / "script.py").write_text(PRELUDE + text)
    return mpiexec(ranks, sys.executable, "script.py", cwd=tmp_path)


@contextmanager
def running(lasso, run, *flags):
    """A slow job, once it has a checkpoint: the launcher, and the workers' ids."""
    slow = ["--method", "admm", "--task-seconds", "0.05", "--checkpoint-seconds", "0.1", *flags]
    command = with_own_shared_memory("mpiexec", "-n", 3, *SOLVE, lasso.config, "--out", run, *slow)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=mpi_environment(), **quiet) as launcher:
        try:
            wait_for(lambda: np.load(run / "checkpoint.npz")["updates"] > 0)
            workers = json.loads((run / "status.json").read_text())["workers"]
            yield launcher, [worker["pid"] for worker in workers]
        finally:
            launcher.terminate()


def test_the_command_reaches_the_optimum_and_prints_once(tmp_path, lasso):
    done = mpiexec(4, *SOLVE, lasso.config, "--out", tmp_path / "run", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    result = json.loads(done.stdout)
    assert (result["transport"], len(result["workers"])) == ("mpi", 3)
    lasso.check(tmp_path / "run")


def test_a_limit_is_the_jobs_exit_status(tmp_path, lasso):
    limit = ["--method", "bcd", "--max-updates", 5]
    assert mpiexec(2, *SOLVE, lasso.config, "--out", tmp_path / "run", *limit).returncode == 3


def test_every_rank_gets_the_result_of_each_python_call(tmp_path):
    done = script(
        tmp_path,
        """
MPI.COMM_WORLD.isend("the caller's own", (rank + 1) % 3, tag=1).wait()
first = dz.fixed_point(halve, np.zeros(8), blocks=4, transport="mpi", tol=1e-12)
second = asyncio.run(dz.fixed_point_async(halve, np.ones(8), blocks=2, transport="mpi"))
assert MPI.COMM_WORLD.recv(tag=1) == "the caller's own"
np.save(f"{rank}.npy", [first.x, second.x])
""",
    )
    assert done.returncode == 0, done.stderr
    answers = np.array([np.load(tmp_path / f"{rank}.npy") for rank in range(3)])
    np.testing.assert_allclose(answers, 2, atol=1e-5)
    assert (answers == answers[0]).all()


def test_a_waiting_rank_leaves_its_core_free(tmp_path):
    done = script(
        tmp_path,
        """
dz.fixed_point(halve, np.zeros(1), blocks=1, transport="mpi")  # the imports
used = time.process_time()
time.sleep(1 if rank == 2 else 0)
dz.fixed_point(halve, np.zeros(1), blocks=1, transport="mpi", task_seconds=2, max_updates=0)
np.save(f"{rank}.npy", time.process_time() - used)
""",
    )
    assert done.returncode == 0, done.stderr
    # Of three seconds' wait, a spinning rank would use a third even on a shared core.
    assert max(np.load(tmp_path / f"{rank}.npy") for rank in range(3)) < 0.6


@pytest.mark.parametrize(
    "call",
    [
        "dz.fixed_point(lambda x, b: x[b] + (1 / 0 if rank == 2 else 1), **shared)",
        "dz.fixed_point(halve, callback=lambda progress: 1 / 0, **shared)",
        "1 / (rank - 1); dz.fixed_point(halve, wait_seconds=1, **shared)",
    ],
    ids=["in a worker", "in the master", "before the call"],
)
def test_an_exception_on_one_rank_ends_the_job_with_it(tmp_path, call):
    done = script(tmp_path, f"shared = dict(x0=np.zeros(40), transport='mpi')\n{call}")
    assert done.returncode != 0 and "division by zero" in done.stderr


def test_a_rank_that_cannot_start_fails_the_run(tmp_path):
    (tmp_path / "problem.py").write_text(
        PRELUDE + "from degas_zmq.engine.operator import FunctionOperator\n"
        "def make():\n"
        "    assert rank != 2, 'no licence here'\n"
        "    return FunctionOperator(lambda x, b: x[b] + 1, np.zeros(4), 4)"
    )
    endless = ["--operator", "problem:make", "--max-seconds", 1000]
    done = mpiexec(3, *SOLVE, *endless, "--out", "run", cwd=tmp_path)
    assert done.returncode == 1 and "error: rank 2" in done.stderr
    assert "no licence here" in result_of(tmp_path / "run")["error"]


def test_a_rank_that_cannot_read_the_configuration_ends_the_job(tmp_path, lasso):
    sound = [*SOLVE, lasso.config, "--wait-seconds", 1]
    done = mpiexec(1, *sound, ":", "-n", 1, *SOLVE, "absent.toml", cwd=tmp_path)
    assert done.returncode != 0 and "cannot read absent.toml" in done.stderr


def test_bad_data_is_reported_once(tmp_path):
    done = mpiexec(3, *SOLVE, "--data", "absent.csv", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("absent.csv does not exist") == 1


def test_a_world_of_one_says_how_to_launch(tmp_path, lasso):
    done = degas("solve", lasso.config, "--transport", "mpi", env=mpi_environment(), cwd=tmp_path)
    assert done.returncode == 2 and "mpiexec -n" in done.stderr and done.stderr.count("\n") == 1


@pytest.mark.parametrize("missing", ["library", "mpi4py"])
def test_without_mpi_the_message_says_what_to_install(tmp_path, lasso, missing):
    environment = {**mpi_environment(), "MPI4PY_LIBMPI": "/absent/libmpi.so"}
    if missing == "mpi4py":
        (tmp_path / "mpi4py.py").write_text("raise ModuleNotFoundError('No module named mpi4py')")
    done = degas("solve", lasso.config, "--transport", "mpi", env=environment, cwd=tmp_path)
    assert done.returncode == 2 and "pip install" in done.stderr and done.stderr.count("\n") == 1


def test_forgetting_the_transport_is_pointed_out(tmp_path, lasso):
    done = mpiexec(2, *COMMAND, "solve", lasso.config, "--workers", 0, cwd=tmp_path)
    assert done.stderr.count("give --transport mpi") == 1


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_the_launcher_saves_the_run(tmp_path, lasso, number):
    with running(lasso, tmp_path / "run") as (launcher, _):
        launcher.send_signal(number)
        launcher.wait(60)
    assert result_of(tmp_path / "run")["status"] == "interrupted"


@pytest.mark.parametrize(("victim", "transport"), [("worker", "mpi"), ("master", "zmq")])
def test_a_killed_job_resumes_to_the_optimum(tmp_path, lasso, victim, transport):
    run = tmp_path / "run"
    with running(lasso, run) as (launcher, workers):
        ranks = psutil.Process(workers[0]).parent().children()
        (master,) = (rank.pid for rank in ranks if rank.pid not in workers)
        os.kill(master if victim == "master" else workers[0], signal.SIGKILL)
        assert launcher.wait(60) != 0
    wait_for(lambda: not any(rank.is_running() and rank.status() != "zombie" for rank in ranks))
    resume = ["--out", run, "--resume"]
    done = mpiexec(4, *SOLVE, *resume) if transport == "mpi" else degas("solve", *resume)
    assert done.returncode == 0, done.stderr
    result = result_of(run)
    assert result["resumed_at"] > 0 and result["transport"] == transport
    lasso.check(run)


def test_a_local_grid_runs_under_open_mpi_with_more_ranks_than_cores(tmp_path, lasso):
    environment = open_mpi_environment(tmp_path)
    environment["OMPI_MCA_orte_set_default_slots"] = "2"  # as on two cores, whatever there are
    lasso.add('transport = "mpi"\nworkers = 2\n[grid]\nseed = 0')
    done = degas("experiment", lasso.config, "--out", tmp_path / "grid", env=environment)
    assert done.returncode == 0, done.stderr
    (run,) = (tmp_path / "grid").glob("*seed=0")
    assert (result_of(run)["transport"], len(result_of(run)["workers"])) == ("mpi", 2)
    lasso.check(run)
