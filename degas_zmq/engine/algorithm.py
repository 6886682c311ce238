"""Algorithm 1 of the paper, DEGAS, as the master carries it out.

     1  set up x(0)                                 `Stage`
     2  send x to all workers                       `read`, for each one's first task
     3  each worker w, asynchronously:
     4      receive x, and call it xʷ
     5      sample a block i uniformly              `draw`
     6      compute T_i(xʷ)                         `Operator.apply`
     7      send (T_i(xʷ), i)
     9  the master, until converged:
    10      receive (T_i(xʷ), i) from a worker w    `deliver`
    11      x_i ← T_i(xʷ)                           `_apply`
    12      send x to w                             `read`

The master does line 5 for the worker, just before line 12. The draws have the same distribution,
a seed can repeat them, and a task need carry only what its block reads.

Invariant: `record.updates` is the paper's k, so a result that read x(j) has the delay τ = k − j.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.nodes import Group, Node
from degas_zmq.engine.operator import Vector, squared_distance
from degas_zmq.engine.program import ITERATE, Stage, State
from degas_zmq.engine.roster import Roster
from degas_zmq.engine.rules import AnyRule
from degas_zmq.engine.sampling import Sampler
from degas_zmq.engine.versions import Versions
from degas_zmq.errors import RunError

Reading = tuple[Arrays, Vector | None, int]  # a task's inputs, x̂_i if the rule needs it, and j


class Answer(NamedTuple):
    """A worker's result for a block i."""

    read_at: int  # the j of the x(j) that it read
    stale: Vector | None  # x_i(j), if the rule needs it
    computed: Vector  # T_i(x(j))
    move: float | None  # the squared distance between the two, if the worker has found it


class Schedule:
    """The updates of one stage. Subclasses change which block is next, and when it is applied.

    `groups[i]` has the shards that block i reads. Here all blocks read the same. `versions` is
    there if anything needs the iterate's past.
    """

    def __init__(
        self,
        stage: Stage,
        rule: AnyRule,
        groups: list[Group],
        roster: Roster,
        sampler: Sampler,
        versions: Versions | None,
    ) -> None:
        self.stage = stage
        self.rule = rule
        self.groups = groups
        self.roster = roster
        self.sampler = sampler
        self.versions = versions
        self.record = roster.record
        self.blocks = stage.operator.blocks
        self.needs_stale = rule.needs_stale
        self._prepare()

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        """Line 5: the block for a worker on `node`, or None if it must wait.

        `workers` tasks may be out at once, and the run allows `room` more updates.
        """
        if self.groups[0] not in node.groups:
            return None
        return self.sampler.next()

    def read(self, i: int) -> Reading:
        """Line 12: what T_i reads of x."""
        stage = self.stage
        stale = stage.x[self.blocks[i]].copy() if self.needs_stale else None
        return stage.operator.read(stage.x, stage.summary, i), stale, self.record.updates

    def deliver(self, i: int, answer: Answer) -> int:
        """Line 10: take a worker's result for block `i`. Returns its delay."""
        delay = self.record.updates - answer.read_at
        self._apply(i, answer, delay)
        return delay

    def _apply(self, i: int, answer: Answer, delay: int) -> None:
        """Line 11. Under any rule but plain DEGAS, that says what takes the place of T_i(xʷ)."""
        stage = self.stage
        _, stale, computed, move = answer
        current = stage.x[self.blocks[i]]
        try:
            new = computed if stale is None else self.rule.update(current, stale, computed, delay)
        except RunError as error:
            raise RunError(f"for block {i}, {error}") from error.__cause__
        if stage.summary.size:
            stage.operator.update_summary(stage.summary, i, new - current)
        if stage.moves is not None:
            move = squared_distance(computed, current) if move is None else move
            stage.moves.note(self.record.updates, i, move)
        if self.versions is None:
            current[:] = new
        else:
            self.versions.replace(i, computed, new)
        self.record.updates += 1
        self.record.delays[delay] += 1

    def iterate(self) -> Vector:
        """Return a copy of x."""
        if self.versions is not None:
            self.versions.settle()
        return self.stage.x.copy()

    def state(self) -> State:
        """Return copies of what a resumed stage goes on from."""
        return {ITERATE: self.iterate()}

    def _prepare(self) -> None:
        """Set up what a subclass keeps."""

    # For `window.py`, in which `draw` gives the number of an update, and the others take that

    def block_of(self, draw: int) -> int:
        return draw

    def is_answered(self, draw: int) -> bool:
        """Tell whether another copy of this task has brought the result."""
        return False

    def apply_until(self, is_enough: Callable[[], bool] | None) -> None:
        """Learn where the method wants x next, or with None that it has yet to say."""

    # For the schedules in which a block can wait for one worker or node

    @property
    def owes_a_block(self) -> bool:
        """Whether the other blocks have used up an epoch's updates while one had none."""
        return False

    def next_late(self) -> float:
        """When a block that is out will next be due for another worker."""
        return math.inf

    def find_late(self, now: float) -> None:
        """Offer such blocks again."""
