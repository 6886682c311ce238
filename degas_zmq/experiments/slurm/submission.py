"""A configuration as a Slurm job, checked on the login node before it waits in a queue."""

import os
import re
import shlex
import subprocess
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.settings import validate
from degas_zmq.errors import InputError, RunError
from degas_zmq.experiments.datasets import require_data
from degas_zmq.experiments.grid import load_grid
from degas_zmq.experiments.slurm.options import RUN_FLAGS, SlurmOptions
from degas_zmq.experiments.slurm.script import (
    DEFAULT_TASKS,
    Kind,
    SlurmJob,
    assignment,
    default_out,
)
from degas_zmq.runs.config import Config, load_config, options_of, read_toml, with_absolute_paths
from degas_zmq.runs.options import flag_of

MAX_JOBS = 16  # by default: sites limit the jobs that one user may have in the queue
SBATCH_SECONDS = 60.0  # a busy controller takes seconds; one that is down never answers
# sbatch's variables that no option undoes: one would make copies of a single run, and the other
# would keep sbatch from answering until the job has ended.
UNSUITABLE_VARIABLES = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")
# Within a job, these describe that job and its step. Slurm replaces only some of them in a new job,
# whose srun would take the rest as options. The exceptions say how to reach and use the cluster.
JOB_VARIABLES = re.compile(r"SLURM_|SLURMD_|SRUN_|PMI_|PMIX_(?!MCA_)|SBATCH_(CPU|MEM)_BIND")
SITE_VARIABLES = re.compile(r"SLURM_(CONF|CONF_SERVER|CLUSTERS|JWT|MPI_TYPE|TIME_FORMAT)")


class Submission(Struct, frozen=True):
    job: SlurmJob
    config: Config  # of the run, or of a grid's first
    out: str | None
    defaults: tuple[str, ...]  # the options of sbatch that nobody chose, and no run depends on

    def send(self) -> str:
        """Returns the job's id.

        An SBATCH_* variable beats a script's directive, and only the command line beats it. So
        the directives are repeated there, but for the defaults.
        """
        require_data(self.config, elsewhere=True)
        return _sbatch(self.job.text, self.job.sbatch_options(without=self.defaults))

    def folder(self, number: str) -> str:
        return self.out or default_out(self.job.kind, self.job.name, number)


def make_submission(path: Path, flags: Mapping[str, Any], out: str | None) -> Submission:
    """Flags win over the file: over its [slurm] table, or those of RUN_FLAGS over its own keys."""
    values, tables = read_toml(path)
    for_run = with_absolute_paths({k: v for k, v in flags.items() if k in RUN_FLAGS})
    chosen = _from_table(tables.get("slurm", {}), path)
    chosen |= {k: v for k, v in flags.items() if k not in RUN_FLAGS}
    options = validate(SlurmOptions, chosen)
    pinned = for_run | ({} if options.transport is None else {"transport": options.transport})
    kind: Kind
    if "grid" in tables:
        grid = load_grid(path, pinned)
        kind = "grid"
        configs = [trial.config() for trial in grid.trials]
        options = replace(options, jobs=options.jobs or min(len(grid.series), MAX_JOBS))
    else:
        configs = [load_config(path, pinned)]
        kind = configs[0].settings.transport
    options = replace(options, tasks=_tasks(options, configs, exact=kind == "grid"))
    name = re.sub(r"[^\w.-]", "_", path.stem, flags=re.ASCII)
    out = out or values.get("out")
    preamble = [*_environment(options), assignment("config", str(path.absolute()))]
    if out:
        preamble.append(assignment("out", str(Path(out).expanduser().absolute())))
    else:
        preamble.append(f"out={default_out(kind, name)}")
    overrides = bind_flags(configs[0]) if kind == "zmq" else []
    if kind == "grid" and options.transport:
        overrides = ["--transport", options.transport]
    overrides += [f"{flag_of(key)}={value}" for key, value in for_run.items()]
    if overrides:
        preamble.append(f'set -- "$config" "$out" {shlex.join(overrides)}')
    defaults = ("job-name",) if "time" in chosen else ("job-name", "time")
    return Submission(SlurmJob(kind, name, options, preamble), configs[0], out, defaults)


def sbatch_variables() -> list[str]:
    """The names of those that are set here."""
    return sorted(name for name in os.environ if name.startswith("SBATCH_"))


def commands_folder() -> str | None:
    """Where this installation's `degas-zmq` is: a job must find it with no environment active."""
    folder = Path(sysconfig.get_path("scripts"))
    return str(folder) if (folder / "degas-zmq").exists() else None


def bind_flags(config: Config) -> list[str]:
    """A script listens on every interface, unless the configuration names one."""
    return [] if config.run.bind is None else ["--bind", config.run.bind]


def _from_table(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """The values of a [slurm] table. Unknown keys stay, for `validate` to refuse."""
    values = dict(table)
    for option in options_of(SlurmOptions):
        if option.name in table:
            values[option.name] = option.syntax.from_file(table[option.name], path)
    return values


def _tasks(options: SlurmOptions, configs: list[Config], *, exact: bool) -> int:
    """A single run takes whatever the job has. A grid's runs need their stated workers."""
    workers = max(config.settings.workers or 0 for config in configs)
    tasks = options.tasks or max(workers + 1 if workers else DEFAULT_TASKS, options.nodes or 1)
    if exact and tasks <= workers:
        raise InputError(f"{workers} workers and a master need {workers + 1} tasks; raise --tasks")
    if tasks < (options.nodes or 1):
        raise InputError(f"{tasks} tasks cannot fill {options.nodes} nodes; lower --nodes")
    return tasks


def _environment(options: SlurmOptions) -> list[str]:
    lines = []
    if folder := commands_folder():
        lines.append(f'PATH={shlex.quote(folder)}:"$PATH"')
    if options.mpi:
        lines.append(f"export {assignment('SLURM_MPI_TYPE', options.mpi)}")
    if options.setup:
        lines += ["set -e", *options.setup, "set +e"]
    return lines


def _passed_on() -> dict[str, str]:
    """Return the environment for sbatch, which hands it on to the job."""
    variables = {k: v for k, v in os.environ.items() if k not in UNSUITABLE_VARIABLES}
    if "SLURM_JOB_ID" not in variables:
        return variables
    if variables.get("SLURM_MPI_TYPE") == "none":  # srun --mpi=none has set it for its step
        del variables["SLURM_MPI_TYPE"]
    return {
        name: value
        for name, value in variables.items()
        if SITE_VARIABLES.fullmatch(name) or not JOB_VARIABLES.match(name)
    }


def _sbatch(script: str, options: list[str]) -> str:
    try:
        done = subprocess.run(
            ["sbatch", "--parsable", *options],
            env=_passed_on(),
            input=script,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=SBATCH_SECONDS,
        )
    except OSError as error:
        raise InputError(
            f"cannot run sbatch ({error.strerror}); submit from a login node with Slurm on the "
            "path, or print the script with --dry-run"
        ) from None
    except subprocess.TimeoutExpired:
        raise RunError(
            f"sbatch did not answer within {SBATCH_SECONDS:g} s; see whether `squeue --me` lists "
            "the job before you submit it again"
        ) from None
    accepted = re.search(r"^(\d+)(;.*)?$", done.stdout, re.MULTILINE)
    if done.returncode or accepted is None:
        reason = " ".join(re.sub(r"sbatch: (error: |fatal: )?", "", done.stderr).split())
        raise InputError(
            f"sbatch refused the job ({reason or 'it gave no reason'}); check --account, "
            "--partition and the resources against `sinfo`; --dry-run prints the script"
        )
    return accepted[1]
