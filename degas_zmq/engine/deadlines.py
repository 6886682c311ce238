"""When a piece or a block that is out becomes late. No call looks at all of them."""

import math
from collections import defaultdict
from heapq import heappop, heappush

PATIENCE = 1.5  # usual task times; less would copy healthy tasks, more would wait for stalled ones
SLACK_SECONDS = 0.005  # on top, since the scheduler can hold any task up for so long
UNKNOWN_SECONDS = 0.5  # the usual time, until one has been measured
MOST_DOUBLINGS = 30  # of the patience, once for each copy; this keeps it finite


def late_at(since: float, usual_seconds: float, copies: int) -> float:
    """When a task is due for another copy, if the last of `copies` was handed out at `since`."""
    patience = PATIENCE * usual_seconds + SLACK_SECONDS
    return since + patience * 2.0 ** min(copies - 1, MOST_DOUBLINGS)


class Deadlines:
    """The usual time changes, but among tasks with as many copies the oldest is late first.

    So each number of copies has a heap. An entry counts only while it agrees with `out`.
    """

    def __init__(self) -> None:
        self.out: dict[int, tuple[float, int]] = {}  # index: when last handed out, and how often
        self._heaps: defaultdict[int, list[tuple[float, int]]] = defaultdict(list)  # by copies

    def add(self, index: int, now: float) -> None:
        _, copies = self.out.get(index, (now, 0))
        self.out[index] = (now, copies + 1)
        self.watch(index)

    def watch(self, index: int) -> None:
        """Wait for a task to be late, also if it was found late before."""
        since, copies = self.out[index]
        heappush(self._heaps[copies], (since, index))

    def remove(self, index: int) -> None:
        self.out.pop(index, None)
        if not self.out:  # a master with one worker in its process never looks at the heaps
            self._heaps.clear()

    def next_late(self, usual: float) -> float:
        first = math.inf
        for copies, heap in self._heaps.items():
            while heap:
                since, index = heap[0]
                if self.out.get(index) == (since, copies):
                    first = min(first, late_at(since, usual, copies))
                    break
                heappop(heap)
        return first

    def take_late(self, usual: float, now: float) -> list[int]:
        """The tasks that have become late, once for each copy."""
        late = []
        for copies, heap in self._heaps.items():
            while heap and late_at(heap[0][0], usual, copies) <= now:
                since, index = heappop(heap)
                if self.out.get(index) == (since, copies):
                    late.append(index)
        return late
