"""Workers over ZeroMQ: local processes, and any that join.

Local workers end with their pool, and also if its process is killed. Those that joined do not.
"""

import signal
from functools import partial
from pathlib import Path
from shutil import rmtree

from msgspec.structs import replace

from degas_zmq.engine.holdings import Spans
from degas_zmq.engine.master import Master, Watch, Work
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.errors import InputError, RunError
from degas_zmq.glm.methods import warm_up
from degas_zmq.launch.base import Pool
from degas_zmq.launch.operators import NamedOperator, OperatorSource
from degas_zmq.launch.pickles import SharedPickle
from degas_zmq.launch.work import make_worker
from degas_zmq.native import preload
from degas_zmq.resources import cpu_quota, usable_cores
from degas_zmq.store.holdings import NodeHoldings, NodeOptions
from degas_zmq.transports.local.allocator import keep_freed_memory
from degas_zmq.transports.local.supervisor import GAVE_UP, RESTARTS, Supervisor, private_folder
from degas_zmq.transports.local.threads import give_way
from degas_zmq.transports.serving import serve
from degas_zmq.transports.working import run_worker
from degas_zmq.transports.zeromq.addresses import Connection, parse_bind
from degas_zmq.transports.zeromq.dealer import Dealer
from degas_zmq.transports.zeromq.router import Router, is_listening
from degas_zmq.transports.zeromq.slots import TURNED_AWAY, count_slots, withdraw_slots


class ZmqPool(Pool):
    """`workers` local processes, and any that join through `connection`."""

    transport = "zmq"

    def __init__(
        self,
        workers: int,
        operator: OperatorSource | None = None,
        *,
        bind: str | None = None,
        advertise: str | None = None,
        fork: bool = False,
    ) -> None:
        endpoint = None if bind is None else parse_bind(bind)
        # A command, which alone may fork, publishes its connection. A library's caller keeps its
        # limit on open files unless that is too low.
        others_may_join = fork or bind is not None
        self.slots = count_slots(None if others_may_join else workers)
        self.too_many = workers > self.slots  # until the user has been warned
        workers = min(workers, self.slots)
        self.size = max(workers, 1)
        self.node_processes = 1 + (workers or usable_cores())  # with none, others may start here
        self.pickle = operator if isinstance(operator, SharedPickle) else None
        self.supervisor = None
        if workers:
            inherited = [] if self.pickle is None else self.pickle.descriptors
            modules = " ".join([__name__, *([] if self.pickle is None else self.pickle.libraries)])
            self.supervisor = Supervisor(workers, fork=fork, preload=modules, inherited=inherited)
        self.folder = self.supervisor.folder if self.supervisor else None
        if self.folder is None and endpoint is None:
            self.folder = private_folder()
        try:
            slots = self.slots if others_may_join else None
            self.router = Router(endpoint or f"ipc://{self.folder}/master", advertise, slots)
        except BaseException:
            self._close_supervisor()
            raise
        self.connection = self.router.connection
        self.is_open = self.connection.keys is not None
        if self.supervisor is not None:
            try:
                self._start_workers(self.supervisor, operator)
            except BaseException:
                self.close()
                raise

    def new_master(self, work: Work, run: Run, record: Record | None = None) -> Master:
        if (run.settings.min_workers or 0) > self.slots:
            self.too_many = True
            run.settings = replace(run.settings, min_workers=self.slots)
        if work.job.kind == "regression":
            preload("glm")  # too many callers on TCP hold every descriptor until turned away
        return super().new_master(work, run, record)

    def run(self, master: Master, watch: Watch) -> None:
        try:
            super().run(master, watch)
        finally:
            self.router.close()  # or latecomers could take the descriptors that saving needs

    async def serve(self, master: Master, watch: Watch) -> None:
        def watch_both(now: float) -> None:
            self._check_workers(master, now)
            self._check_slots(master)
            watch(now)

        await serve(master, self.router, watch_both)
        if self.supervisor is not None:
            self.supervisor.dismiss()

    def close(self) -> None:
        self.router.close()
        self._close_supervisor()

    def _start_workers(self, supervisor: Supervisor, operator: OperatorSource | None) -> None:
        source = operator if self.pickle is None else self.pickle.publish()
        # Under a quota, workers that poll would spend the time that the master needs.
        eager = supervisor.count <= min(usable_cores(), cpu_quota() - 1)
        node = NodeOptions(processes=self.node_processes, is_local=True)
        target = partial(_local_worker, self.router.local_connection, source, node, eager=eager)
        supervisor.start(target, source.prepare if isinstance(source, NamedOperator) else None)

    def _close_supervisor(self) -> None:
        if self.pickle is not None:
            self.pickle.close()
        if self.supervisor is not None:
            self.supervisor.close()
        if self.folder is not None:
            rmtree(self.folder, ignore_errors=True)

    def _check_slots(self, master: Master) -> None:
        if self.too_many or self.router.turned_away:
            self.too_many = self.router.turned_away = False
            master.run.warn(
                f"the limit on open files leaves room for only {self.slots} workers; "
                "raise the hard limit (ulimit -Hn)"
            )

    def _check_workers(self, master: Master, now: float) -> None:
        """Tell the master of local workers that died, sooner than their silence would."""
        if self.supervisor is None or self.supervisor.gone:
            return
        for pid, status, restarted in self.supervisor.exits():
            for peer in [p for p in master.roster.peers.values() if p.record.pid == pid]:
                master.bury(peer.name, now)
            how = f"of {_signal_name(-status)}" if status < 0 else f"with status {status}"
            if restarted:
                master.run.warn(f"a local worker died {how}, and was restarted")
            elif status not in (0, GAVE_UP):
                master.worker_failed(f"a local worker died {how}, after {RESTARTS} restarts", now)
        if self.supervisor.gone:
            self._replace_supervisor(self.supervisor, master, now)

    def _replace_supervisor(self, supervisor: Supervisor, master: Master, now: float) -> None:
        """Its workers died with it. Any other that is taken for lost here is soon heard again."""
        for name in list(master.roster.peers):
            master.lose(name, now)
        if supervisor.revive():
            master.run.warn("the local workers' supervisor died, and was restarted with them")
        else:
            master.worker_failed("the local workers' supervisor died, and took them along", now)


