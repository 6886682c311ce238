"""When a one-stage method takes its next certificate, and when it gives up."""

import math

from degas_zmq.engine.program import Run
from degas_zmq.errors import RunError

DIVERGED = 1e12  # times the starting error
STALL_EPOCHS = 2_000  # the least without progress, for the error of a slow run is noisy
PROGRESS = 0.999  # an error counts as a new best below this share of the last; the rest is rounding
INTERVAL_SHARE = 1 / 8  # of the updates so far, which bounds how many a run makes needlessly
MOST_EPOCHS = 100.0  # between certificates, which then cost a hundredth of the run
LEAST_RATE = 1e-300  # keeps a division finite


class Cadence:
    """A certificate costs about an epoch, so they thin out as the run gets longer.

    The interval is at least `least` epochs. It is cut short when the latest rate of convergence
    says that the tolerance is near.
    """

    def __init__(self, run: Run, blocks: int, least: int = 2) -> None:
        self.run = run
        self.epoch = blocks
        self.least = least * blocks
        self.last: tuple[int, float] | None = None  # the updates and the error at a certificate
        self.best = (run.updates, math.inf)
        self.unit = 1.0  # the error at the start

    def next_count(self, error: float, *, may_be_infinite: bool = False) -> int:
        """Updates until the next certificate, given this one's error."""
        growth = error / self.unit
        if not growth < DIVERGED and not (may_be_infinite and error == math.inf):
            raise RunError(
                f"the iteration diverges: its error grew {growth:.1e}-fold in {self.run.updates} "
                "updates; lower the step or the relaxation"
            )
        updates = self.run.updates
        count = min(INTERVAL_SHARE * updates, MOST_EPOCHS * self.epoch, self.updates_left(error))
        self.last = (updates, error)
        _, best_error = self.best
        if error < PROGRESS * best_error:
            self.best = self.last
        return max(int(count), self.least)

    def updates_left(self, error: float) -> float:
        """Return the updates that take `error` to the tolerance, at the latest rate, or inf."""
        tol = self.run.settings.tol
        if self.last is None or not 0 < tol < error < self.last[1] < math.inf:
            return math.inf
        last_updates, last_error = self.last
        rate = math.log(last_error / error) / max(self.run.updates - last_updates, 1)
        return math.log(error / tol) / max(rate, LEAST_RATE)

    def stalled(self) -> bool:
        """Whether a run with no limit has gained nothing for a long time, and should stop."""
        since, _ = self.best
        idle = self.run.updates - since
        if self.run.limited or idle < max(STALL_EPOCHS * self.epoch, since):
            return False
        self.run.warn(f"stopped after {idle} updates without progress; tol may be out of reach")
        return True
