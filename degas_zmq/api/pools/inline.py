"""One worker, in the master's own process and thread. It uses the master's store as its own."""

from degas_zmq.api.forwarding import Forwarder
from degas_zmq.api.holdings import NodeHoldings
from degas_zmq.api.operators import OperatorSource
from degas_zmq.api.pools.base import Pool
from degas_zmq.api.work import make_worker
from degas_zmq.engine.master import Master, Watch
from degas_zmq.transports.inline import run_inline


class InlinePool(Pool):
    transport = "inline"

    def __init__(self, operator: OperatorSource | None = None) -> None:
        self.operator = operator

    def run(self, master: Master, watch: Watch) -> None:
        supply = master.work.supply
        holdings = NodeHoldings(lent=supply.store) if isinstance(supply, Forwarder) else None
        run_inline(master, make_worker(holdings, self.operator), watch)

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
