"""The real master and workers under a seeded schedule of faults, with an auditor watching.

A seed fixes everything: the problem, the rule, the network, and each fault and its time. The answer
is checked by an oracle that shares no code with the solver. `operator_schedules.py` adds the
options that only an operator has.
"""

from collections import Counter
from functools import partial
from random import Random

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine import messages as m
from degas_zmq.engine.master import Master
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.worker import Worker
from degas_zmq.runs.checkpoint import Checkpoint
from degas_zmq.transports.simulated import Network
from degas_zmq.transports.simulated_nodes import SimulatedHoldings, SimulatedNode, SimulatedSupply
from tests.faults.auditor import Audited
from tests.faults.cases import SUBJECTS, check, make_case

ALGORITHMS = ("degas", "arock", "sync")
WORKER_FAULTS = ("death", "partition", "freeze")
NODE_FAULTS = ("node death", "node freeze", "lost shards", "lost source", "full disk")
FAULTS = (*WORKER_FAULTS, "restart", "non-finite", "replay", "join")
TIMEOUT = 0.25  # virtual seconds, in which a task takes 0.01
DEADLINE = 300.0


class Trial(Audited):
    """One seed. `landed` counts the faults that came before the run's end."""

    def __init__(self, seed):
        self.dice = dice = Random(f"faults/{seed}")
        chance = partial(dice.choice, (0.0, 0.02, 0.1))
        super().__init__(seed, Network(0.001, dice.choice((0, 0.002, 0.02)), chance(), chance()))
        self.think_seconds = dice.choice((0.0, 0.005, 0.03))
        self.subject, self.algorithm, self.case = self._choose_problem()
        self.settings = Settings(
            algorithm=self.algorithm,
            max_delay=1 if self.algorithm == "arock" else None,
            seed=seed,
            tol=self.case.tol,
            worker_timeout=TIMEOUT,
            wait_seconds=DEADLINE,
            replicas=dice.choice((None, None, 1, 2, 3)),
            measure="often",  # far from the answer too, where a wrong measurement ends the run
        )
        self.rule = None
        self.landed = Counter()
        self.features = set()  # of operators, that the run has used
        self.checkpoint = None
        self.spoil = False
        self.sessions = 0
        self.nodes = {}  # each with its processes
        self.source = None

    def __str__(self):
        return f"{self.subject}, {self.algorithm}, {self.network}, faults {dict(self.landed)}"

    def play(self):
        """Run to the end, and raise `Violation` if a promise was broken."""
        self._start_master()
        for _ in range(self.dice.randint(1, 5)):
            self._join()
        self._save()
        faults = self._faults()
        for _ in range(self.dice.randint(3, 10)):
            self.at(self.dice.uniform(0, 1.5), partial(self._strike, self.dice.choice(faults)))
        self.at(1.5 + 3 * TIMEOUT, self._provide)
        self.run(DEADLINE)
        check(self.master is not None and self.master.status is not None, "the run never ended")
        check(self.master.status == "converged", f"{self.master.status}: {self.master.error}")
        self.case.check_answer(self.master.state())
        return self

    def compute(self, process, task, packet):
        replies, seconds = super().compute(process, task, packet)
        message, arrays = replies[0] if replies else (None, ())
        if self.spoil and isinstance(message, m.Reply) and arrays and arrays[0].size:
            self.spoil, replies = False, [(message, (arrays[0] * np.nan, *arrays[1:]))]
        return replies, seconds * (40 if self.dice.random() < 0.005 else 1)  # past the time-out

    def _choose_problem(self):
        subject, algorithm = self.dice.choice(SUBJECTS), self.dice.choice(ALGORITHMS)
        return subject, algorithm, make_case(subject, self.dice.randrange(6))

    def _faults(self):
        return FAULTS if self.source is None else FAULTS + NODE_FAULTS

    def _strike(self, fault):
        process = self.dice.choice(
            [process for process in self.processes.values() if process.alive] or [None]
        )
        until = self.now + self.dice.uniform(0, 3 * TIMEOUT)
        if fault == "join":
            self._join()
        elif fault == "restart" and self.master is not None:
            self.set_master(None)
            self.at(until, self._start_master)
        elif fault == "replay" and self.history:
            for packet in self.dice.choices(self.history, k=20):
                self.at(self.dice.uniform(self.now, until), partial(self.arrive, *packet))
        elif fault == "non-finite" and not self.landed[fault]:  # twice may rightly fail the run
            self.spoil = True
        elif fault == "full disk" and self.case.needs_room:
            return
        elif fault in NODE_FAULTS and process is not None:
            self._strike_node(fault, process.worker.holdings.node, until)
        elif fault == "death" and process is not None:
            process.alive = False
            self.at(until, self._provide)
        elif fault == "partition" and process is not None:
            process.cut_off_until = until
        elif fault == "freeze" and process is not None:
            process.frozen_until = until
        else:
            return
        self.landed[fault] += 1

    def _strike_node(self, fault, node, until):
        if fault == "node death":
            for process in self.nodes[node]:
                process.alive = False
            self.at(until, self._provide)
        elif fault == "node freeze":
            for process in self.nodes[node]:
                process.frozen_until = until
        elif fault == "lost shards":
            for shard in [shard for shard in node.shards if self.dice.random() < 0.7]:
                node.remove(shard)
        elif fault == "lost source":
            node.sees_source = False
        else:
            node.room = node.held_bytes
            self.at(until, self._provide)

    def _provide(self):
        """See to it that the run can end: add a worker if there is none, or too little room."""
        if self.source is None:
            if not any(process.alive for process in self.processes.values()):
                self._join()
            return
        live = [node for node, pool in self.nodes.items() if any(p.alive for p in pool)]
        total = sum(self.case.sizes)
        rooms = [min(node.room, node.capacity) for node in live]
        if self.case.gathers:
            is_enough = max(rooms, default=0) >= total
        else:  # a shard cannot be split between the ends of two nodes' room
            is_enough = sum(max(room - max(self.case.sizes), 0) for room in rooms) >= total
        if not is_enough:
            self._add_worker(self._new_node(2**62))

    def _join(self):
        if self.source is None:
            self._add_worker(None)
        elif self.nodes and self.dice.random() < 0.3:  # a sibling, or a dead node's successor
            self._add_worker(self.dice.choice(list(self.nodes)))
        else:
            share = 9.0 if self.case.needs_room else self.dice.choice((0.3, 0.6, 1, 9, 9, 9))
            self._add_worker(self._new_node(int(share * sum(self.case.sizes))))

    def _new_node(self, capacity):
        rate = sum(self.case.sizes) / self.dice.choice((0.01, 0.1, 0.1, 1.0))
        sees_source = self.dice.random() < 0.7
        name = f"node{len(self.nodes)}"
        node = SimulatedNode(
            name, self.source, capacity, sees_source=sees_source, bytes_per_second=rate
        )
        self.nodes[node] = []
        return node

    def _add_worker(self, node):
        holdings, host = (None, "node") if node is None else (SimulatedHoldings(node), node.name)
        worker = Worker(self.case.build, holdings, host, len(self.processes))
        process = self.add_worker(worker, speed=self.dice.choice((1.0, 1.0, 0.7, 0.2)))
        if node is not None:
            self.nodes[node].append(process)

    def _start_master(self):
        saved, self.sessions = self.checkpoint, self.sessions + 1
        run = Run(self.settings, restored=saved and saved.state, rule=self.rule)
        record = saved.record() if saved else Record()
        self.set_master(Master(self._new_work(), run, record, self.sessions, self.now))
        for packet in self.history[:60]:  # their task numbers are those that this master will use
            self.at(self.now + self.dice.uniform(0, 0.3), partial(self.arrive, *packet))

    def _new_work(self):
        if self.case.sizes is not None:
            chunk_bytes, polls = self.case.chunk_bytes, self.dice.randrange(3)
            self.source = SimulatedSupply(
                self.case.sizes, self.case.convert, {}, True, chunk_bytes, polls
            )
        return replace(self.case.work, supply=self.source)

    def _save(self):
        if self.master is not None and (state := self.master.state()) is not None:
            self.checkpoint = Checkpoint.of({}, {}, state, self.master.record)
        self.at(self.now + 0.2, self._save)
