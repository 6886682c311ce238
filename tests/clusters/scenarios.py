"""What every transport must carry out alike, and a way to run it on each.

As a script under mpiexec, this runs every scenario and saves the endings in the file it is given.
"""

import pickle
import sys
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from msgspec import msgpack, structs

from degas_zmq.engine.master import Master
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.mpi import MpiPool, serve_rank
from degas_zmq.launch.work import make_worker, operator_work
from degas_zmq.launch.zmq import ZmqPool
from degas_zmq.store.finding import StoreAddress
from degas_zmq.store.holdings import DataSpec, NodeHoldings
from degas_zmq.store.supply import supplied, work_bytes
from degas_zmq.transports.mpi import World
from degas_zmq.transports.simulated import Network, Simulator
from tests.glm.plans import Table, plan_program

WORKERS = 3
L1 = 0.02
_random = np.random.default_rng(0)
P = _random.normal(size=(24, 24)) / 20
C = _random.normal(size=24)
X = _random.normal(size=(300, 12))
Y = np.sign(X[:, 0] - X[:, 1] + _random.normal(size=300))
WIDE = np.arange(400_003.0)  # blocks of 800 KB, past every eager limit, of odd lengths


def affine(x, block):
    return P[block] @ x + C[block]


def count(x, block):
    return x[block] + 1


def wide(x, block):
    return WIDE[block]


def raises(x, block):
    raise ZeroDivisionError("on purpose")


def spoiled(x, block):
    return x[block] * np.nan


@dataclass(frozen=True)
class Scenario:
    settings: dict
    function: object = None  # with none, it is a logistic regression by `method`
    size: int = 24
    method: str = "rows"
    hidden: bool = False  # whether workers are told that the master's store is out of reach

    def operator(self):
        return FunctionOperator(self.function, np.zeros(self.size), 4)

    @contextmanager
    def work(self, pool):
        if self.function is not None:
            yield operator_work(self.operator())
            return
        plan = Plan(loss="logistic", l1=[L1], l2=[0.0], method=self.method)
        catalog = Table(X, Y[None]).catalog(0)
        with supplied(catalog, pool, plan_program(catalog, plan, work_bytes(pool, None))) as work:
            if self.hidden:
                spec = msgpack.decode(work.arrays[0].data, type=DataSpec)
                far = structs.replace(spec, master=StoreAddress("on another host"))
                work = structs.replace(work, arrays=far.arrays())
            yield work

    def run(self):
        return Run(Settings(min_workers=WORKERS, **self.settings))


SCENARIOS = {
    "degas": Scenario({"tol": 1e-10}, affine),
    "sync": Scenario({"tol": 1e-10, "algorithm": "sync"}, affine),
    "arock": Scenario({"tol": 1e-10, "algorithm": "arock", "max_delay": 4}, affine),
    "rounds": Scenario({"algorithm": "sync", "max_updates": 12, "tol": 0}, affine),
    "count": Scenario({"algorithm": "arock", "max_delay": 0, "max_updates": 200}, count, 4),
    "wide": Scenario({"tol": 0}, wide, WIDE.size),
    "raises": Scenario({}, raises),
    "spoiled": Scenario({}, spoiled),
    "straggler": Scenario({"straggler": 9, "task_seconds": 0.02, "max_updates": 60}, count),
    "long tasks": Scenario({"task_seconds": 1.3, "worker_timeout": 1, "max_updates": 0}, count),
    "rows": Scenario({"tol": 1e-9}),
    "columns": Scenario({"tol": 1e-9}, method="columns"),
    "admm": Scenario({"tol": 1e-9}, method="admm"),
    "fetched": Scenario({"tol": 1e-9}, hidden=True),
}


def ending(master):
    state = None if master.run.latest is None else master.run.latest.state
    return SimpleNamespace(
        status=master.status, error=str(master.error), record=master.record, state=state
    )


def on_pool(pool, scenario):
    with scenario.work(pool) as work:
        master = pool.new_master(work, scenario.run())
        pool.run(master, lambda now: None)
    return ending(master)


def over_zeromq(scenario, bind=None):
    with ZmqPool(WORKERS, scenario.operator, bind=bind) as pool:
        return on_pool(pool, scenario)


def in_simulator(scenario):
    simulator = Simulator(0, Network(latency=0.001, jitter=0.001))
    pool = SimpleNamespace(node_processes=1 + WORKERS, is_open=False, transport="simulated")
    with scenario.work(pool) as work, ExitStack() as stack:
        master = Master(work, scenario.run(), Record(), 1, 0.0)
        simulator.set_master(master)
        for _ in range(WORKERS):
            holdings = stack.enter_context(closing(NodeHoldings()))
            simulator.add_worker(make_worker(holdings, scenario.operator))
        simulator.run(until=3600)
    return ending(master)


def over_mpi(scenario):
    world = World()
    if world.rank:
        return serve_rank(world, scenario.operator)
    with world.aborting():
        ended = on_pool(MpiPool(world), scenario)
        world.part()
    return ended


RUNNERS = {
    "simulator": in_simulator,
    "ipc": over_zeromq,
    "tcp": partial(over_zeromq, bind="127.0.0.1"),
}

if __name__ == "__main__":
    endings = {name: over_mpi(scenario) for name, scenario in SCENARIOS.items()}
    if isinstance(endings["degas"], SimpleNamespace):
        Path(sys.argv[1]).write_bytes(pickle.dumps(endings))
