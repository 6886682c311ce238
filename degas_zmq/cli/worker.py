import os
import signal
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from degas_zmq.cli import report_error
from degas_zmq.errors import InputError, RunError
from degas_zmq.resources import usable_cores


@click.command("worker")
@click.argument("connect", metavar="RUN/connect.json", type=click.Path(path_type=Path))
@click.option("--operator", metavar="MODULE:FACTORY", help="The master's custom operator.")
@click.option("--workers", metavar="N", type=click.IntRange(1), help="Start N supervised workers.")
@click.option("--per-core", is_flag=True, help="Start one for each core that this process may use.")
@click.option(
    "--wait-seconds",
    metavar="S",
    type=click.FloatRange(0, min_open=True),
    default=120.0,
    help="How long to wait for the file to appear, or for a lost master. Default: 120.",
)
def command(
    connect: Path, operator: str | None, workers: int | None, per_core: bool, wait_seconds: float
) -> int:
    """Serve a master until its run ends.

    A worker may start before its master or join in mid-run, and follows a resumed master.
    """
    if workers and per_core:
        raise InputError("--workers and --per-core both set the number of workers; give one")
    if connect.is_dir() or (connect.suffix != ".json" and not connect.exists()):
        connect /= "connect.json"
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # a scheduler's warning is for the master
    serve = partial(_serve, connect, operator, wait_seconds)
    if not (workers or per_core):
        return serve(None)
    return _supervise(serve, workers or usable_cores())


def _serve(connect: Path, operator: str | None, wait_seconds: float, spool: int | None) -> int:
    from degas_zmq.api.work import import_operator
    from degas_zmq.api.zmq_crew import serve_master
    from degas_zmq.transports.dealer import Dealer
    from degas_zmq.transports.storage import FileStorage

    source = None if operator is None else partial(import_operator, operator)
    leave = partial(_leave, supervised=spool is not None)
    try:
        dealer = Dealer(connect, wait_seconds, lambda error: os._exit(leave(error)))
        ending = serve_master(dealer, FileStorage(spool=spool), source)
    except (InputError, RunError) as error:
        return leave(error)
    return leave(ending)


def _leave(reason: Exception | str | None, *, supervised: bool) -> int:
    """Say why this worker ends. Returns its exit status."""
    from degas_zmq.transports.nursery import GAVE_UP

    if isinstance(reason, Exception):
        status = 1
        with suppress(OSError):
            status = report_error(reason)
        return GAVE_UP if supervised else status
    with suppress(OSError):
        click.echo(f"the run has ended{f': {reason}' if reason else ''}", err=True)
    return 0


def _supervise(serve: partial[int], count: int) -> int:
    """The workers share one spool, so a node that must fetch the data does so once."""
    from degas_zmq.transports.nursery import Nursery
    from degas_zmq.transports.storage import new_spool

    spool = new_spool()
    nursery = Nursery(count, fork=True, preload="degas_zmq.api.zmq_crew")
    statuses: list[int] = []
    try:
        nursery.start(partial(serve, spool))
        while len(statuses) < count and not nursery.gone:
            statuses += [exit.status for exit in nursery.exits(wait=True) if not exit.restarted]
    finally:
        nursery.close()
    return 0 if 0 in statuses else 1
