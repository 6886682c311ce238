"""The pieces of one sweep. A late piece is given out again, so no worker can hold a sweep."""

import math

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.program import Sweep

PATIENCE = 1.5  # a piece is late after this many usual task times, doubled for each copy
SLACK_SECONDS = 0.005
UNKNOWN_SECONDS = 0.5  # the usual time, until one has been measured


class Pieces:
    def __init__(self, sweep: Sweep, usual_seconds: float | None) -> None:
        self.sweep = sweep
        self.waiting = list(reversed(range(len(sweep.pieces))))
        self.out: dict[int, tuple[float, int]] = {}  # piece: when last handed out, and how often
        self.results: dict[int, Arrays] = {}
        self.failed_on: list[set[bytes]] = [set() for _ in sweep.pieces]  # workers, by piece
        self.usual = UNKNOWN_SECONDS if usual_seconds is None else usual_seconds

    @property
    def done(self) -> bool:
        return len(self.results) == len(self.sweep.pieces)

    def next_late(self) -> float:
        """When a piece will next be due for another copy."""
        return min(map(self._late_at, self.out), default=math.inf)

    def draw(self, now: float) -> int | None:
        if self.waiting:
            return self.waiting.pop()
        return next((piece for piece in self.out if self._late_at(piece) <= now), None)

    def handed_out(self, piece: int, now: float) -> None:
        self.out[piece] = (now, self.out.get(piece, (now, 0))[1] + 1)

    def deliver(self, piece: int, arrays: Arrays, seconds: float) -> None:
        self.usual = min(self.usual, seconds) if self.results else seconds
        self.results[piece] = arrays
        del self.out[piece]

    def _late_at(self, piece: int) -> float:
        since, copies = self.out[piece]
        return late_at(since, self.usual, copies)


def late_at(since: float, usual_seconds: float, copies: int) -> float:
    """When work is due for another copy, if the last of `copies` was handed out at `since`."""
    return since + (PATIENCE * usual_seconds + SLACK_SECONDS) * 2.0 ** min(copies - 1, 30)
