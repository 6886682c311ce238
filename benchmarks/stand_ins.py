"""A huge data set that repeats one real shard, and workers that answer for any share of it.

A task on a share is run on a sample of that shard, and its sums are scaled to the share's rows.
So like pieces share one result, and a billion rows cost as much as the sample.
"""

import time
from functools import partial
from statistics import median

import numpy as np
from msgspec.structs import replace

from benchmarks.costed import converted
from degas_zmq.data import catalog
from degas_zmq.engine.messages import UPDATE, Job
from degas_zmq.glm.matrix.samples import Predictor
from degas_zmq.glm.methods import build_handler
from degas_zmq.glm.shares import Share
from degas_zmq.glm.staged.rows_stage import PROBE_PER_FEATURE, PROBE_ROWS, Block
from degas_zmq.glm.tasks import TASKS, named, pack, unpack
from degas_zmq.transports.simulated_nodes import SimulatedHoldings, SimulatedNode, SimulatedSupply

JOB = Job("regression")
# All the arrays that these return are sums.
SUMS = {"moments", "gradient", "block-gradient", "slack", "losses-along", "hessian"}
REPEATS = 3  # of reading a shard
MERGES = 25  # of its report; the first few also grow the master's tables
FRESH_UPDATES = 8  # in an epoch
PROBE_PASSES = 1.5  # for each step of conjugate gradients: three products, where a pass has two


def timed(action):
    start = time.process_time()
    result = action()
    return result, time.process_time() - start


class Repeated:
    """About `rows` rows, in shards like the two equal ones that `options` name."""

    def __init__(self, options, rows, sample_rows):
        found = catalog.open_source(options, seed=0)
        read = partial(converted, partial(catalog.convert, found.recipe, 0))
        buffers, self.report = read()
        self.read_seconds = median(timed(read)[1] for _ in range(REPEATS))
        survey = found.survey()
        merges = [timed(partial(survey.add, n, self.report))[1] for n in range(MERGES)]
        self.survey_seconds = median(merges)
        two = survey.finish()
        shards = round(rows / two.shard_rows[0])
        self.sizes = found.sizes[:1] * shards
        self.summary = replace(
            two,
            rows=two.shard_rows[0] * shards,
            entries=two.shard_entries[0] * shards,
            shard_rows=two.shard_rows[:1] * shards,
        )
        self.sample = Share(b"\x01", two.shard_rows[0]).sample(sample_rows)
        node = SimulatedNode(
            "sample", SimulatedSupply([0], None), shards={0: (buffers, self.report)}
        )
        self.holdings = SimulatedHoldings(node)


class Costs:
    """Seconds by kind of work and size of model. The first measure holds for every later run."""

    def __init__(self):
        self.known = {}

    def of(self, kind, sizes, seconds):
        """Sizes within a fifth or so of each other count as the same."""
        return self.known.setdefault((kind, *(round(4 * np.log2(1 + s)) for s in sizes)), seconds)


