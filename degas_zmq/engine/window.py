"""A window of W tasks: asynchronous updates whose result does not depend on the timing.

Update k reads x(k − W + 1), or the stage's first iterate if that is later. Results are applied in
the order of their draws, and each one that is applied opens the next task. Workers take the open
tasks as they come free, so none waits for a round.

Invariants:
- The tasks of updates k to k + W − 1 are open, where k is `record.updates`.
- No update is applied past the point that the method asks for, until it asks for another. So the
  counts at which a run measures and stops do not depend on the timing either.
"""

from collections import deque
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from degas_zmq.engine.algorithm import Answer, Reading, Schedule
from degas_zmq.engine.deadlines import UNKNOWN_SECONDS, Deadlines
from degas_zmq.engine.messages import UPDATE
from degas_zmq.engine.nodes import Node
from degas_zmq.engine.program import ITERATE, State
from degas_zmq.engine.versions import Versions

# In a state: the last updates' blocks, their joined values from before, and the summary at each
# version that an open task reads. The open tasks follow from these.
BLOCKS, REPLACED, SUMMARIES = (f"{ITERATE}_{name}" for name in ("blocks", "replaced", "summaries"))
MOVES = f"{ITERATE}_moves"


class OpenTask(Struct):
    block: int
    reading: Reading
    answer: Answer | None = None


class Window(Schedule):
    """Its `versions` have the depth W − 1."""

    versions: Versions

    def _prepare(self) -> None:
        self.width = (self.versions.replaced.maxlen or 0) + 1
        self.open: dict[int, OpenTask] = {}  # by update
        self.waiting: dict[int, None] = {}  # those that no worker has had yet, in order
        self.late: set[int] = set()
        self.deadlines = Deadlines()
        self.is_enough: Callable[[], bool] | None = None
        self.summaries = deque([self.stage.summary.copy()], maxlen=self.width)  # the latest last
        if BLOCKS in self.stage.restored:
            self._restore(self.stage.restored)
        now = self.record.updates
        oldest = now - len(self.versions.replaced)
        for update in range(now, now + self.width):
            self._open(update, max(update - self.width + 1, oldest))

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        """Return the first update that waits, or before all others a late one at the head."""
        head = self.record.updates
        if head in self.late and self._is_held(head, node):
            update: int | None = head
            self.late.remove(head)
        else:
            update = next((k for k in self.waiting if self._is_held(k, node)), None)
        if update is None or update >= head + room:
            return None
        self.waiting.pop(update, None)
        self.deadlines.add(update, now)
        return update

    def block_of(self, draw: int) -> int:
        return self.open[draw].block

    def is_answered(self, draw: int) -> bool:
        return draw not in self.open or self.open[draw].answer is not None

    def read(self, draw: int) -> Reading:
        return self.open[draw].reading

    def deliver(self, draw: int, answer: Answer) -> int:
        self.deadlines.remove(draw)
        self.late.discard(draw)
        task = self.open[draw]
        task.answer = answer
        self._advance()
        if draw in self.open and not self.versions.is_on_board(answer.computed):
            # An operator in this process may use its array again.
            task.answer = answer._replace(computed=answer.computed.copy())
        return draw - answer.read_at

    def apply_until(self, is_enough: Callable[[], bool] | None) -> None:
        self.is_enough = is_enough
        self._advance()

    def next_late(self) -> float:
        return self.deadlines.next_late(self._usual)

    def find_late(self, now: float) -> None:
        for update in self.deadlines.take_late(self._usual, now):
            self.late.add(update)
            self.roster.revisit(self.groups[self.block_of(update)])

    def state(self) -> State:
        replaced = self.versions.replaced
        state = super().state()
        state[BLOCKS] = np.array([i for i, _ in replaced], np.int64)
        state[REPLACED] = np.concatenate([np.empty(0), *(values for _, values in replaced)])
        state[SUMMARIES] = np.array(self.summaries)
        if self.stage.moves is not None:
            state[MOVES] = self.stage.moves.state()
        return state

    def _restore(self, state: State) -> None:
        """Take up a checkpoint's window, as far as this one reaches back."""
        start = 0
        for i in state[BLOCKS].tolist():
            stop = start + self.blocks[i].stop - self.blocks[i].start
            self.versions.replaced.append((i, state[REPLACED][start:stop]))
            self.versions.log.append(i)
            start = stop
        self.summaries.clear()
        self.summaries.extend(state[SUMMARIES])
        self.stage.summary[...] = self.summaries[-1]  # as it was added up, with its rounding

    def _advance(self) -> None:
        """Apply the results at the head."""
        while self.is_enough is not None:
            update = self.record.updates
            task = self.open[update]
            if task.answer is None or self.is_enough():
                break
            self._apply(task.block, task.answer, update - task.answer.read_at)
            del self.open[update]
            self.summaries.append(self.stage.summary.copy())
            self._open(update + self.width, update + 1)
        if self.record.updates in self.late:
            self.roster.revisit()

    def _open(self, update: int, version: int) -> None:
        """Draw and read a task. A mirrored x is not copied: `versions` can still give it later."""
        stage = self.stage
        i = self.sampler.numbered(update)
        x = stage.x if self.versions.defers else self.versions.iterate_at(version)
        summary = self.summaries[version - self.record.updates - 1]
        inputs = tuple(
            stage.x if array is x and stage.mirrored else np.array(array)
            for array in stage.operator.read(x, summary, i)
        )
        stale = x[self.blocks[i]].copy() if self.needs_stale else None
        self.open[update] = OpenTask(i, (inputs, stale, version))
        self.waiting[update] = None
        self.roster.revisit(self.groups[i])

    def _is_held(self, update: int, node: Node) -> bool:
        return self.groups[self.open[update].block] in node.groups

    @property
    def _usual(self) -> float:
        return self.roster.usual.get(UPDATE, UNKNOWN_SECONDS)
