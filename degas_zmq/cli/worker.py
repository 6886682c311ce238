"""`degas-zmq worker`: one worker for a master elsewhere, or several under a supervisor.

All that needs NumPy is imported late, so that `--help` and a usage error are quick.
"""

import math
import os
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from degas_zmq.cli import report_error
from degas_zmq.errors import FAILED, InputError, RunError
from degas_zmq.resources import launched_on_node, usable_cores
from degas_zmq.runs.config import read_toml
from degas_zmq.runs.folder import RunFolder

if TYPE_CHECKING:
    from degas_zmq.launch.operators import NamedOperator

MOST_GIGABYTES = 1e9  # far beyond any machine, and still a number of bytes that fits in 64 bits
# Several workers build one operator together, if they learn its parameters within this time.
PARAMS_SECONDS = 30.0
LOOK_SECONDS = 0.05


@click.command("worker")
@click.argument("connect", metavar="RUN/connect.json", type=click.Path(path_type=Path))
@click.option("--operator", metavar="MODULE:FACTORY", help="The master's custom operator.")
@click.option(
    "--holds",
    metavar="0,3-5",
    help="The only blocks of a sharded operator that this worker can load. Default: all.",
)
@click.option("--workers", metavar="N", type=click.IntRange(1), help="Start N supervised workers.")
@click.option("--per-core", is_flag=True, help="Start one for each core that this process may use.")
@click.option(
    "--wait-seconds",
    metavar="S",
    type=click.FloatRange(0, min_open=True),
    default=120.0,
    help="How long to wait for the file to appear, or for a lost master. Default: 120.",
)
@click.option(
    "--scratch",
    metavar="FOLDER",
    help="Keep this node's shards there. Default: memory, else the temporary folder.",
)
@click.option(
    "--max-gigabytes",
    metavar="GB",
    type=click.FloatRange(0, MOST_GIGABYTES, min_open=True),
    help="The memory that this node's processes hold together. Default: the master's setting.",
)
def command(
    connect: Path,
    operator: str | None,
    holds: str | None,
    workers: int | None,
    per_core: bool,
    wait_seconds: float,
    scratch: str | None,
    max_gigabytes: float | None,
) -> int:
    """Serve a master until its run ends.

    A worker may start before its master or join in mid-run, and follows a resumed master.
    """
    if workers and per_core:
        raise InputError("--workers and --per-core both set the number of workers; give one")
    if max_gigabytes is not None and math.isnan(max_gigabytes):
        raise InputError("--max-gigabytes is nan; give a finite number")
    if holds is not None and operator is None:
        raise InputError("--holds names the blocks of a sharded operator; give --operator too")
    spans = None if holds is None else _spans(holds)
    if connect.is_dir() or (connect.suffix != ".json" and not connect.exists()):
        connect /= "connect.json"
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # a scheduler's warning is for the master
    count = usable_cores() if per_core else workers
    # A lone worker does not know its siblings, and takes it that each core has one.
    processes = count or launched_on_node() or usable_cores()
    source = None
    if operator is not None:
        from degas_zmq.launch.operators import NamedOperator

        expected = partial(_expected_params, connect, min(wait_seconds, PARAMS_SECONDS))
        source = NamedOperator(operator, expected)
    serve = partial(_serve, connect, source, spans, wait_seconds, scratch, max_gigabytes, processes)
    # An operator has no shards, and its task may never let a signal's handler run.
    with _clearing_up(scratch) if operator is None else nullcontext():
        return _supervise(serve, count, source) if count else serve(supervised=False)


def _spans(text: str) -> list[tuple[int, int]]:
    """Return the first block of each range in `text`, and the one after its last."""
    spans = []
    for word in text.split(","):
        ends = re.fullmatch(r" *(\d{1,9})(?: *- *(\d{1,9}))? *", word, re.ASCII)
        if ends is None or int(ends[2] or ends[1]) < int(ends[1]):
            raise InputError(f"--holds has {word!r}; give blocks and ranges of them, as in 0,3-5")
        spans.append((int(ends[1]), int(ends[2] or ends[1]) + 1))
    return spans


def _expected_params(connect: Path, seconds: float) -> dict[str, Any] | None:
    """Return the parameters in the run's folder, or None if no master has written them in time."""

    end = time.monotonic() + seconds
    while not connect.exists() and time.monotonic() < end:
        time.sleep(LOOK_SECONDS)
    try:
        return dict(read_toml(RunFolder(connect.parent).config).values.get("params", {}))
    except InputError:
        return None


class _Terminated(BaseException):
    pass


@contextmanager
def _clearing_up(scratch: str | None) -> Iterator[None]:
    """Leave no shards behind, even on SIGTERM, which then ends the process as it would have."""

    def terminate(number: int, frame: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise _Terminated

    earlier = signal.getsignal(signal.SIGTERM)
    if earlier == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, terminate)
    terminated = False
    try:
        yield
    except _Terminated:
        terminated = True
    finally:
        from degas_zmq.store.finding import clear_up

        clear_up(scratch)
        signal.signal(signal.SIGTERM, earlier)
    if terminated:
        signal.raise_signal(signal.SIGTERM)


def _serve(
    connect: Path,
    source: "NamedOperator | None",
    holds: list[tuple[int, int]] | None,
    wait_seconds: float,
    scratch: str | None,
    max_gigabytes: float | None,
    node_processes: int,
    *,
    supervised: bool,
) -> int:
    """Be one worker until the run ends. Returns the exit status."""
    from degas_zmq.launch.zmq import serve_master
    from degas_zmq.store.holdings import NodeHoldings, NodeOptions
    from degas_zmq.transports.zeromq.dealer import Dealer

    holdings = NodeHoldings(NodeOptions(scratch, max_gigabytes, node_processes))
    leave = partial(_leave, supervised=supervised)

    def abandon(error: Exception | None) -> None:
        """On a second thread, while the first is in a task."""
        holdings.abandon()
        os._exit(leave(error))

    try:
        ending = serve_master(Dealer(connect, wait_seconds, abandon), holdings, source, holds)
    except (InputError, RunError) as error:
        return leave(error)
    return leave(ending)


def _leave(reason: Exception | str | None, *, supervised: bool) -> int:
    """Say why this worker ends. Returns its exit status."""
    from degas_zmq.transports.local.supervisor import GAVE_UP

    if isinstance(reason, Exception):
        status = FAILED
        with suppress(OSError):
            status = report_error(reason)
        return GAVE_UP if supervised else status
    with suppress(OSError):
        click.echo(f"the run has ended{f': {reason}' if reason else ''}", err=True)
    return 0


def _supervise(serve: partial[int], count: int, source: "NamedOperator | None") -> int:
    """Keep `count` workers going. It has succeeded if any of them saw the run end."""
    from degas_zmq.transports.local.supervisor import Supervisor

    supervisor = Supervisor(count, fork=True, preload="degas_zmq.launch.zmq")
    statuses: list[int] = []
    try:
        supervisor.start(
            partial(serve, supervised=True), None if source is None else source.prepare
        )
        while len(statuses) < count and not supervisor.gone:
            statuses += [exit.status for exit in supervisor.exits(wait=True) if not exit.restarted]
    finally:
        supervisor.close()
    return 0 if 0 in statuses else FAILED
