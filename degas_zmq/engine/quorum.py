"""How long a master waits for workers: for enough to begin, and for any at all.

Once the run has begun, it goes on for as long as there is one worker.
"""

import math

from degas_zmq.engine.program import Run
from degas_zmq.errors import RunError

GATHER_SECONDS = 30.0  # that the first worker waits for the rest of min_workers
REPLACEMENT_SECONDS = 5.0  # after the only worker failed for good; the next would likely fail too


class Quorum:
    def __init__(self, run: Run, now: float) -> None:
        self.run = run
        self.wanted = run.settings.min_workers or 1
        self.has_begun = False
        self._begin_at = math.inf  # with fewer than wanted
        self.give_up_at = now + run.settings.wait_seconds  # if there is no worker then
        self._cause = ""  # of the last worker's failure

    def begin(self, present: int, now: float) -> bool:
        """Begin the run if the `present` workers are enough, or have waited long enough."""
        is_short = present < self.wanted
        self.has_begun = present > 0 and (not is_short or now >= self._begin_at)
        if self.has_begun and is_short:
            self.run.warn(f"only {present} of {self.wanted} workers joined in time")
        return self.has_begun

    def joined(self, now: float) -> None:
        self._begin_at = min(self._begin_at, now + GATHER_SECONDS)
        self._cause = ""

    def failed(self, cause: str, present: int, now: float) -> None:
        """A worker will never come, and `present` others are left."""
        self.wanted -= 1
        if not present:
            self._cause = cause
            self.give_up_at = min(self.give_up_at, now + REPLACEMENT_SECONDS)

    def renew(self, now: float) -> None:
        """Start the wait for a worker afresh."""
        self.give_up_at = now + self.run.settings.wait_seconds

    def error(self, can_resume: bool) -> RunError:
        """Why the run ends, if there is no worker at `give_up_at`."""
        remedy = "start one, then resume" if can_resume else "run again, and start one"
        waited = self.run.settings.wait_seconds
        return RunError(self._cause or f"no worker for {waited:g} s; {remedy}")
