"""One run, from its configuration to the files in its folder.

The folder is locked from before anything is read until all is written. An earlier run's files stay
as they are until the `Takeover` is complete. `result.json` is written last, so whoever finds it
finds the rest.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from msgspec import Struct, structs

from degas_zmq.engine.master import Master
from degas_zmq.engine.program import Run
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.base import Pool
from degas_zmq.launch.inline import InlinePool
from degas_zmq.launch.local import start_pool
from degas_zmq.launch.operators import OperatorSource, import_operator
from degas_zmq.resources import usable_cores
from degas_zmq.runs.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import write_json
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.kinds import OperatorRun, RunKind
from degas_zmq.runs.monitor import Display, Monitor, Signals
from degas_zmq.runs.ownership import check_run_folder
from degas_zmq.runs.regression.run import RegressionRun
from degas_zmq.runs.result import RunResult, describe_run, save_tables
from degas_zmq.runs.takeover import Takeover
from degas_zmq.transports.local.allocator import keep_freed_memory
from degas_zmq.transports.zeromq.addresses import Connection, read_connection


class RunEnd(Struct, frozen=True):
    """What the command must tell of a run that has ended."""

    folder: RunFolder
    result: RunResult
    error: BaseException | None = None
    signal: int = 0  # the number of the one that stopped it
    kept_earlier: bool = False  # it stopped before it could replace the folder's run


def operator_source(name: str | None) -> OperatorSource | None:
    return None if name is None else partial(import_operator, name)


def make_pool(config: Config, *, master_only: bool) -> Pool:
    """This forks, so it comes before any thread, lock or data."""
    run = config.run
    workers = config.settings.workers
    if workers is None:
        workers = 0 if master_only else usable_cores()
    operator = operator_source(config.model.operator)
    if workers == 0 and not master_only and run.bind is None:
        return InlinePool(operator)
    if operator is None:
        _import_asyncio_without_tls()
    transport = config.settings.transport
    pool = start_pool(
        transport, workers, operator, bind=run.bind, advertise=run.advertise, fork=True
    )
    pool.is_open |= master_only
    return pool


def _import_asyncio_without_tls() -> None:
    """OpenSSL takes a thirtieth of a small run to load, and only a user's operator might use it."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import asyncio  # noqa: F401
        finally:
            del sys.modules["ssl"]


def execute(config: Config, pool: Pool, display: Display, launched_at: float) -> RunEnd:
    """Call from the main thread. Bad input loses nothing that the folder holds."""
    folder = RunFolder.named(config.run.out)
    check_run_folder(folder, _input_names(config))
    signals = Signals()
    with ExitStack() as stack:
        stack.enter_context(signals.caught())
        stack.enter_context(folder.held())
        pool.run_name = str(folder.path.resolve())
        checkpoint = _checkpoint_to_resume(config, folder, display)
        stack.enter_context(_replacing_last_master(folder))
        kind = _run_kind(config, display)
        run = Run(config.settings)
        takeover = Takeover(folder, checkpoint, run)
        work = stack.enter_context(kind.work(pool, takeover))
        if takeover.finished is not None:
            return _converged_already(folder, takeover.finished, display)
        signals.deferred = True
        keep_freed_memory()  # not before: the readers grow their arrays by remapping
        takeover.complete_if_empty(config)
        record = None if checkpoint is None else checkpoint.record()
        master = pool.new_master(work, run, record)
        monitor = Monitor(
            master,
            folder,
            display,
            signals,
            describe=partial(describe_run, master, pool.transport, launched_at),
            checkpoint=partial(_checkpoint, kind, master),
            checkpoint_seconds=config.run.checkpoint_seconds,
        )
        with _published(pool, folder, master):
            try:
                pool.run(master, monitor)
            finally:
                monitor.close()
            result = monitor.describe(time.monotonic())
            if takeover.is_complete:
                result = _save(folder, kind, master, result)
            folder.status.unlink(missing_ok=True)
        if takeover.finished is not None:
            return _converged_already(folder, takeover.finished, display)
        if not takeover.is_complete and master.error is not None:
            raise master.error
        kept_earlier = checkpoint is None and not takeover.is_complete
        return RunEnd(folder, result, master.error, signals.number, kept_earlier)


def _input_names(config: Config) -> list[str | None]:
    """All that may name a file which the run reads."""
    by_feature = config.model.penalty_factors, config.model.feature_groups
    return [*config.read.sources, *config.read.side_names, *by_feature]


def _run_kind(config: Config, display: Display) -> RunKind:
    if config.model.operator:
        return OperatorRun(config, config.model.operator)
    return RegressionRun(config, display.note)


def _checkpoint_to_resume(config: Config, folder: RunFolder, display: Display) -> Checkpoint | None:
    """None for a fresh start, which is refused where it would lose a run unasked."""
    checkpoint = load_checkpoint(folder, display.warn) if config.run.resume else None
    if checkpoint is None and folder.holds_results and not config.run.overwrite:
        remedy = "it has no checkpoint; give" if config.run.resume else "give --resume,"
        raise InputError(
            f"{folder.path} already holds a run; {remedy} --overwrite or another --out"
        )
    return checkpoint


def _converged_already(folder: RunFolder, result: RunResult, display: Display) -> RunEnd:
    display.note(f"{folder.path} has converged already")
    return RunEnd(folder, result)


@contextmanager
def _replacing_last_master(folder: RunFolder) -> Iterator[None]:
    """Clear up after the folder's last master.

    Its word that the run has ended is withdrawn while this one loads the data, or workers that
    start meanwhile would leave. It is put back if this one never publishes its own.
    """
    last = None
    with suppress(InputError, OSError):
        last = read_connection(folder.connect)
        if last is not None and last.ended:
            folder.connect.unlink()
        elif last is not None:
            from degas_zmq.launch.zmq import remove_abandoned

            remove_abandoned(last)
    try:
        yield
    finally:
        if last is not None and last.ended and not folder.connect.exists():
            with suppress(RunError):
                _write_connection(folder, last)


@contextmanager
def _published(pool: Pool, folder: RunFolder, master: Master) -> Iterator[None]:
    """Tell workers where the master is, and afterwards that they need not wait for another."""
    connection = pool.connection
    if connection is not None:
        _write_connection(folder, connection)
    try:
        yield
    finally:
        if connection is not None and master.status != "interrupted":
            with suppress(RunError):
                _write_connection(folder, structs.replace(connection, ended=True))


def _write_connection(folder: RunFolder, connection: Connection) -> None:
    """For its owner's eyes only: whoever can read it can join the run."""
    write_json(folder.connect, connection, sync=False, mode=0o600)


def _checkpoint(kind: RunKind, master: Master) -> Checkpoint | None:
    state = master.state()
    if state is None:
        return None
    return Checkpoint.of(kind.identity, kind.splitting, state, master.record)


def _save(folder: RunFolder, kind: RunKind, master: Master, result: RunResult) -> RunResult:
    """The checkpoint first, since all else can be made from it, and `result.json` last."""
    checkpoint = _checkpoint(kind, master)
    if checkpoint is not None and not isinstance(master.error, InputError):
        save_checkpoint(folder, checkpoint)
        result = kind.save(folder, checkpoint.state, result)
    save_tables(folder, master.record)
    write_json(folder.result, result)
    return result
