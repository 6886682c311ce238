"""A regression on Parquet parts, on simulated nodes that each hold only some of them."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from degas_zmq.data.catalog import open_source
from degas_zmq.data.options import ReadOptions
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.messages import Job
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.fits import Fits
from degas_zmq.launch.work import make_worker
from degas_zmq.transports.simulated import Simulator
from degas_zmq.transports.simulated_nodes import SimulatedHoldings, SimulatedNode, SimulatedSupply
from tests.glm.plans import plan_program


def write_parts(folder, columns, parts):
    """`columns` by name, cut into `parts` files in their order."""
    folder.mkdir()
    table = pa.table(columns)
    edges = np.linspace(0, len(table), parts + 1).astype(int)
    for number in range(parts):
        part = table.slice(edges[number], edges[number + 1] - edges[number])
        pq.write_table(part, folder / f"{number:03}.parquet")
    return folder


def named(X, **others):
    return {**{f"x{j:03}": column for j, column in enumerate(X.T)}, **others}


def fit_on_nodes(folder, plan, nodes, *, room=1 << 30, reading=None, capacity=2**62, **settings):
    """The `Fits` and the master. Each node has one worker, and each shard one holder."""
    catalog = open_source(ReadOptions(data=str(folder), target="y", **reading or {}), 0)

    def convert(shard):
        buffers = []

        def allocate(size):
            buffers.append(np.zeros(-(-size // 8), np.int64).view(np.uint8)[:size])
            return buffers[-1]

        return buffers, catalog.convert(shard, allocate)

    source = SimulatedSupply(catalog.sizes, convert, awaits_nodes=False)
    work = Work(Job("regression"), plan_program(catalog, plan, room), supply=source)
    run = Run(Settings(**{"min_workers": nodes, "replicas": 1, **settings}))
    master, simulator = Master(work, run, Record(), session=1, now=0.0), Simulator()
    simulator.set_master(master)
    for number in range(nodes):
        simulator.add_worker(
            make_worker(SimulatedHoldings(SimulatedNode(f"node{number}", source, capacity)))
        )
    simulator.run()
    if master.error is not None:
        raise master.error
    assert (len(run.units) > 1) == (nodes > 1)
    return Fits.from_state(run.latest.state), master
