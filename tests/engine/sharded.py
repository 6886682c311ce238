"""A toy method on shards, and a simulated cluster to run it on.

Shard `s` holds one number c_s. The method seeks x_s = (c_s + mean x)/2 as the regression methods
do: stages of a few epochs with a block for each unit, and between them a sweep for the residual.
"""

from collections import Counter

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.holdings import needs_of, shards_of
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.operator import Blocked
from degas_zmq.engine.program import Context, Report, Reports, Run, Stage, Sweep, Updates
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.worker import Worker
from degas_zmq.transports.simulated import Network, Simulator
from degas_zmq.transports.simulated_nodes import SimulatedHoldings, SimulatedNode, SimulatedSupply

SHARD_BYTES = 64 << 20
JOB = m.Job("toy")


def value(shard):
    return np.cos(3.0 * shard) + 0.5


def convert(shard):
    return [np.array([value(shard)]).view(np.uint8)], b"report %d" % shard


def optimum(shards):
    c = value(np.arange(shards))
    return (c + c.mean()) / 2


class Handler:
    def __init__(self, kind, parent, params, arrays):
        self.holdings = parent if kind == JOB.kind else parent.holdings

    def run(self, operation, index, arrays):
        shards, mean, *rest = arrays
        c = np.array([self.holdings.open(int(s))[0].view(np.float64)[0] for s in shards])
        if operation == m.UPDATE:
            return ((c + mean) / 2,)
        return (np.array([np.sum(((c + mean) / 2 - rest[0]) ** 2), len(c)]),)


class ByUnit(Blocked):
    def __init__(self, x, units):
        self.shards = [np.array(shards_of(unit)) for unit in units]
        self.order = np.concatenate(self.shards)
        super().__init__(x[self.order], [len(shards) for shards in self.shards])

    def summarize(self, x):
        return np.array([x.mean()])

    def update_summary(self, summary, i, change):
        summary += change.sum() / self.x0.size

    def read(self, x, summary, i):
        return self.shards[i], summary


def take_reports():
    reports = {}
    while new := (yield Reports()):
        assert not new.keys() & reports.keys(), "a report came twice"
        reports |= new
    assert reports == {shard: convert(shard)[1] for shard in range(len(reports))}
    return len(reports)


def residual(x, units):
    pieces = [(s, np.array([x.mean()]), x[s]) for s in map(np.array, map(shards_of, units))]
    sweep = Sweep(None, "residual", pieces, [(2,)] * len(units), needs=units, summed=True)
    [((squares, count),)] = yield sweep
    assert count == x.size, "a piece was not summed exactly once"
    return float(np.sqrt(squares))


def method(run, *, stages=10**9, in_turn=True, gathers=False, splits=1):
    """With `gathers`, every other residual is taken on one node. A unit makes `splits` blocks."""
    shards = yield from take_reports()
    x = np.zeros(shards) if run.restored is None else run.restored["x"].copy()
    for number in range(stages):
        units = [needs_of(s[k::splits]) for s in map(shards_of, run.units) for k in range(splits)]
        is_gathered = gathers and number % 2 and run.fits_one_node
        error = yield from residual(x, [2**shards - 1] if is_gathered else units)
        run.report(Report(error, None, "residual", {"x": x.copy()}))
        if error <= run.settings.tol or run.stopping:
            return error <= run.settings.tol
        operator = ByUnit(x, units)
        stage = Stage(Context("stage"), operator, in_turn=in_turn, needs=units)
        x[operator.order] = yield Updates(stage, (2 + number % 3) * len(units))
    return True


class Cluster(Simulator):
    """A task takes `shard_seconds` for each of its shards, and reading one takes 0.1 s."""

    shard_seconds = 0.01

    def __init__(self, nodes, shards=32, program=method, *, seed=0, node=None, **settings):
        super().__init__(seed, Network(latency=1e-4))
        sizes = [SHARD_BYTES] * shards if isinstance(shards, int) else shards
        self.source = SimulatedSupply(sizes, convert, chunk_bytes=16)
        self.program, self.nodes, self.pools = program, [], []
        self.tasks = Counter()  # by node and operation
        self.start_master(**{"min_workers": nodes or None, "seed": seed, **settings})
        for _ in range(nodes):
            self.add_node(**(node or {}))

    def start_master(self, restored=None, **settings):
        session = 1 + (self.master.session if self.master else 0)
        run, work = Run(Settings(**settings), restored), Work(JOB, self.program, (), self.source)
        self.record, self.warnings = Record(), run.warnings
        self.set_master(Master(work, run, self.record, session, self.now))

    def add_node(self, workers=1, speed=1.0, **options):
        options.setdefault("bytes_per_second", 10 * SHARD_BYTES)
        node = SimulatedNode(f"node{len(self.nodes)}", self.source, **options)
        self.nodes.append(node)
        self.pools.append([])
        for _ in range(workers):
            self.add_sibling(len(self.nodes) - 1, speed)
        return node

    def add_sibling(self, number, speed=1.0):
        node = self.nodes[number]
        worker = Worker(Handler, SimulatedHoldings(node), node.name, len(self.processes))
        self.pools[number].append(self.add_worker(worker, speed))

    def kill(self, number):
        for process in self.pools[number]:
            process.alive = False

    def freeze(self, number, seconds):
        for process in self.pools[number]:
            process.frozen_until = self.now + seconds

    def compute(self, process, task, packet):
        self.tasks[process.worker.node, task.operation] += 1
        shards = packet[1][0].size if packet[1] else 1
        seconds = self.shard_seconds * shards * self.random.uniform(0.97, 1.03)
        return process.worker.receive(*packet), seconds

    def run_for(self, seconds):
        end = self.now + seconds
        self.at(end, lambda: None)
        self.run(end)

    def run_until(self, holds, seconds=1000.0):
        end = self.now + seconds
        while not holds():
            assert self.now < end and self.master.status is None, self.master.error
            self.run_for(0.01)

    def solve(self):
        """Run to the end, and check the answer against the closed form."""
        self.run(self.now + 1000)
        assert self.master.status == "converged", self.master.error
        x = self.master.state()["x"]
        assert np.linalg.norm(x - optimum(x.size)) <= 2 * self.master.settings.tol
        return self

    def copies(self, nodes=None):
        """How many shards there are with each number of copies."""
        nodes = self.nodes if nodes is None else nodes
        return Counter(sum(s in n.shards for n in nodes) for s in range(len(self.source.sizes)))


def endless(**options):
    """The method with no end: x never settles, since each stage starts from zero."""

    def program(run):
        shards = yield from take_reports()
        while True:
            x = np.zeros(shards)
            yield from residual(x, run.units)
            stage = Stage(None, ByUnit(x, run.units), needs=run.units, **options)
            yield Updates(stage, 2 * len(run.units))

    return program
