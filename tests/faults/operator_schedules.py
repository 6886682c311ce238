"""The fault schedules for a user's operator, with all that the engine offers one.

A seed also chooses how x travels, which workers share the master's memory, whether the operator is
sharded or certified, and the rule, the sampling and the window. A `Ledger` checks every read.
"""

import math
from collections import defaultdict
from functools import partial
from random import Random

from msgspec.structs import replace

from degas_zmq.engine import messages as m
from degas_zmq.engine.master import Master
from degas_zmq.engine.program import ITERATE, Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.rules import make_rule
from degas_zmq.engine.worker import Worker
from degas_zmq.launch.work import Builder, operator_work
from degas_zmq.pages import HUGE
from degas_zmq.transports.simulated import Simulator
from tests.faults import schedules
from tests.faults.cases import check
from tests.faults.ledger import Ledger
from tests.faults.operator_cases import HABITS, Damped, make_problem, operator_class
from tests.faults.schedules import ALGORITHMS, FAULTS, Trial

OPERATOR_SHARE = 0.4  # of all seeds
LAYOUT_SHARES = {"whole": 0.2, "mirrored": 0.3, "slots": 0.38, "overlays": 0.12}  # the last is slow
USERS_RULE = "tests.faults.operator_cases:Damped"
IMPOSTOR = "impostor"  # a fault: a worker joins whose operator has another constant
ECHO = "echo"  # another: old messages of any master reach a worker again


def trial_of(seed):
    is_of_operator = Random(f"kind/{seed}").random() < OPERATOR_SHARE
    return OperatorTrial(seed) if is_of_operator else Trial(seed)


