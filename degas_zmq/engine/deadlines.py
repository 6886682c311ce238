"""When work that is out becomes late. No step looks at all of it."""

import math
from collections import defaultdict
from heapq import heappop, heappush

PATIENCE = 1.5  # work is late after this many usual task times, doubled for each copy
SLACK_SECONDS = 0.005
UNKNOWN_SECONDS = 0.5  # the usual time, until one has been measured


def late_at(since: float, usual_seconds: float, copies: int) -> float:
    """When work is due for another copy, if the last of `copies` was handed out at `since`."""
    return since + (PATIENCE * usual_seconds + SLACK_SECONDS) * 2.0 ** min(copies - 1, 30)


class Deadlines:
    """The usual time changes, but among work with as many copies the oldest is late first."""

    def __init__(self) -> None:
        self.out: dict[int, tuple[float, int]] = {}  # index: when last handed out, and how often
        self._heaps: defaultdict[int, list[tuple[float, int]]] = defaultdict(list)  # by copies

    def add(self, index: int, now: float) -> None:
        self.out[index] = (now, self.out.get(index, (now, 0))[1] + 1)
        self.watch(index)

    def watch(self, index: int) -> None:
        """Wait for work to be late, also if it was found late before."""
        since, copies = self.out[index]
        heappush(self._heaps[copies], (since, index))

    def remove(self, index: int) -> None:
        self.out.pop(index, None)

    def next_late(self, usual: float) -> float:
        first = math.inf
        for copies, heap in self._heaps.items():
            while heap and self.out.get(heap[0][1]) != (heap[0][0], copies):
                heappop(heap)
            if heap:
                first = min(first, late_at(heap[0][0], usual, copies))
        return first

    def take_late(self, usual: float, now: float) -> list[int]:
        """The work that has become late, once for each copy."""
        late = []
        for copies, heap in self._heaps.items():
            while heap and late_at(heap[0][0], usual, copies) <= now:
                since, index = heappop(heap)
                if self.out.get(index) == (since, copies):
                    late.append(index)
        return late
