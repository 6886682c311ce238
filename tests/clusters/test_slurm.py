"""Every template, and `submit`, on a real Slurm with two nodes."""

import csv
import json
import shutil

import pytest

from tests.clusters.machines import ROOT, mpi_environment
from tests.support import result_of, wait_for

SMALL = ("--ntasks=3", "--nodes=2")
# Minutes of work while padded. A resumed job reads its configuration again, and finds no padding.
SLOW = 'method = "admm"\ncheckpoint_seconds = 1000\ntask_seconds = 0.25'
GRID = '[grid]\nalgorithm = ["degas", "arock"]\nseed = [0, 1]'


@pytest.fixture
def clone(tmp_path):
    for name in ("slurm", "configs"):
        shutil.copytree(ROOT / name, tmp_path / "clone" / name)
    return tmp_path / "clone"


def logs(folder):
    return "\n".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))


def updates_so_far(run):
    return json.loads((run / "status.json").read_text())["updates"]


def remove_padding(lasso):
    lasso.config.write_text(lasso.config.read_text().replace("task_seconds = 0.25", ""))


def summary(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", ["lasso", "logistic", "mpi"])
def test_a_template_runs_unedited_on_both_nodes(slurm, clone, name):
    if name == "mpi":
        mpi_environment()
    job = slurm.sbatch(f"slurm/{name}.sh", cwd=clone)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    (run,) = (clone / "runs").iterdir()
    result = result_of(run)
    assert result["status"] == "converged" and result["gap"] <= 1e-6
    assert result["problem"] == ("logistic" if name == "logistic" else "lasso")
    assert result["transport"] == ("mpi" if name == "mpi" else "zmq")
    assert len(result["workers"]) == 9
    assert {worker["node"] for worker in result["workers"] if worker["tasks"]} == {"n1", "n2"}
    assert "error" not in logs(clone).lower()


def test_the_array_template_shares_out_a_grid(slurm, clone, lasso):
    lasso.add(f'method = "rows"\n{GRID}')
    job = slurm.sbatch(*SMALL, "slurm/grid.sh", lasso.config, cwd=clone)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    (folder,) = (clone / "runs").iterdir()
    rows = summary(folder)
    assert [(row["status"], row["workers"]) for row in rows] == [("converged", "2")] * 4
    assert logs(clone).count("converged after") == 4 and "(earlier)" not in logs(clone)
    for row in rows:
        lasso.check(folder / row["run"])
    assert "4 converged" in (folder / "report.html").read_text()


@pytest.mark.parametrize("transport", ["zmq", "mpi"])
def test_submit_runs_a_job_and_keeps_text_as_text(slurm, tmp_path, lasso, transport):
    if transport == "mpi":
        mpi_environment()
    nasty = "a b'\"$(touch hacked)`touch hacked`;%j\n#"
    config = lasso.config.rename(lasso.config.with_name(f"{nasty}.toml"))
    config.write_text(config.read_text() + '[slurm]\nnodes = 2\ntasks = 5\nsetup = "echo one"')
    job = slurm.run(
        *("degas-zmq", "submit", config, "--out", nasty, "--transport", transport, "--tasks", 3),
        *("--partition", "debug", "--time", 10, "--sbatch=--comment=it's # $(text)"),
        cwd=tmp_path,
    )
    assert slurm.wait(job) == {"COMPLETED"}, logs(tmp_path)
    lasso.check(tmp_path / nasty)
    result = result_of(tmp_path / nasty)
    assert (result["transport"], len(result["workers"])) == (transport, 2)
    assert (
        slurm.run("squeue", "-h", "-t", "all", "-j", job, "-o", "%k %l") == "it's # $(text) 10:00"
    )
    assert logs(tmp_path).startswith("one\n") and not list(tmp_path.rglob("hacked"))


def test_submit_runs_a_grid_over_both_transports(slurm, tmp_path, lasso):
    mpi_environment()
    lasso.add('workers = 2\n[grid]\ntransport = ["zmq", "mpi"]')
    job = slurm.run("degas-zmq", "submit", lasso.config, "--tasks", 4, cwd=tmp_path)
    assert slurm.wait(job) == {"COMPLETED"}, logs(tmp_path)
    rows = summary(tmp_path / "runs" / f"lasso-{job}")
    assert [(row["transport"], row["workers"], row["status"]) for row in rows] == [
        ("zmq", "2", "converged"),
        ("mpi", "2", "converged"),
    ]


def test_mpi_starts_whatever_the_heap_holds(slurm, tmp_path, lasso):
    mpi_environment()
    options = ["--transport", "mpi", "--nodes", 2, "--tasks", 3, "--out", "run"]
    dirty = ["--setup", "export MALLOC_PERTURB_=90"]
    job = slurm.run("degas-zmq", "submit", lasso.config, *options, *dirty, cwd=tmp_path)
    assert slurm.wait(job) == {"COMPLETED"}, logs(tmp_path)
    lasso.check(tmp_path / "run")


def test_workers_are_told_the_custom_operator(slurm, clone):
    (clone / "halving.py").write_text(
        "from degas_zmq.engine.operator import FunctionOperator\n"
        "operator = FunctionOperator(lambda x, block: x[block] / 2, [1.0, 2.0, 3.0], 3)\n"
    )
    (clone / "own.toml").write_text('operator = "halving:operator"')
    job = slurm.sbatch(*SMALL, "slurm/lasso.sh", "own.toml", "run", "--tol", 1e-12, cwd=clone)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    assert result_of(clone / "run")["gap"] <= 1e-12


def test_a_rejected_job_gives_slurms_reason(slurm, lasso):
    error = slurm.run("degas-zmq", "submit", lasso.config, "--partition", "nowhere", status=2)
    assert "invalid partition" in error and "sinfo" in error and error.count("\n") == 1


def test_a_failing_setup_line_stops_the_job(slurm, tmp_path, lasso):
    job = slurm.run("degas-zmq", "submit", lasso.config, "--setup", "false", cwd=tmp_path)
    assert slurm.wait(job) == {"FAILED"} and not (tmp_path / "runs").exists()


def test_bad_input_fails_the_job_with_one_message(slurm, clone):
    job = slurm.sbatch("slurm/lasso.sh", "absent.toml", cwd=clone)
    assert slurm.wait(job) == {"FAILED"}
    assert logs(clone).count("\n") == 1 and "cannot read absent.toml" in logs(clone)


@pytest.mark.parametrize("name", ["lasso", "mpi"])
@pytest.mark.parametrize("cause", ["requeue", "time limit"])
def test_a_job_saves_requeues_and_resumes(slurm, clone, lasso, name, cause):
    if name == "mpi":
        mpi_environment()
    lasso.add(SLOW)
    job = slurm.sbatch(*SMALL, f"slurm/{name}.sh", lasso.config, "run", cwd=clone)
    done = wait_for(lambda: updates_so_far(clone / "run"))
    remove_padding(lasso)
    if cause == "requeue":
        slurm.run("scontrol", "requeue", job)
    else:  # what --signal=B:USR1 does, without the wait for Slurm's half-minute clock
        slurm.run("scancel", "--batch", "--signal=USR1", job)
    slurm.restart_now(job)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    assert result_of(clone / "run")["resumed_at"] >= done, logs(clone)
    lasso.check(clone / "run")
    assert "Interrupted" in logs(clone) and "Converged" in logs(clone)


def test_slurms_own_warning_of_the_time_limit_is_heeded(slurm, clone, lasso):
    lasso.add(SLOW)
    job = slurm.sbatch(*SMALL, "slurm/lasso.sh", lasso.config, "run", cwd=clone)
    done = wait_for(lambda: updates_so_far(clone / "run"))
    remove_padding(lasso)
    slurm.run("scontrol", "update", f"job={job}", "TimeLimit=2")
    slurm.restart_now(job)
    slurm.run("scontrol", "update", f"job={job}", "TimeLimit=60")
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    assert result_of(clone / "run")["resumed_at"] >= done
    lasso.check(clone / "run")


def test_one_job_of_an_array_requeues_alone(slurm, clone, lasso):
    lasso.add('method = "admm"\ntask_seconds = 0.01\n[grid]\nseed = [0, 1]')
    job = slurm.sbatch(*SMALL, "--array=0-1", "slurm/grid.sh", lasso.config, "grid", cwd=clone)
    wait_for(lambda: any(updates_so_far(run) for run in (clone / "grid").glob("*seed=1")))
    slurm.run("scancel", "--batch", "--signal=USR1", f"{job}_1")
    slurm.restart_now(f"{job}_1")
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    rows = summary(clone / "grid")
    assert [row["status"] for row in rows] == ["converged"] * 2
    assert [int(row["resumed_at"]) > 0 for row in rows] == [False, True]


def test_a_killed_worker_does_not_end_the_job(slurm, clone, lasso):
    lasso.add('method = "admm"\ntask_seconds = 0.005\nworker_timeout = 2')
    job = slurm.sbatch(*SMALL, "slurm/lasso.sh", lasso.config, "run", cwd=clone)
    wait_for(lambda: updates_so_far(clone / "run"))
    victim = json.loads((clone / "run/status.json").read_text())["workers"][0]["pid"]
    slurm.run("sh", "-c", f"kill -KILL {victim}")
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    assert [worker["health"] for worker in result_of(clone / "run")["workers"]] == ["lost", "live"]
    lasso.check(clone / "run")


def test_a_cancelled_job_saves_and_stays_cancelled(slurm, clone, lasso):
    lasso.add(SLOW)
    job = slurm.sbatch(*SMALL, "slurm/lasso.sh", lasso.config, "run", cwd=clone)
    done = wait_for(lambda: updates_so_far(clone / "run"))
    slurm.run("scancel", job)
    assert slurm.wait(job) == {"CANCELLED"}
    result = result_of(clone / "run")
    assert result["status"] == "interrupted" and result["updates"] >= done