class OperatorTrial(Trial):
    def __init__(self, seed):
        super().__init__(seed)
        dice = self.dice
        self.is_sharded = dice.random() < 0.45
        self.is_certified = self.case.reads != "summary" and dice.random() < 0.35
        self.has_sites = self.is_sharded and dice.random() < 0.5  # whose workers have `holds`
        self.checks_workers = dice.random() < 0.4
        self.local_share = dice.choice((0.0, 0.5, 0.5, 1.0))  # of the workers
        self.has_small_board = dice.random() < 0.3
        self.habit = dice.choice((*HABITS, "reads", "reads"))
        self.kind = operator_class(self.case.reads, self.is_sharded, self.is_certified)
        self.operator = self.kind(self.case)  # the master's
        self.rule = Damped() if self.algorithm == USERS_RULE else None
        self.settings = replace(self.settings, **self._choose_settings())
        rule = make_rule(
            self.rule or self.algorithm,
            len(self.operator.blocks),
            self.settings.relaxation,
            self.settings.max_delay,
        )
        self.ledger = Ledger(self.operator, rule)
        self.operators = {}  # by process
        self.delivered = defaultdict(list)  # every message, by process
        self.remote = set()  # the processes that cannot reach the board
        self.features = self._chosen_features()

    def __str__(self):
        return f"{', '.join(sorted(self.features))}; {super().__str__()}"

    def play(self):
        try:
            super().play()
            self._audit_state(self.master.state())
            check(not self.operator.loaded, "the master loaded a block")
            if self.settings.window:
                self._compare_with_one_worker(self.master.state())
        finally:  # the workers' shared memory must not wait for the garbage collector
            for held in self._events, self.processes, self.operators, self.delivered, self.remote:
                held.clear()
            self.ledger = None
        return self

    def compute(self, process, task, packet):
        operator, key = self.operators[process], (task.session, task.id)
        is_on_board = task.packing is not None and task.packing.result_at != m.IN_MESSAGE
        operator.spoils = self.spoil and is_on_board and not self.checks_workers
        replies, seconds = super().compute(process, task, packet)
        if operator.spoils and operator.calls:
            self.spoil = False
            self.spoiled.add(key)
        calls, operator.calls, operator.spoils = operator.calls, [], False
        has_result = any(isinstance(message, m.Reply) for message, _ in replies)
        if operator.shift:
            check(not has_result, "a worker with another operator served the run")
        elif has_result:
            self._audit_calls(task, packet[1], calls)
        check(not operator.has_lost_what_it_kept, "an argument changed after it was kept")
        return replies, seconds

    # The choices

    def _choose_problem(self):
        layout = self.dice.choices(list(LAYOUT_SHARES), list(LAYOUT_SHARES.values()))[0]
        reads = self.dice.choice(("x", "x", "x", "both", "summary"))
        algorithm = self.dice.choice((*ALGORITHMS, "degas", "degas", USERS_RULE))
        return layout, algorithm, make_problem(layout, reads)

    def _choose_settings(self):
        dice = self.dice
        samplings, windows = ["uniform", "turns"], [None]
        if self.algorithm != "sync":
            samplings.append(tuple(dice.uniform(1, 3) for _ in self.operator.blocks))
            windows = [None] * 6 + [1, 2, 4, 7]
        window = dice.choice(windows)
        bound = max((window or 0) - 1, 2)  # ARock diverges if its delays are far above this
        return {
            "sampling": dice.choice(samplings),
            "window": window,
            "max_delay": bound if self.algorithm == "arock" else None,
            "measure": dice.choice(("auto", "often")),
            "relaxation": dice.choice((1.0, 1.0, 1.0, 0.9)),
        }

    def _chosen_features(self):
        settings = self.settings
        sampling = settings.sampling if isinstance(settings.sampling, str) else "weights"
        optional = {
            "sharded": self.is_sharded,
            "holds": self.has_sites,
            "certified": self.is_certified,
            "checks workers": self.checks_workers,
            "user's rule": self.rule is not None,
            "window": settings.window is not None,
            f"{self.habit} its arguments": self.habit != "reads",
        }
        chosen = {name for name, is_on in optional.items() if is_on}
        return chosen | {sampling, f"measures {settings.measure}", f"reads {self.case.reads}"}

    # Masters, workers and faults

    def _new_work(self):
        work = operator_work(self.operator, self.settings, checks_workers=self.checks_workers)
        is_small = work.board_bytes and self.has_small_board
        return replace(work, board_bytes=HUGE) if is_small else work

    def _start_master(self):
        self.ledger.go_back(self.checkpoint.updates if self.checkpoint else 0)
        for process, operator in self.operators.items():
            if operator.shift:  # nothing can tell it apart before a master's first measurement
                process.alive = False
        super()._start_master()

    def _faults(self):
        faults = (*FAULTS, "restart", ECHO)
        return (*faults, IMPOSTOR) if self.checks_workers else faults

    def _strike(self, fault):
        if fault == ECHO and self.delivered:
            process, sent = self.dice.choice(list(self.delivered.items()))
            for data in sent[:1] + self.dice.choices(sent, k=20):  # the first is a Welcome
                self.at(self.now + self.dice.uniform(0, 0.3), partial(self._deliver, process, data))
            self.landed[fault] += 1
        elif fault != IMPOSTOR:
            super()._strike(fault)
        elif self.master is not None and self.master.has_open_stage:
            self._add_operator(None, shift=0.01)
            self.landed[fault] += 1

    def _join(self):
        blocks = range(len(self.operator.blocks))
        is_limited = self.has_sites and self.dice.random() < 0.8
        self._add_operator(self.dice.sample(blocks, 3) if is_limited else None)

    def _provide(self):
        """See to it that the run can end: add a worker for the blocks that nobody can load."""
        missing = set(range(len(self.operator.blocks)))
        for process, operator in self.operators.items():
            if process.alive and not operator.shift:
                missing -= operator.allowed
        if missing:
            self._add_operator(sorted(missing) if self.has_sites else None)

    def _add_operator(self, blocks, shift=0.0):
        operator = self.kind(self.case, self.habit, shift)
        operator.allowed = set(range(len(operator.blocks)) if blocks is None else blocks)
        holds = blocks and [(i, i + 1) for i in sorted(blocks)]
        is_local = self.dice.random() < self.local_share
        host = "master" if is_local else self.dice.choice(("east", "west"))
        worker = Worker(Builder(lambda: operator, holds), None, host, len(self.processes))
        process = self.add_worker(worker, speed=self.dice.choice((1.0, 1.0, 0.7, 0.2)))
        self.operators[process] = operator
        if not is_local:
            self.remote.add(process)

    def _deliver(self, process, data):
        self.delivered[process].append(data)
        super()._deliver(process, data)

    def _reply(self, process, packets):
        super()._reply(process, packets)
        if process.worker.error is not None:  # a real one exits
            check(self.operators[process].shift, f"a sound worker gave up: {process.worker.error}")
            process.alive = False

    def _carry(self, process, packet, deliver):
        message, arrays = packet
        if isinstance(message, m.Welcome) and process in self.remote:
            packet = replace(message, board=""), arrays
        elif isinstance(message, m.Task) and message.operation == m.LOAD:
            is_allowed = message.index in self.operators[process].allowed
            check(is_allowed, "a worker was asked for a block outside its holds")
        elif isinstance(message, m.Task) and message.packing is not None:
            self._note_features(message.packing, arrays)
        super()._carry(process, packet, deliver)

    def _note_features(self, packing, arrays):
        if packing.result_at != m.IN_MESSAGE:
            self.features.add("results on the board")
        if packing.since:
            is_mapped = (arrays[0][:, 2] != m.IN_MESSAGE).any()
            self.features.add(f"changes in {self.subject}" if is_mapped else "changes in messages")

    # The audit

    def _version_of(self, task):
        """Only the master knows which update of a window a task is. All else follows from that."""
        version, number = self.master.record.updates, None
        self.ledger.catch_up(version)
        if window := self.settings.window:
            number = self.master.dispatch.pending[task.id].draw
            check(version <= number < version + window, "a task is outside the window")
            version = max(number - window + 1, 0)
        self.ledger.hand_out((task.session, task.id), task.index, version, number)
        return version

    def _accepted(self, key):
        self.ledger.waiting.append(key)

    def _after_master(self):
        self._catch_up()
        super()._after_master()
        self._catch_up()

    def _catch_up(self):
        if self.master is not None:
            self.ledger.catch_up(self.master.record.updates)

    def _audit_calls(self, task, arrays, calls):
        """A task's own calls come last. Before them a worker may have checked its operator."""
        if task.operation == m.UPDATE:
            own = 1
            self.ledger.check_update((task.session, task.id), *calls[-1])
        else:
            first, stop = arrays[0].tolist()
            own = stop - first
            for seen, _ in calls[-own:]:
                self.ledger.check_point((task.session, task.context), seen)
        for seen, _ in calls[:-own]:
            self.ledger.find(seen)

    def _save(self):
        super()._save()
        if self.master is not None and self.master.run.latest is not None:
            self._audit_state(self.checkpoint.state)

    def _audit_state(self, state):
        self.ledger.check_iterate(state["x"], int(state["measured_at"]))
        if ITERATE in state:
            self.ledger.check_iterate(state[ITERATE], self.master.record.updates)
        reported, true = self.master.run.latest.gap, self.case.residual(state["x"])
        is_true = math.isclose(reported, true, rel_tol=1e-9, abs_tol=1e-14)
        check(is_true, f"the error was reported as {reported:.3e}, and is {true:.3e}")

    def _compare_with_one_worker(self, state):
        calm = Simulator()
        work = replace(operator_work(self.operator, self.settings), board_bytes=0)
        calm.set_master(Master(work, Run(self.settings, rule=self.rule), Record(), 1, 0.0))
        calm.add_worker(Worker(Builder(lambda: self.kind(self.case)), None, "master", 0))
        calm.run(schedules.DEADLINE)
        expected = calm.master.state()
        calm.processes.pop(b"0").worker = None
        ends = int(state["measured_at"]), int(expected["measured_at"])
        check(ends[0] == ends[1], f"the window ended after {ends[0]} updates, not {ends[1]}")
        check(state["x"].tobytes() == expected["x"].tobytes(), "the window ended with other bits")
