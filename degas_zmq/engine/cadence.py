"""When a one-stage method takes its next certificate, and when it gives up."""

import math

from degas_zmq.engine.program import Run
from degas_zmq.errors import RunError

DIVERGED = 1e12  # times the starting error
STALL_EPOCHS = 2_000


class Cadence:
    """A certificate costs about an epoch, so they thin out as the run gets longer.

    The interval is an eighth of the updates so far, between `least` and 100 epochs, and is cut
    short when the rate so far says that the tolerance is near.
    """

    def __init__(self, run: Run, blocks: int, least: int = 2) -> None:
        self.run = run
        self.epoch = blocks
        self.least = least * blocks
        self.last: tuple[int, float] | None = None
        self.best = (run.updates, math.inf)

    def next_count(self, error: float) -> int:
        """Updates until the next certificate, given this one's error relative to the start."""
        if not error < DIVERGED:
            raise RunError(
                f"the iteration diverges: its error grew {error:.1e}-fold in {self.run.updates} "
                "updates; lower the step or the relaxation"
            )
        updates, tol = self.run.updates, self.run.settings.tol
        count = min(updates / 8, 100.0 * self.epoch)
        if self.last is not None and 0 < tol < error < self.last[1]:
            rate = math.log(self.last[1] / error) / max(updates - self.last[0], 1)
            count = min(count, math.log(error / tol) / max(rate, 1e-300))
        self.last = (updates, error)
        if error < 0.999 * self.best[1]:
            self.best = self.last
        return max(int(count), self.least)

    def stalled(self) -> bool:
        """Whether a run with no limit has gained nothing for a long time, and should stop."""
        since, _ = self.best
        idle = self.run.updates - since
        if self.run.limited or idle < max(STALL_EPOCHS * self.epoch, since):
            return False
        self.run.warn(f"stopped after {idle} updates without progress; tol may be out of reach")
        return True