POOL = ZmqPool


def serve_master(
    dealer: Dealer,
    holdings: NodeHoldings,
    operator: OperatorSource | None,
    holds: Spans | None = None,
) -> str | None:
    """Be a ZeroMQ worker until the run ends. Returns the run's status, if the master told it."""
    keep_freed_memory()
    worker = make_worker(holdings, operator, holds, owns_process=True)
    try:
        run_worker(worker, dealer)
    finally:
        holdings.close()
        dealer.close()
    if worker.stopped == TURNED_AWAY:
        raise RunError(TURNED_AWAY)
    return worker.stopped


def remove_abandoned(connection: Connection) -> None:
    """Remove the private folder of a master that was killed with no supervisor to do it."""
    path = Path(connection.endpoint.removeprefix("ipc://"))
    ours = path.name == "master" and path.parent.name.startswith("degas-zmq-")
    if ours and path.is_socket() and not is_listening(path):
        path.unlink()
        withdraw_slots(path)
        path.parent.rmdir()


def _local_worker(
    connection: Connection, operator: OperatorSource | None, node: NodeOptions, *, eager: bool
) -> int:
    """The life of a local worker. Returns its exit status."""
    try:
        dealer = Dealer(connection, eager=eager)
        give_way()  # only now: the socket's own thread must not inherit it
        if operator is None:
            warm_up()
        serve_master(dealer, NodeHoldings(node), operator)
    except InputError:  # the master has been told
        return GAVE_UP
    except RunError as error:
        if str(error) != TURNED_AWAY:
            raise
        return GAVE_UP
    return 0


def _signal_name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")
