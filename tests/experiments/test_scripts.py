"""Batch scripts as text. tests/clusters runs them on Slurm."""

import os
import shlex
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from degas_zmq.errors import InputError, RunError
from degas_zmq.experiments.slurm import submission
from degas_zmq.experiments.slurm.script import assignment, templates
from tests.clusters.machines import ROOT, installed
from tests.support import degas, require


def script(config, **flags):
    return submission.make_submission(config, flags, None).job.text


def test_the_templates_are_what_the_source_gives():
    kept = {path.name: path.read_text() for path in (ROOT / "slurm").glob("*.sh")}
    assert kept == templates(), "run `python -m degas_zmq.experiments.slurm slurm`"


def test_every_script_passes_shellcheck(write_config):
    require(installed("shellcheck"), "shellcheck")
    grid, run = write_config("[grid]\nseed = 0"), write_config('bind = "ib0"', "a b.toml")
    rendered = [
        script(run, setup=["module load python"]),
        script(write_config("", "mpi.toml"), transport="mpi", mpi="pmix"),
        script(grid, transport="mpi"),
    ]
    for text in [*templates().values(), *rendered]:
        done = subprocess.run(["shellcheck", "-"], input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout


def test_a_dry_run_prints_flags_over_the_table_and_writes_nothing(write_config, tmp_path):
    table = '[slurm]\nnodes = 2\naccount = "old"\ntime = "2-00:00:00"\nsetup = ["echo a", "echo b"]'
    config = write_config(f"workers = 5\n{table}")
    before = set(tmp_path.iterdir())
    flags = ["--account", "new", "--partition", "long", "--sbatch=--mem=8G", "--dry-run"]
    done = degas("submit", config, *flags, cwd=tmp_path, env={**os.environ, "PATH": ""})
    lines = done.stdout.splitlines()
    wanted = ["nodes=2", "ntasks=6", "account=new", "partition=long", "time=2-00:00:00", "mem=8G"]
    assert {f"#SBATCH --{option}" for option in wanted} | {"echo a", "echo b"} <= set(lines)
    assert set(tmp_path.iterdir()) == before


def test_submit_passes_on_where_and_how_the_data_is_kept(write_config):
    flags = ["--scratch", "$LOCAL/a b", "--max-gigabytes", 2, "--replicas", 1, "--dry-run"]
    text = degas("submit", write_config(""), *flags).stdout
    (line,) = (line for line in text.splitlines() if line.startswith("set -- "))
    assert set(shlex.split(line)[4:]) == {
        "--scratch=$LOCAL/a b",
        "--max-gigabytes=2.0",
        "--replicas=1",
    }


def test_a_grid_gets_a_job_for_each_series(write_config):
    config = write_config('[grid]\nalgorithm = ["degas", "arock"]\nseed = [0, 1, 2]')
    assert "#SBATCH --array=1-3\n" in script(config)
    assert "#SBATCH --array=1-2\n" in script(config, jobs=2)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.text(st.sampled_from("a '\"\\$`(){};&|\n#!*~é")))
@example("$(echo x)")
def test_text_reaches_the_shell_unchanged(text):
    code = assignment("out", text) + '\nprintf %s "$out"'
    assert subprocess.run(["bash", "-c", code], capture_output=True).stdout.decode() == text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"account": "a\necho x"}, "one line"),
        ({"partition": 'a" --uid="0'}, "double quote"),
        ({"partition": ""}, "one line"),
        ({"sbatch": ["--mem=1\necho x"]}, "one line"),
        ({"sbatch": ["-N 2"]}, "long form"),
        ({"time": "soon"}, "HH:MM:SS"),
        ({"time": "10\n"}, "HH:MM:SS"),
        ({"tasks": 1}, "tasks is 1"),
        ({"tasks": 3}, "need 4 tasks"),
        ({"tasks": 4, "nodes": 5}, "cannot fill"),
        ({"queue": "a"}, "unknown option 'queue'"),
    ],
)
def test_bad_settings_are_refused(write_config, flags, message):
    with pytest.raises(InputError, match=message):
        script(write_config("workers = 3\n[grid]\nseed = 0"), **flags)


def test_without_sbatch_the_message_gives_the_way_out(write_config):
    done = degas("submit", write_config(""), env={**os.environ, "PATH": "/absent"})
    assert done.returncode == 2 and "--dry-run" in done.stderr and done.stderr.count("\n") == 1


def test_a_silent_sbatch_is_not_waited_for(write_config, tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text("#!/bin/sh\nexec sleep 600\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(submission, "SBATCH_SECONDS", 0.2)
    with pytest.raises(RunError, match="squeue"):
        submission.make_submission(write_config(""), {}, None).send()


@pytest.mark.parametrize("in_job", [True, False])
def test_a_job_does_not_pass_its_own_variables_on(write_config, tmp_path, monkeypatch, in_job):
    (tmp_path / "sbatch").write_text(f"#!/bin/sh\nenv > {tmp_path}/seen\necho 7\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    site = {"SLURM_CONF", "SLURM_MPI_TYPE", "SBATCH_ACCOUNT", "PMIX_MCA_gds"}
    job = {"SLURM_MEM_PER_NODE", "SLURM_CPU_BIND", "SLURM_ARRAY_TASK_ID", "SRUN_CPUS_PER_TASK"}
    job |= {"SLURM_JOB_ID", "PMI_FD", "PMIX_RANK"} if in_job else set()
    for name in site | job:
        monkeypatch.setenv(name, "1")
    assert submission.make_submission(write_config(""), {}, None).send() == "7"
    seen = {line.partition("=")[0] for line in (tmp_path / "seen").read_text().splitlines()}
    assert seen & (site | job) == (site if in_job else site | job)
