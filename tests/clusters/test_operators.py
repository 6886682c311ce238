"""A sharded, certified operator with parameters, a rule and a window: one x on every launcher."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import degas_zmq as dz
from tests.clusters.machines import ROOT, mpi_environment, mpiexec, with_own_shared_memory
from tests.faults.processes import saved_updates, working
from tests.fixed_points.problems import Damped, Sites, named
from tests.fixed_points.runs import operator, x_of
from tests.support import COMMAND, result_of, wait_for

FLAGS = [*operator("Sites", factor=0.6), "--algorithm", named("Damped"), "--window", 6]
SOLVE = [*COMMAND, "solve", "--transport", "mpi"]
CALL = """
import sys
import degas_zmq as dz
from tests.fixed_points.problems import Damped, Sites, digest
options = {"algorithm": Damped(), "window": 6, "transport": "mpi", "out": sys.argv[1]}
dz.solve(Sites(factor=0.6), max_updates=50, **options)
result = dz.solve(Sites(factor=0.6), resume=True, **options)
assert result.figures["largest"] == result.x.max()
"""


def check(run):
    expected = dz.solve(Sites(factor=0.6), algorithm=Damped(), window=6, workers=0)
    assert np.array_equal(x_of(run), expected.x)
    assert result_of(run)["figures"] == expected.figures


@pytest.mark.parametrize("workers", [1, 3, 8])
def test_under_mpi(workers, tmp_path):
    done = mpiexec(1 + workers, *SOLVE, *FLAGS, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    check(tmp_path)


def test_under_mpi_after_a_killed_rank_has_ended_the_job(tmp_path):
    pace = ["--task-seconds", 0.05, "--checkpoint-seconds", 0.1, "--out", tmp_path]
    command = with_own_shared_memory("mpiexec", "-n", 3, *SOLVE, *FLAGS, *pace)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=mpi_environment(), **quiet) as launcher:
        try:
            wait_for(lambda: saved_updates(tmp_path))
            os.kill(next(iter(working(tmp_path))), signal.SIGKILL)
            launcher.wait(60)
        finally:
            launcher.terminate()
    done = mpiexec(4, *SOLVE, "--resume", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert result_of(tmp_path)["resumed_at"] > 0
    check(tmp_path)


def test_from_python_under_mpi(tmp_path):
    done = mpiexec(3, sys.executable, "-c", CALL, tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert result_of(tmp_path)["resumed_at"] == 50
    check(tmp_path)


@pytest.mark.parametrize("template", ["lasso", "mpi"])
def test_under_a_slurm_template(slurm, template, tmp_path):
    if template == "mpi":
        mpi_environment()
    (tmp_path / "sites.toml").write_text(f'operator = "{named("Sites")}"\n[params]\nfactor = 0.6')
    script = ROOT / "slurm" / f"{template}.sh"
    job = slurm.sbatch("-N2", "-n5", script, "sites.toml", "run", *FLAGS[3:], cwd=tmp_path)
    assert slurm.wait(job) == {"COMPLETED"}, next(tmp_path.glob("slurm-*.out")).read_text()
    check(tmp_path / "run")
    assert {worker["node"] for worker in result_of(tmp_path / "run")["workers"]} == {"n1", "n2"}
