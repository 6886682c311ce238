"""Every template, and `submit`, on a real Slurm with two nodes."""

import csv
import json
import shutil
from functools import partial

import pytest

from tests.clusters.machines import OPEN_MPI, ROOT, mpi_environment, open_mpi_environment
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


def status_of(run):
    return json.loads((run / "status.json").read_text())


def updates_so_far(run):
    return status_of(run)["updates"]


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


def test_each_node_keeps_its_share_in_its_own_scratch(slurm, clone, parts, tmp_path):
    scratch = tmp_path / 'a "local" disk'
    flags = ["--replicas", 1, "--scratch", scratch / "$SLURMD_NODENAME"]
    job = slurm.sbatch("-N2", "-n5", "slurm/logistic.sh", parts.config, "run", *flags, cwd=clone)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    parts.check(clone / "run")
    result = result_of(clone / "run")
    shares = {worker["node"]: worker["shards"] for worker in result["workers"]}
    assert shares["n1"] + shares["n2"] == result["shards"] and min(shares.values()) > 0
    assert sorted(path.name for path in scratch.rglob("*")) == ["n1", "n2"]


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


def test_preempted_jobs_save_at_once_requeue_and_resume(slurm, clone, lasso):
    """Every kind of job in one pre-emption, whose grace time is longer than this test may take."""
    mpi_environment()
    lasso.add(SLOW)
    grid = lasso.config.with_name("grid.toml")
    grid.write_text(lasso.config.read_text() + "[grid]\nseed = 0")
    in_grid = "admm_degas_relaxation=1_straggler=0_seed=0"
    arguments = {
        "zmq": ["slurm/lasso.sh", lasso.config, "zmq"],
        "mpi": ["slurm/mpi.sh", lasso.config, "mpi"],
        f"zmqs/{in_grid}": ["--array=1", "slurm/grid.sh", grid, "zmqs"],
        f"mpis/{in_grid}": ["--array=1", "slurm/grid.sh", grid, "mpis", "--transport=mpi"],
    }
    jobs = {clone / run: slurm.sbatch(*SMALL, *rest, cwd=clone) for run, rest in arguments.items()}
    for run in jobs:
        wait_for(partial(updates_so_far, run))
    urgent = slurm.preempt()
    assert slurm.wait(urgent, 60) == {"COMPLETED"}, logs(clone)
    saved = {run: result_of(run) for run in jobs}
    assert {result["status"] for result in saved.values()} == {"interrupted"}, logs(clone)
    # A grid refuses a change of its settings, so these runs stay slow: see them pass that point.
    for job in jobs.values():
        slurm.restart_now(job)
    for run in jobs:
        wait_for(lambda run=run: updates_so_far(run) > saved[run]["updates"])
        assert status_of(run)["resumed_at"] == saved[run]["updates"] > 0
    slurm.run("scancel", *jobs.values())
    assert [slurm.wait(job) for job in jobs.values()] == [{"CANCELLED"}] * 4


def test_a_job_preempted_before_it_has_tasks_is_requeued_too(slurm, tmp_path, lasso):
    held = "touch started; until [[ -e go ]]; do sleep 0.1; done"
    options = ["--tasks", 2, "--out", "run", "--requeues", 0, "--setup", held]
    job = slurm.run("degas-zmq", "submit", lasso.config, *options, cwd=tmp_path)
    wait_for((tmp_path / "started").exists)
    urgent = slurm.preempt()
    wait_for(lambda: "PreemptTime=None" not in slurm.run("scontrol", "show", "job", job))
    (tmp_path / "go").touch()
    assert slurm.wait(urgent, 60) == {"COMPLETED"}, logs(tmp_path)
    slurm.restart_now(job)
    assert slurm.wait(job) == {"COMPLETED"}, logs(tmp_path)
    lasso.check(tmp_path / "run")


def test_what_submit_is_given_beats_sbatchs_variables(slurm, tmp_path, lasso):
    variables = {
        "SBATCH_PARTITION": "urgent",
        "SBATCH_TIMELIMIT": "7",
        "SBATCH_ACCOUNT": "theirs",
        "SBATCH_JOB_NAME": "theirs",
        "SBATCH_MEM_PER_CPU": "10",
        "SBATCH_NO_REQUEUE": "1",
        "SBATCH_ARRAY_INX": "1-3",
        "SBATCH_WAIT": "1",
    }

    def fields(*flags):
        submit = ["degas-zmq", "submit", lasso.config, "--sbatch=--hold", *flags]
        job = slurm.run(*submit, cwd=tmp_path, env=slurm.environment | variables)
        record = slurm.run("scontrol", "show", "job", job)
        slurm.run("scancel", job)
        assert "ArrayJobId" not in record
        return set(record.split())

    unopposed = {"Partition=urgent", "TimeLimit=00:07:00", "Account=theirs", "JobName=theirs"}
    assert unopposed | {"MinMemoryCPU=10M", "Requeue=1"} <= fields()
    lasso.add('[slurm]\naccount = "mine"')
    chosen = {"Partition=debug", "TimeLimit=01:00:00", "Account=mine", "MinMemoryNode=500M"}
    assert chosen <= fields("--partition", "debug", "--time", "01:00:00", "--sbatch=--mem=500M")


def test_a_job_can_submit_another(slurm, tmp_path, lasso):
    inner = f"degas-zmq submit {lasso.config} --tasks 2 --sbatch=--mem-per-cpu=100M --out run"
    outer = ["--ntasks=1", "--mem=300M", f"--wrap=srun {inner} > inner"]
    assert slurm.wait(slurm.sbatch(*outer, cwd=tmp_path)) == {"COMPLETED"}, logs(tmp_path)
    assert slurm.wait((tmp_path / "inner").read_text().strip()) == {"COMPLETED"}, logs(tmp_path)
    lasso.check(tmp_path / "run")


def test_an_uneven_array_runs_the_whole_grid_and_one_index_makes_up_a_loss(slurm, clone, lasso):
    lasso.add("[grid]\nseed = [0, 1, 2]")
    grid = ["--ntasks=2", "slurm/grid.sh", lasso.config, "grid"]
    job = slurm.sbatch("--array=1,2,4", *grid, cwd=clone)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    assert [row["status"] for row in summary(clone / "grid")] == ["converged"] * 3
    assert logs(clone).count("[1/1]") == 3 and "(earlier)" not in logs(clone)
    (lost,) = (clone / "grid").glob("*seed=1")
    shutil.rmtree(lost)
    job = slurm.sbatch("--array=2", *grid, cwd=clone)
    assert slurm.wait(job) == {"COMPLETED"}, logs(clone)
    assert logs(clone).count("(earlier)") == 2
    lasso.check(lost)


def test_open_mpi_runs_under_pmix_beside_the_mpich_wheel(slurm, tmp_path, lasso):
    open_mpi_environment(tmp_path)
    options = ["--transport", "mpi", "--mpi", "pmix", "--nodes", 1, "--tasks", 3, "--out", "run"]
    environment = slurm.environment | OPEN_MPI
    job = slurm.run("degas-zmq", "submit", lasso.config, *options, cwd=tmp_path, env=environment)
    assert slurm.wait(job) == {"COMPLETED"}, logs(tmp_path)
    assert len(result_of(tmp_path / "run")["workers"]) == 2
    lasso.check(tmp_path / "run")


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
