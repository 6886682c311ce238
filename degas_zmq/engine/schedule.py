"""The updates of one stage: which block is next, and applying what comes back."""

import math
from random import Random

from degas_zmq.engine.nodes import Group, Node
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Stage
from degas_zmq.engine.roster import Roster
from degas_zmq.engine.rules import Degas, Rule


class Schedule:
    """Asynchronous: any worker gets a uniformly drawn block, and its result is applied at once.

    `groups` has the shards of each block. In this file they are all the same.
    """

    def __init__(
        self, stage: Stage, rule: Rule, groups: list[Group], roster: Roster, random: Random
    ) -> None:
        self.stage = stage
        self.rule = rule
        self.random = random
        self.groups = groups
        self.roster = roster
        self.record = roster.record
        self.blocks = stage.operator.blocks
        self.summarized = stage.summary.size > 0
        self.needs_stale = not (isinstance(rule, Degas) and rule.relaxation == 1.0)

    @property
    def owes_a_block(self) -> bool:
        """Whether the other blocks have used up an epoch's updates while one had none."""
        return False

    def next_late(self) -> float:
        """When a block that is out will next be due for another worker."""
        return math.inf

    def find_late(self, now: float) -> None:
        """Offer such blocks again."""

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        """The block of a task on `node`, if one is due. `room` more updates are allowed."""
        if self.groups[0] not in node.groups:
            return None
        return int(self.random.random() * len(self.blocks))

    def deliver(self, i: int, read_at: int, stale: Vector | None, computed: Vector) -> int:
        """Take T_i(x̂), where x̂ was the iterate after `read_at` updates. Returns the delay."""
        delay = self.record.updates - read_at
        self._apply(i, stale, computed, delay)
        return delay

    def _apply(self, i: int, stale: Vector | None, computed: Vector, delay: int) -> None:
        stage, block = self.stage, self.blocks[i]
        new = computed if stale is None else self.rule.update(stage.x[block], stale, computed)
        if self.summarized:
            stage.operator.update_summary(stage.summary, i, new - stage.x[block])
        stage.x[block] = new
        self.record.updates += 1
        self.record.delays[delay] += 1


class Turns(Schedule):
    """The same with the blocks in turn, so that none is repeated while another waits."""

    last = -1

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        if self.groups[0] not in node.groups:
            return None
        self.last = (self.last + 1) % len(self.blocks)
        return self.last


class Rounds(Schedule):
    """Synchronous: a distinct block per worker from one iterate, all applied together."""

    def __init__(
        self, stage: Stage, rule: Rule, groups: list[Group], roster: Roster, random: Random
    ) -> None:
        super().__init__(stage, rule, groups, roster, random)
        self.waiting: list[int] = []
        self.size = 0
        self.results: list[tuple[int, Vector | None, Vector]] = []

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        if self.groups[0] not in node.groups:
            return None
        if not self.size:
            self.size = min(workers, len(self.blocks), room)
            self.waiting = self.random.sample(range(len(self.blocks)), self.size)
        return self.waiting.pop() if self.waiting else None

    def deliver(self, i: int, read_at: int, stale: Vector | None, computed: Vector) -> int:
        self.results.append((i, stale, computed))
        if len(self.results) == self.size:
            self._end_round()
        return 0

    def _end_round(self) -> None:
        for result in sorted(self.results, key=lambda result: result[0]):
            self._apply(*result, delay=0)
        self.results, self.size = [], 0
        self.roster.revisit()
