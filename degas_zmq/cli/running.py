"""What `solve` and `master` share: run, tell the user, and choose the exit status.

Under MPI every rank comes here. Rank 0 is the master, and only it prints or writes.
"""

import os
import signal
import time
import traceback

import click

from degas_zmq.cli import LAUNCHED_AT, LIMIT_REACHED, SIGNALLED, QuickExit, report_error
from degas_zmq.cli.display import Terminal, summary
from degas_zmq.errors import FAILED, InputError, RunError
from degas_zmq.experiments.datasets import require_data
from degas_zmq.launch.base import Pool
from degas_zmq.runs.config import Config
from degas_zmq.runs.driver import execute, make_pool, operator_source
from degas_zmq.runs.files import to_json
from degas_zmq.runs.monitor import SIGNALS, Interrupted

PARTING_SECONDS = 5.0  # a rank that is still in a task after this long is aborted
LAST_OUT_SECONDS = 0.3  # lets the other ranks, which are idle by then, exit first


def run(config: Config, *, master_only: bool) -> int:
    """Returns the exit status."""
    if config.settings.transport == "mpi":
        return _run_rank(config)
    if (ranks := _launched_ranks()) > 1:
        click.echo(
            f"warning: each of the {ranks} ranks makes a run of its own; give --transport mpi",
            err=True,
        )
    with make_pool(config, master_only=master_only) as pool:
        status = _run_master(config, pool)
    return status if config.model.operator else QuickExit(status)


def _run_master(config: Config, pool: Pool) -> int:
    require_data(config)
    try:
        with Terminal() as terminal:
            ending = execute(config, pool, terminal, LAUNCHED_AT)
    except Interrupted as interruption:
        click.echo("interrupted before the run began", err=True)
        return SIGNALLED + interruption.number
    result, error = ending.result, ending.error
    if config.run.json:
        click.echo(to_json(result), nl=False)
    elif error is None:
        click.echo(summary(result, ending.folder.path, kept_earlier=ending.kept_earlier))
    if error is not None:
        if not isinstance(error, InputError | RunError):
            traceback.print_exception(error)
        return report_error(error)
    if result.status == "converged":
        return 0
    return LIMIT_REACHED if result.status == "limit" else SIGNALLED + ending.signal


def _run_rank(config: Config) -> int:
    from degas_zmq.launch.mpi import MpiPool, serve_rank
    from degas_zmq.transports.mpi import World

    world = World(config.settings.wait_seconds)
    if world.rank:
        for number in SIGNALS:  # rank 0 gets them too, saves, and dismisses the others
            signal.signal(number, signal.SIG_IGN)
        serve_rank(world, operator_source(config), config.run.scratch, owns_process=True)
        return 0
    status = FAILED
    with world.aborting():
        try:
            status = _run_master(config, MpiPool(world))
        except (InputError, RunError) as error:
            status = report_error(error)
        if world.part(seconds=PARTING_SECONDS) is None:
            world.abort(status)
    if status:  # srun kills the ranks that outlast a non-zero exit, and reports theirs instead
        world.mpi.Finalize()
        time.sleep(LAST_OUT_SECONDS)
    return status


def _launched_ranks() -> int:
    """The size of the MPI job that this process is the first of, without loading MPI; else 0."""
    for rank, size in ("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"):
        if os.environ.get(rank) == "0" and os.environ.get(size, "").isdecimal():
            return int(os.environ[size])
    return 0
