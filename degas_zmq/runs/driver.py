"""One run, from its configuration to the files in its folder.

The folder is locked from before anything is read until all is written. An earlier run's files stay
as they are until the `Takeover` is complete. `result.json` is written last, so whoever finds it
finds the rest.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial

from msgspec import Struct, structs

from degas_zmq.engine.program import Run
from degas_zmq.errors import InputError, RunError
from degas_zmq.launch.base import Launcher, Pool
from degas_zmq.launch.calls import MasterView
from degas_zmq.launch.inline import InlinePool
from degas_zmq.launch.local import start_pool
from degas_zmq.launch.operators import NamedOperator, OperatorSource, rule_of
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
from degas_zmq.transports.local.threads import same_rounding
from degas_zmq.transports.zeromq.addresses import Connection, read_connection


class RunEnd(Struct, frozen=True):
    """What the command must tell of a run that has ended."""

    folder: RunFolder
    result: RunResult
    error: BaseException | None = None
    signal: int = 0  # the number of the one that stopped it
    kept_earlier: bool = False  # it stopped before it could replace the folder's run


def operator_source(config: Config) -> OperatorSource | None:
    name = config.model.operator
    return None if name is None else NamedOperator(name, partial(dict, config.model.params or {}))


def make_pool(config: Config, *, master_only: bool) -> Pool:
    """This forks, so it comes before any thread, lock or data."""
    run = config.run
    workers = config.settings.workers
    if workers is None:
        workers = 0 if master_only else usable_cores()
    operator = operator_source(config)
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


def execute(config: Config, pool: Launcher, display: Display, launched_at: float) -> RunEnd:
    """Carry out a command's run. Call from the main thread."""
    signals = Signals()
    with signals.caught():
        folder_run = FolderRun(config, pool, display, launched_at, signals)
        run = Run(config.settings, rule=rule_of(config.settings))
        with folder_run.opened(run, partial(_run_kind, config, display, run)) as monitor:
            if monitor is not None:
                keep_freed_memory()  # not before: the readers grow their arrays by remapping
                with same_rounding(config.settings.window):
                    pool.run(monitor.master, monitor)
    return folder_run.end


class FolderRun:
    """A run in a folder, for a command or a Python caller. Bad input loses nothing that is there.

    Only a command has `signals`, and only its run can be joined by other workers.
    """

    end: RunEnd  # once it has been opened and closed

    def __init__(
        self,
        config: Config,
        launcher: Launcher,
        display: Display,
        launched_at: float,
        signals: Signals | None = None,
    ) -> None:
        self.config = config
        self.launcher = launcher
        self.display = display
        self.launched_at = launched_at
        self.connection = None if signals is None else launcher.connection
        self.signals = signals or Signals()
        self.folder = RunFolder.named(config.run.out)

    @contextmanager
    def opened(self, run: Run, make_kind: Callable[[], RunKind]) -> Iterator[Monitor | None]:
        """Give a monitor, whose master the caller drives with it as the watch; then save.

        It is None if the folder holds the answer already.
        """
        config, folder, launcher = self.config, self.folder, self.launcher
        check_run_folder(folder, _input_names(config))
        with ExitStack() as stack:
            stack.enter_context(folder.held())
            launcher.run_name = str(folder.path.resolve())
            launcher.checkpoint_seconds = config.run.checkpoint_seconds
            checkpoint = _checkpoint_to_resume(config, folder, self.display)
            stack.enter_context(_replacing_last_master(folder))
            kind = make_kind()
            takeover = Takeover(folder, checkpoint, run)
            work = stack.enter_context(kind.work(launcher, takeover))
            if takeover.finished is not None:
                self.end = _converged_already(folder, takeover.finished, self.display)
                yield None
                return
            self.signals.deferred = True
            takeover.complete_if_empty(config)
            record = None if checkpoint is None else checkpoint.record()
            master = launcher.new_master(work, run, record)
            monitor = self._monitor(master, kind, takeover)
            with _published(self.connection, folder, master):
                try:
                    with closing(monitor):
                        yield monitor
                except (Exception, GeneratorExit):
                    raise
                except BaseException:  # a Python caller's Ctrl-C or cancellation
                    master.finish("interrupted", time.monotonic())
                    self._close(monitor, kind, takeover)
                    raise
                result = self._close(monitor, kind, takeover)
            if takeover.finished is not None:
                self.end = _converged_already(folder, takeover.finished, self.display)
                return
            if not takeover.is_complete and master.error is not None:
                raise master.error
            kept_earlier = checkpoint is None and not takeover.is_complete
            self.end = RunEnd(folder, result, master.error, self.signals.number, kept_earlier)

    def _monitor(self, master: MasterView, kind: RunKind, takeover: Takeover) -> Monitor:
        return Monitor(
            master,
            self.folder,
            self.display,
            self.signals,
            describe=partial(describe_run, master, self.launcher.transport, self.launched_at),
            checkpoint=partial(_checkpoint, kind, master),
            checkpoint_seconds=self.config.run.checkpoint_seconds,
            on_report=takeover.confirm,
        )

    def _close(self, monitor: Monitor, kind: RunKind, takeover: Takeover) -> RunResult:
        """Write what the run leaves, if the folder has become its own."""
        if monitor.master.run.latest is not None:
            takeover.confirm()
        result = monitor.describe(time.monotonic())
        if takeover.is_complete:
            result = _save(self.folder, kind, monitor.master, result)
        self.folder.status.unlink(missing_ok=True)
        return result


def _input_names(config: Config) -> list[str | None]:
    """All that may name a file which the run reads."""
    by_feature = config.model.penalty_factors, config.model.feature_groups
    return [*config.read.sources, *config.read.side_names, *by_feature]


def _run_kind(config: Config, display: Display, run: Run) -> RunKind:
    if config.model.operator:
        return OperatorRun.named(config)
    return RegressionRun(config, display.note, run.warn)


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
def _published(
    connection: Connection | None, folder: RunFolder, master: MasterView
) -> Iterator[None]:
    """Tell workers where the master is, and afterwards that they need not wait for another."""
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


def _checkpoint(kind: RunKind, master: MasterView) -> Checkpoint | None:
    state = master.state()
    if state is None:
        return None
    return Checkpoint.of(kind.identity, kind.splitting, state, master.record)


def _save(folder: RunFolder, kind: RunKind, master: MasterView, result: RunResult) -> RunResult:
    """The checkpoint first, since all else can be made from it, and `result.json` last."""
    checkpoint = _checkpoint(kind, master)
    if checkpoint is not None and not isinstance(master.error, InputError):
        save_checkpoint(folder, checkpoint)
        result = kind.save(folder, checkpoint.state, result)
    save_tables(folder, master.record)
    write_json(folder.result, result)
    return result
