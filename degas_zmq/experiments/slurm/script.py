"""The one source of the scripts in slurm/, of those that `submit` sends, and of a grid's runs.

A user's text reaches a script in three ways: quoted as a shell word, checked as the value of a
directive, or as a set-up line, which is shell code by intent.
"""

import os
import re
import shlex
from collections.abc import Collection
from importlib.resources import files
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.errors import InputError
from degas_zmq.experiments.slurm.options import SlurmOptions

Kind = Literal["zmq", "mpi", "grid"]
WARNING_SECONDS = 90  # before the time limit; Slurm may signal up to a minute earlier still
DEFAULT_TASKS = 10  # the paper's master and nine workers
PREEMPTED = os.EX_TEMPFAIL  # the exit status of a `step_script` whose job is being pre-empted


class SlurmJob(Struct, frozen=True):
    """A batch script: it runs, saves when it is warned, and then requeues itself."""

    kind: Kind
    name: str
    options: SlurmOptions
    preamble: list[str]  # shell code that sets $config and $out
    comment: str = ""

    @property
    def text(self) -> str:
        head = ["#!/bin/bash", *self.comment.splitlines(), *map(_directive, self.sbatch_options())]
        parts = ["\n".join(head) + "\n", "\n".join(self.preamble) + "\n", _fragment("preempted")]
        return "\n".join([*parts, _launch(self.kind), self._requeue()])

    def sbatch_options(self, without: Collection[str] = ()) -> list[str]:
        """Each as --NAME=VALUE. Of two with one name, sbatch takes the later: the user's."""
        options = self.options
        if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}|UNLIMITED|INFINITE", str(options.time)):
            raise InputError(f"time is {options.time!r}; give minutes, HH:MM:SS or DAYS-HH:MM:SS")
        values = {
            "job-name": f"degas-{self.name}",
            "array": f"1-{options.jobs}" if self.kind == "grid" else None,
            "nodes": options.nodes,
            "ntasks": options.tasks or DEFAULT_TASKS,
            "time": options.time,
            "partition": options.partition,
            "account": options.account,
            "signal": f"B:USR1@{WARNING_SECONDS}",
            "open-mode": "append",
        }
        own = [f"--{k}={v}" for k, v in values.items() if v is not None and k not in without]
        return [*own, "--requeue", *options.sbatch]

    def _requeue(self) -> str:
        # One job of an array shares its id with the whole array, so that id would requeue all.
        grid = self.kind == "grid"
        job = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if grid else "$SLURM_JOB_ID"
        most = self.options.requeues
        return (
            "# Status 1 counts too, since pre-emption may end a rank before it can save.\n"
            f"if ((warned && status > 128 && SLURM_RESTART_COUNT < {most})) ||\n"
            "    { ((status == 1 || status > 128)) && preempted; }; then\n"
            f'    scontrol requeue "{job}"\n'
            "fi\n"
            'exit "$status"\n'
        )


def step_script(kind: Kind) -> str:
    """One run inside an allocation. Its arguments are the configuration and the run folder."""
    lines = [
        "config=$1 out=$2",
        _fragment("preempted"),
        f"preempted && exit {PREEMPTED}",
        _launch(kind),
        f"((status == 1 || status > 128)) && preempted && exit {PREEMPTED}",
        'exit "$status"\n',
    ]
    return "\n".join(lines)


def default_out(kind: Kind, name: str, number: str | None = None) -> str:
    """Shell text, until the job's id is known. A requeued job keeps it, and so its checkpoint."""
    variable = "$SLURM_ARRAY_JOB_ID" if kind == "grid" else "$SLURM_JOB_ID"
    return f"runs/{name}-{number or variable}"


def assignment(variable: str, text: str) -> str:
    return f"{variable}={shlex.quote(text)}"


def templates() -> dict[str, str]:
    """The files of slurm/, by name."""
    return {
        "lasso.sh": _template("zmq", "lasso", "lasso", "A Lasso run over ZeroMQ."),
        "logistic.sh": _template("zmq", "logistic", "logistic", "A logistic run over ZeroMQ."),
        "mpi.sh": _template("mpi", "mpi", "lasso", "A run over MPI."),
        "grid.sh": _template("grid", "grid", "straggler_quick", "A grid of runs, as a job array."),
    }


def _template(kind: Kind, name: str, config: str, purpose: str) -> str:
    comment = (
        f"# {purpose} It saves before the time limit, requeues itself and resumes.\n"
        f"#   sbatch [-A ACCOUNT -p PARTITION ...] slurm/{name}.sh [CONFIG.toml [OUT [FLAG...]]]"
    )
    preamble = [
        "# Load your site's modules and activate your environment here, or before sbatch.",
        f"config=${{1:-configs/{config}.toml}}",
        f"out=${{2:-{default_out(kind, name)}}}",
    ]
    return SlurmJob(kind, name, replace(SlurmOptions(), nodes=2, jobs=4), preamble, comment).text


def _launch(kind: Kind) -> str:
    names = ["signals", kind, "wait", *(["dismiss"] if kind == "zmq" else [])]
    return "\n".join(map(_fragment, names))


def _fragment(name: str) -> str:
    return (files(__package__) / f"{name}.sh").read_text()


def _directive(option: str) -> str:
    """sbatch splits a directive at spaces, and gives #, quotes and backslashes a meaning."""
    name, equals, value = option.partition("=")
    if not re.fullmatch(r"--[a-z][a-z-]*", name):
        raise InputError(f"the sbatch option {option!r} is not in the long form; give --NAME=VALUE")
    if not value.isprintable() or re.search(r'["\\]', value) or (equals and not value):
        raise InputError(
            f"{name[2:]} is {value!r}; give one line of text, with no double quote or backslash"
        )
    quote = '"' if re.search(r"[ #']", value) else ""
    return f"#SBATCH {name}{equals}{quote}{value}{quote}"
