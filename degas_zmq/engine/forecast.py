"""When an operator's error is next worth measuring, by how far the updates move the blocks.

A measurement costs an epoch. The moves cost nothing, and shrink as the error does, so a run
measures when they say that the tolerance is met, and seldom otherwise.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from degas_zmq.engine.cadence import DIVERGED, MOST_EPOCHS, Cadence
from degas_zmq.engine.moves import Moves
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run

OFTEN_EPOCHS = 4  # the least between measurements that somebody reads
SELDOM_EPOCHS = 2  # the least between those that the moves call for, and before the second one
GROWTH = 31  # whatever the moves say, a run measures when it has grown by this many times itself
MARGIN = 0.8  # the error is noisy, and a measurement that comes too soon is wasted
LEAST_CUT = 0.25  # of the moves' mark, after one that came too soon: that may have been bad luck
# A gap shrinks as a power of the moves: the first, as an error bound does, to the second, as a
# duality gap may. Until two measurements tell which, the second is assumed, which errs early.
POWERS = (1.0, 2.0)
TELLING_RATIO = 10.0  # of the moves at two measurements


class Due(Struct, frozen=True):
    """Measure after `latest` updates; or from `earliest` on, if the moves leave their bounds."""

    earliest: float
    latest: float
    below: float
    above: float
    moved: float  # the size of the moves at the last measurement
    error: float  # what that found


class Forecast:
    """Plans measurements. `start` is the first residual, or None if the error is a gap."""

    def __init__(self, run: Run, blocks: int, moves: Moves, start: float | None) -> None:
        self.run = run
        self.epoch = blocks
        self.moves = moves
        self.moves.updates = run.updates
        self.start = start
        self.is_regular = run.callback is not None or run.settings.measure == "often"
        self.cadence = Cadence(run, blocks, OFTEN_EPOCHS if self.is_regular else SELDOM_EPOCHS)
        self.due: Due | None = None

    def is_due(self, due: Due) -> bool:
        return self.moves.updates >= due.earliest and not due.below < self.moves.size < due.above

    def estimate(self) -> float:
        """Return the likely error now, for a progress display."""
        due = self.due
        if due is None:
            return math.nan
        if self.start:
            return self.moves.size / self.start
        return due.error * self.moves.size / due.moved if due.moved else due.error

    def plan(self, error: float, moved: float, first_gap: float) -> None:
        """Take an error above the tolerance, and the size that the moves had then.

        Raises if the iteration diverges. A gap is judged by `first_gap`, the first finite one.
        """
        updates = self.run.updates
        if self.start is None and math.isfinite(error):
            self.cadence.unit = first_gap
        left = self.cadence.updates_left(error)
        earliest = updates + self.cadence.next_count(error, may_be_infinite=self.start is None)
        latest = earliest
        below = self._mark(error, moved)
        if not self.is_regular:
            wait = min(max(GROWTH * updates, SELDOM_EPOCHS * self.epoch), MOST_EPOCHS * self.epoch)
            if self.start is not None and below < self._first_mark(self.start):
                wait = min(wait, left)  # the moves have misled once, as those of few blocks do
            latest = max(earliest, updates + int(wait))
        above = DIVERGED * (self.start or moved)
        self.due = Due(earliest, latest, below, above, moved, error)

    def state(self) -> Vector:
        """Return all that decides the later measurements, after the settings that it is for."""
        if self.due is None or self.cadence.last is None:
            return np.empty(0)
        due = astuple(self.due)
        return np.array([*self._settings(), *self.cadence.last, *self.cadence.best, *due])

    def restore(self, state: Vector) -> None:
        """Go on with a checkpoint's plan, if that was made for the same settings."""
        values = state.tolist()
        if values[:2] == self._settings():
            self.cadence.last = int(values[2]), values[3]
            self.cadence.best = int(values[4]), values[5]
            self.due = Due(*values[6:])

    def _settings(self) -> list[float]:
        return [self.run.settings.tol, float(self.is_regular)]

    def _first_mark(self, start: float) -> float:
        return MARGIN * self.run.settings.tol * start

    def _mark(self, error: float, moved: float) -> float:
        """Return the size of the moves at which the error should be within the tolerance."""
        tol, last = self.run.settings.tol, self.due
        if self.start is not None:
            if last is None:
                return self._first_mark(self.start)
            was_called_for = moved <= last.below
            return last.below * max(tol / error, LEAST_CUT) if was_called_for else last.below
        if not math.isfinite(error):
            return moved * LEAST_CUT
        power = max(POWERS)
        if last is not None and 0 < TELLING_RATIO * moved < last.moved < math.inf:
            seen = math.log(last.error / error) / math.log(last.moved / moved)
            power = min(max(seen, min(POWERS)), max(POWERS))
        return float(MARGIN * moved * (tol / error) ** (1 / power))