class StandIn:
    """Every worker's handler for one context. `seconds` is what its last task would have taken."""

    def __init__(self, data, costs, host, build_seconds):
        self.data, self.costs, self.host = data, costs, host
        self.build_seconds = build_seconds
        self.child = None  # the arrays of the latest context below this one, and its stand-in
        self.seconds = 0.0
        self.results = {}  # of the latest task, by the rows of a share; under None, the sample's
        self.task = None
        self.random = np.random.default_rng(0)
        self.fresh = None  # the last update that was computed: its s, and its move; for each row
        self.epochs = np.inf  # since then
        self.fixed_seconds = self.row_seconds = self.factor_seconds = 0.0
        self.hessian_seconds = 0.0  # of a piece of the latest Hessian

    def below(self, kind, arrays):
        if self.child is None or self.child[0] is not arrays:
            host, seconds = timed(lambda: build_handler(kind, self.host, {}, arrays))
            seconds = self.costs.of(kind, [sum(array.size for array in arrays)], seconds)
            stand_in = Lone if kind == "columns" else StandIn
            self.child = arrays, stand_in(self.data, self.costs, host, seconds)
        return self.child[1]

    def run(self, operation, index, arrays):
        if operation == UPDATE:
            return self._update(*arrays[:2], unpack(Block, arrays[2:]))
        share, sample = unpack(Share, arrays[:1]), self.data.sample
        if operation == "gather":
            return self._gather(unpack(named(TASKS, operation), arrays[1:]), share)
        if self.task != (task := [operation, *(array.tobytes() for array in arrays[1:])]):
            self.task = task
            self._compute(unpack(named(TASKS, operation), arrays[1:]), share)
        self.seconds = self.fixed_seconds + self.row_seconds * share.rows
        if operation == "hessian":
            self.hessian_seconds = self.seconds
        if share.rows not in self.results:
            factor = share.rows / sample.rows
            self.results[share.rows] = _scaled(operation, self.results[None], factor)
        return self.results[share.rows]

    def _compute(self, task, share):
        """Its cost is a straight line through its times on the sample and on a sixteenth of it."""
        sample = self.data.sample
        few = sample.sample(sample.rows / 16)
        task.run(self.host, few)  # a first call also builds what is kept
        result, seconds = timed(lambda: task.run(self.host, sample))
        fixed, each = seconds, 0.0
        if share.rows:
            _, less = timed(lambda: task.run(self.host, few))
            each = max(seconds - less, 0.0) / (sample.rows - few.rows)
            fixed = max(seconds - each * sample.rows, 0.0)
        models = [getattr(task, name, None) for name in ("model", "change")]
        sizes = [len(model.columns) for model in models if model is not None]
        sizes += [len(task.columns)] if getattr(task, "columns", None) is not None else []
        self.fixed_seconds, self.row_seconds = self.costs.of(task.operation, sizes, (fixed, each))
        if task.operation == "hessian":  # as far from the sample's own as a draw is from the data's
            drawn = task.drawn * self.data.summary.rows / task.scale
            result = replace(task, drawn=drawn / (drawn + sample.rows)).run(self.host, sample)
        self.results = {None: result}

    def _gather(self, task, share):
        """Rows drawn from the sample with replacement, which errs as drawing from the data does."""
        sample = self.data.sample
        if share.rows > sample.rows:
            raise SystemExit(f"the sample is too small to gather {share.rows:,.0f} rows from")
        length = sample.stop * share.rows / sample.rows
        start = self.random.uniform(0.0, sample.stop - length)
        drawn = replace(sample, rows=share.rows, start=start, stop=start + length)
        result, self.seconds = timed(lambda: task.run(self.host, drawn))
        return result

    def _update(self, total, s, block):
        """Between fresh ones, a move follows its own `s` to first order, and sees an older S."""
        rows, setup = block.share.rows, self.host.setup
        if self.epochs * FRESH_UPDATES >= 1:
            self._refresh(total, s / rows)
        self.epochs += block.part
        probe = min(max(PROBE_ROWS, PROBE_PER_FEATURE * len(s)), rows)
        passed = rows * (rows > 2 * probe) + PROBE_PASSES * setup.steps * probe
        self.seconds = self.fixed_seconds + self.row_seconds * passed
        before, move = self.fresh
        return (s + rows * move - setup.relaxation / 2 * (s - rows * before),)

    def _refresh(self, total, s):
        host, sample = self.host, self.data.sample
        block = Block(sample, sample.rows / self.data.summary.rows)
        if self.fresh is None:
            self._measure_stage(total, block)
        (after,) = host.update(0, (total, s * sample.rows, *pack(block)))
        self.fresh, self.epochs = (s, after / sample.rows - s), 0.0

    def _measure_stage(self, total, block):
        host, design = self.host, self.host.design
        _, factor = timed(lambda: host._factor(block))
        z, _ = host.consensus(total)
        _, fixed = timed(lambda: host.consensus(total))
        _, passed = timed(lambda: host.samples.gradient(design, Predictor(design, z), block.share))
        costs = self.costs.of(UPDATE, [len(z)], (factor, fixed, passed / block.share.rows))
        self.factor_seconds, self.fixed_seconds, self.row_seconds = costs


class Lone(StandIn):
    """A `columns` stage on gathered rows. It is of its real size, and is really solved."""

    def run(self, operation, index, arrays):
        if operation not in self.results:
            self.results[operation] = timed(lambda: self.host.run(operation, index, arrays))
        result, self.seconds = self.results[operation]
        return result


class Handler:
    """One worker's view of a stand-in. It pays for building the host, and for each metric, once."""

    def __init__(self, bill, stand_in, parent):
        self.bill, self.stand_in, self.parent = bill, stand_in, parent
        self.pools = set()
        bill.append(stand_in.build_seconds)

    def run(self, operation, index, arrays):
        results = self.stand_in.run(operation, index, arrays)
        self.bill.append(self.stand_in.seconds)
        is_of_rows = operation == UPDATE and not isinstance(self.stand_in, Lone)
        if is_of_rows and (pool := unpack(Block, arrays[2:]).pool) not in self.pools:
            self.pools.add(pool)
            self.bill.append(self.stand_in.factor_seconds)
            self.bill.append(0.0 if pool is None else self.parent.stand_in.hessian_seconds)
        return results


class Builder:
    """The `build` of all the workers of a run. Their tasks add the seconds they take to `bill`."""

    def __init__(self, data, costs):
        self.root = StandIn(data, costs, build_handler(JOB.kind, data.holdings, {}, ()), 0.0)
        self.bill = []

    def __call__(self, kind, parent, params, arrays):
        stand_in = self.root if kind == JOB.kind else parent.stand_in.below(kind, arrays)
        return Handler(self.bill, stand_in, parent)


def _scaled(operation, arrays, factor):
    if operation in SUMS:
        return tuple(factor * array for array in arrays)
    if operation == "totals":  # the weights, but not the values, of its stand-ins
        return factor * arrays[0], arrays[1] * [[1.0], [factor]], arrays[2]
    if operation in ("movement", "minimise"):
        return arrays
    raise SystemExit(f"the method asks for {operation}, which has no stand-in")
