"""The schedules of a stage whose blocks lie on different nodes.

A worker can take only the blocks that its node holds. Left at that, fast nodes would spend the
stage's updates on their own blocks, so each schedule bounds how far some may run ahead of others.
"""

from collections import defaultdict, deque
from heapq import heappop, heappush
from itertools import count

from degas_zmq.engine.algorithm import Answer, Schedule
from degas_zmq.engine.deadlines import UNKNOWN_SECONDS, Deadlines
from degas_zmq.engine.messages import UPDATE
from degas_zmq.engine.nodes import Group, Node
from degas_zmq.engine.roster import Roster
from degas_zmq.engine.rounds import Rounds

LEAD_EPOCHS = 2  # that one block may be ahead of another; with 1, each epoch would end in a barrier

Offer = tuple[int, int, int]  # a block's updates so far, the number of the offer, and the block


class BlockQueue:
    """The blocks on offer, by group: the least updated first, and of those the longest waiting."""

    def __init__(self, groups: list[Group], roster: Roster) -> None:
        self.groups = groups
        self.roster = roster
        self.updates = [0] * len(groups)  # by block
        self.floor = 0  # the fewest updates of any block
        self.at_floor = len(groups)  # the blocks that have so few
        self.heaps: defaultdict[Group, list[Offer]] = defaultdict(list)
        self.tickets: dict[int, int] = {}  # by block on offer: the number of its latest offer
        self.counter = count()

    def offer(self, i: int) -> None:
        ticket = self.tickets[i] = next(self.counter)
        heappush(self.heaps[self.groups[i]], (self.updates[i], ticket, i))
        self.roster.revisit(self.groups[i])

    def take(self, node: Node) -> int | None:
        """The first block that `node` holds, unless that would get too far ahead."""
        heaps = [heap for group in node.groups if (heap := self._valid(group))]
        if not heaps:
            return None
        best = min(heaps, key=lambda heap: heap[0])
        updates, _, i = best[0]
        if updates >= self.floor + LEAD_EPOCHS:
            return None
        heappop(best)
        del self.tickets[i]
        return i

    def updated(self, i: int) -> None:
        self.updates[i] += 1
        if self.updates[i] == self.floor + 1:
            self.at_floor -= 1
        if not self.at_floor:
            self.floor += 1
            self.at_floor = self.updates.count(self.floor)
            self.roster.revisit()
        self.offer(i)

    @property
    def owes_a_block(self) -> bool:
        return not self.floor and sum(self.updates) >= len(self.updates)

    def _valid(self, group: Group) -> list[Offer] | None:
        """A group's heap, rid of the offers at its top that were taken or renewed."""
        heap = self.heaps.get(group)
        while heap and self.tickets.get(heap[0][2]) != heap[0][1]:
            heappop(heap)
        return heap


class ScatteredTurns(Schedule):
    """The least updated block that the node holds and that is not out, or is late."""

    def _prepare(self) -> None:
        super()._prepare()
        self.queue = BlockQueue(self.groups, self.roster)
        self.deadlines = Deadlines()
        for i in range(len(self.blocks)):
            self.queue.offer(i)

    @property
    def owes_a_block(self) -> bool:
        return self.queue.owes_a_block

    def next_late(self) -> float:
        return self.deadlines.next_late(self._usual)

    def find_late(self, now: float) -> None:
        for i in self.deadlines.take_late(self._usual, now):
            self.queue.offer(i)

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        i = self.queue.take(node)
        if i is not None:
            self.deadlines.add(i, now)
        return i

    def deliver(self, i: int, answer: Answer) -> int:
        self.deadlines.remove(i)
        self.queue.updated(i)
        return super().deliver(i, answer)

    @property
    def _usual(self) -> float:
        return self.roster.usual.get(UPDATE, UNKNOWN_SECONDS)


class ScatteredDraws(Schedule):
    """Uniform draws, as the theorems need. Each waits for a holder, while later ones go ahead."""

    def _prepare(self) -> None:
        super()._prepare()
        # By group: the number of each waiting draw, and its block.
        self.queues: defaultdict[Group, deque[tuple[int, int]]] = defaultdict(deque)
        self.drawn = 0
        self.oldest = 0  # the first draw that still waits
        self.taken: set[int] = set()  # the later ones that do not
        self._draw_ahead()

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        queues = [queue for group in node.groups if (queue := self.queues.get(group))]
        if not queues:
            return None
        number, i = min(queues, key=lambda queue: queue[0]).popleft()
        self.taken.add(number)
        while self.oldest in self.taken:
            self.taken.remove(self.oldest)
            self.oldest += 1
        self._draw_ahead()
        return i

    def _draw_ahead(self) -> None:
        ahead = LEAD_EPOCHS * max(len(self.blocks), len(self.roster.peers))
        while self.drawn < self.oldest + ahead:
            i = self.sampler.next()
            self.queues[self.groups[i]].append((self.drawn, i))
            self.drawn += 1
            self.roster.revisit(self.groups[i])


class ScatteredRounds(Rounds):
    """Each worker that is free before a round's first result adds its least updated block."""

    def _prepare(self) -> None:
        super()._prepare()
        self.queue = BlockQueue(self.groups, self.roster)
        for i in self.sampler.distinct(len(self.blocks)):
            self.queue.offer(i)

    @property
    def owes_a_block(self) -> bool:
        return self.queue.owes_a_block

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        if self.results or self.size >= min(workers, room):
            return None
        i = self.queue.take(node)
        if i is not None:
            self.size += 1
        return i

    def _end_round(self) -> None:
        blocks = [i for i, _ in self.results]
        self.sampler.random.shuffle(blocks)
        for i in blocks:
            self.queue.updated(i)
        super()._end_round()
