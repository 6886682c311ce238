"""Workers over MPI: every rank but the first.

The launcher has started them all, so each rank makes the same call and finds its part by its rank.
"""

from degas_zmq.engine.master import Master, Watch
from degas_zmq.errors import InputError
from degas_zmq.launch.base import Pool
from degas_zmq.launch.operators import OperatorSource
from degas_zmq.launch.work import make_worker
from degas_zmq.resources import launched_on_node, usable_cores
from degas_zmq.store.holdings import NodeHoldings, NodeOptions
from degas_zmq.transports.mpi import MpiMasterChannel, MpiWorkerChannel, World
from degas_zmq.transports.serving import serve
from degas_zmq.transports.working import run_worker


class MpiPool(Pool):
    """Rank 0's view of the other ranks, which call `serve_rank`. The caller ends the `world`."""

    transport = "mpi"
    is_open = True

    def __init__(self, world: World) -> None:
        self.world = world
        self.size = world.size - 1
        self.node_processes = _ranks_here(world)

    async def serve(self, master: Master, watch: Watch) -> None:
        await serve(master, MpiMasterChannel(self.world), watch)


def serve_rank(
    world: World,
    operator: OperatorSource | None,
    scratch: str | None = None,
    *,
    owns_process: bool = False,
) -> bytes:
    """Be a worker until rank 0 ends the run. Returns its last word."""
    with world.aborting():
        holdings = NodeHoldings(NodeOptions(scratch, processes=_ranks_here(world)))
        worker = make_worker(holdings, operator, owns_process=owns_process)
        try:
            run_worker(worker, MpiWorkerChannel(world))
        except InputError:
            if worker.error is None:  # otherwise the master has been told
                raise
        finally:
            holdings.close()
        return world.part() or b""
    raise AssertionError("MPI_Abort returned")


def _ranks_here(world: World) -> int:
    return launched_on_node() or min(world.size, 1 + usable_cores())
