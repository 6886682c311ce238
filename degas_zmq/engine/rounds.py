"""The paper's synchronous method. As in `algorithm.py`, all blocks read the same shards."""

from degas_zmq.engine.algorithm import Answer, Schedule
from degas_zmq.engine.nodes import Node


class Rounds(Schedule):
    """Synchronous: a distinct block per worker from one iterate, all applied together."""

    def _prepare(self) -> None:
        self.size = 0  # of the round; 0 between rounds
        self.waiting: list[int] = []  # its blocks that have no worker yet
        self.results: list[tuple[int, Answer]] = []  # each with its block

    def draw(self, node: Node, workers: int, room: int, now: float) -> int | None:
        if self.groups[0] not in node.groups:
            return None
        if not self.size:
            self.size = min(workers, len(self.blocks), room)
            self.waiting = self.sampler.distinct(self.size)
        return self.waiting.pop() if self.waiting else None

    def deliver(self, i: int, answer: Answer) -> int:
        self.results.append((i, answer))
        if len(self.results) == self.size:
            self._end_round()
        return 0

    def _end_round(self) -> None:
        """In the order of the blocks, so that a summary's rounding does not depend on timing."""
        for result in sorted(self.results, key=lambda result: result[0]):
            self._apply(*result, delay=0)
        self.results = []
        self.size = 0
        self.roster.revisit()
