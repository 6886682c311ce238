"""Workers in the master's own process, which share its store. The first has the calling thread."""

from msgspec.structs import replace

from degas_zmq.engine.master import Master, Watch, Work
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.launch.base import Pool
from degas_zmq.launch.operators import OperatorSource
from degas_zmq.launch.work import make_worker
from degas_zmq.store.forwarding import Forwarder
from degas_zmq.store.holdings import NodeHoldings
from degas_zmq.transports.inline import run_inline
from degas_zmq.transports.local.threads import one_blas_thread


class InlinePool(Pool):
    transport = "inline"
    prefers_direct = True

    def __init__(self, operator: OperatorSource | None = None, threads: int = 1) -> None:
        self.operator = operator
        self.size = self.node_processes = threads

    def new_master(self, work: Work, run: Run, record: Record | None = None) -> Master:
        return super().new_master(replace(work, board_bytes=0), run, record)

    def attend(self, master: Master, watch: Watch) -> None:
        self.run(master, watch)

    def run(self, master: Master, watch: Watch) -> None:
        supply = master.work.supply
        workers = []
        for _ in range(self.size):
            holdings = NodeHoldings(lent=supply.store) if isinstance(supply, Forwarder) else None
            workers.append(make_worker(holdings, self.operator))
        if self.size == 1:
            return run_inline(master, workers, watch)
        from concurrent.futures import ThreadPoolExecutor

        with one_blas_thread(), ThreadPoolExecutor(self.size - 1, "degas-worker") as threads:
            return run_inline(master, workers, watch, threads)

    async def serve(self, master: Master, watch: Watch) -> None:
        import asyncio

        cancelled = False

        def watch_both(now: float) -> None:
            watch(now)
            if cancelled:
                master.finish("interrupted", now)

        try:
            await asyncio.to_thread(self.run, master, watch_both)
        finally:
            cancelled = True
