"""Carrying out one run of a grid: in this process, under mpiexec, or on a Slurm allocation.

A launcher returns nothing: the run's folder says how it went. It raises only what should stop the
whole grid, which is bad input or a signal.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path

from msgspec.structs import replace

from degas_zmq.errors import BAD_INPUT, InputError
from degas_zmq.experiments.slurm.script import PREEMPTED, step_script
from degas_zmq.experiments.slurm.submission import bind_flags, commands_folder
from degas_zmq.resources import usable_cores
from degas_zmq.runs.config import Config
from degas_zmq.runs.driver import execute, make_pool
from degas_zmq.runs.monitor import SIGNALS, Display, Interrupted

# Takes the run's configuration and the file that holds it. Raises `Interrupted` after a signal.
Launcher = Callable[[Config, Path], None]
Displays = Callable[[], AbstractContextManager[Display]]

# Open MPI starts no more ranks than there are physical cores unless it is told to, and a master
# with a worker for each core is one more. Other libraries ignore these.
OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5
}


def launch_here(displays: Displays, config: Config, request: Path) -> None:
    """Over ZeroMQ the master is this process, so a grid pays for its imports only once."""
    if config.settings.transport == "mpi":
        _launch_mpiexec(config, request)
        return
    import_module("degas_zmq.glm.paper")  # before the fork, or the first run's clock would pay
    if config.settings.workers is None:  # named, they get updates even on tiny data
        config = replace(config, settings=replace(config.settings, workers=usable_cores()))
    with make_pool(config, master_only=False) as pool, displays() as display:
        ending = execute(config, pool, display, time.monotonic())
    if ending.signal:
        raise Interrupted(ending.signal)
    if isinstance(ending.error, InputError):
        raise ending.error


def launch_srun(config: Config, request: Path) -> None:
    """On the tasks of the allocation that this process is in, as the templates do it."""
    if "SLURM_JOB_ID" not in os.environ or "SLURM_NTASKS" not in os.environ:
        raise InputError(
            "--srun needs a Slurm allocation with --ntasks; use `degas-zmq submit`, or salloc"
        )
    available = int(os.environ["SLURM_NTASKS"])
    workers = config.settings.workers or max(available - 1, 1)
    tasks = workers + 1
    if tasks > available:
        raise InputError(
            f"a run needs {tasks} tasks, for its workers and a master, and the job has "
            f"{available}; raise sbatch's --ntasks, or lower workers"
        )
    path = os.pathsep.join(filter(None, [commands_folder(), os.environ.get("PATH")]))
    script = step_script(config.settings.transport)
    status = _run_command(
        ["bash", "-c", script, "degas-zmq", str(request), str(request.parent), *bind_flags(config)],
        {"PATH": path, "SLURM_NTASKS": str(tasks), "SLURM_NPROCS": str(tasks)},
    )
    if status == PREEMPTED:
        raise Interrupted(signal.SIGTERM)


def _launch_mpiexec(config: Config, request: Path) -> None:
    mpiexec = shutil.which("mpiexec") or shutil.which("mpiexec", path=commands_folder())
    if mpiexec is None:
        raise InputError("cannot find mpiexec; load your site's MPI module, or `pip install mpich`")
    ranks = (config.settings.workers or usable_cores()) + 1
    solve = ["-m", "degas_zmq", "solve", str(request), "--out", str(request.parent), "--resume"]
    unset = {k: v for k, v in OVERSUBSCRIBE.items() if k not in os.environ}
    _run_command([mpiexec, "-n", str(ranks), sys.executable, *solve], unset)


def _run_command(command: list[str], variables: Mapping[str, str]) -> int:
    """Returns the exit status.

    A signal is passed on as USR1, the one that srun and mpiexec forward without killing.
    """
    caught: list[int] = []
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        env={**os.environ, **variables},
    )

    def forward(number: int, frame: object) -> None:
        caught.append(number)
        process.send_signal(signal.SIGUSR1)

    heeded = [number for number in SIGNALS if signal.getsignal(number) != signal.SIG_IGN]  # nohup
    earlier = {number: signal.signal(number, forward) for number in heeded}
    try:
        status = process.wait()
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if caught:
        raise Interrupted(caught[0])
    if status == BAD_INPUT:
        raise InputError("a run refused its input; mend what its message above names")
    return status
