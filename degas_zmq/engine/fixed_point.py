"""The method for any operator: one stage of updates, with the error measured beside them.

The error is ‖x − T(x)‖, relative to that of x0, or else the gap of a `Certified` operator. Each is
that of one copy of x, and that copy is what the run reports. A report's state has:

    x, measured_at    that copy, and the number of updates before it
    start             ‖x0 − T(x0)‖, or the first finite gap
    fingerprints      of T at x, or at `fingerprinted` if that is there
    forecast          the plan for the next measurements

Checkpoints of earlier releases have only x and start.
"""

import math
from functools import partial

import numpy as np

from degas_zmq.engine.forecast import Forecast
from degas_zmq.engine.measurement import NO_FINGERPRINTS, Measurement, Meter
from degas_zmq.engine.moves import Moves
from degas_zmq.engine.operator import Certified, Operator, Vector
from degas_zmq.engine.program import ITERATE, Report, Run, Stage, State, Steps, Updates
from degas_zmq.engine.window import BLOCKS, MOVES

LEAST_MIRRORED_BYTES = 1 << 13  # a shorter x is sent sooner than its changes are worked out


def find_fixed_point(operator: Operator, run: Run, *, checks_workers: bool = False) -> Steps[bool]:
    """Iterate until the error is at most `tol`.

    With `checks_workers`, each worker has built an operator of its own, and must show that it is
    the same one.
    """
    return _Search(operator, run, checks_workers=checks_workers).steps()


def fingerprints_in(state: State) -> tuple[Vector, Vector] | None:
    """Return the point and the fingerprints by which a checkpoint knows its operator, if any."""
    if "fingerprints" not in state:
        return None
    return state.get("fingerprinted", state["x"]), state["fingerprints"]


class _Search:
    evaluation: Measurement  # the latest of all blocks
    stage: Stage
    forecast: Forecast

    def __init__(self, operator: Operator, run: Run, *, checks_workers: bool) -> None:
        self.operator = operator
        self.run = run
        self.checks_workers = checks_workers and not run.settings.trust_operator
        self.is_certified = isinstance(operator, Certified)
        self.meter = Meter(operator, run)
        self.restored = run.restored or {}
        self.start = float(self.restored.get("start", math.nan))  # NaN until it is known

    def steps(self) -> Steps[bool]:
        run = self.run
        is_last = run.stopping  # a limit that comes during a sweep leaves a newer x to measure
        x, updates = yield from self._begin()
        is_last = is_last and updates == run.updates
        moved = self.evaluation.residual
        is_planned = self.forecast.due is not None  # by the checkpoint of a window
        while True:
            error, figures = yield from self._measure(x)
            goes_on = error > run.settings.tol and not is_last
            if goes_on and run.callback is not None and run.latest is None:
                yield Updates(self.stage, 0, keep_running=True)  # they go on during its first call
            try:
                if goes_on and not is_planned:
                    self.forecast.plan(error, moved, self.start)
            finally:
                run.report(self._report(x, updates, error, figures))
            if not goes_on or run.cancelled or self.forecast.cadence.stalled():
                return error <= run.settings.tol
            x = yield self._updates()
            updates, moved = run.updates, self.forecast.moves.size
            is_last, is_planned = run.stopping, False

    def _begin(self) -> Steps[tuple[Vector, int]]:
        """Evaluate T for the first time, and set up the stage.

        Returns the first x to report, and the updates before it. A resumed run reports its
        checkpoint's point again, and then goes on from the iterate, which may be newer.
        """
        operator, run, restored = self.operator, self.run, self.restored
        iterate = restored.get(ITERATE, restored.get("x", operator.x0))
        x, updates = iterate, run.updates
        point, expected = x, NO_FINGERPRINTS
        if (known := fingerprints_in(restored)) is not None:
            x, updates = restored["x"], int(restored["measured_at"])
            point, expected = known
        if restored and run.settings.trust_operator:
            expected = NO_FINGERPRINTS
            if not self.is_certified:  # if it has changed after all, so has this
                self.start = (yield from self.meter.evaluate(operator.x0)).residual
        self.evaluation = yield from self.meter.evaluate(point, expected)
        if math.isnan(self.start) and not self.is_certified:
            self.start = self.evaluation.residual
        self._set_up(iterate)
        return x, updates

    def _set_up(self, iterate: Vector) -> None:
        run, restored = self.run, self.restored
        self.stage = Stage(
            self.meter.refer_to(self.evaluation) if self.checks_workers else None,
            self.operator,
            iterate,
            resumable=True,
            needs=self.meter.needs,
            mirrored=iterate.nbytes >= LEAST_MIRRORED_BYTES,
            restored=restored,
        )
        repeats = run.settings.window is not None and BLOCKS in restored
        moves = (
            Moves(restored[MOVES])
            if repeats and MOVES in restored
            else Moves.of(self.evaluation.residuals)
        )
        start = None if self.is_certified else self.start
        self.forecast = Forecast(run, len(self.operator.blocks), moves, start)
        if repeats and "forecast" in restored:
            self.forecast.restore(restored["forecast"])
        if not self.forecast.is_regular:
            self.stage.moves = moves
            run.estimate = self.forecast.estimate

    def _measure(self, x: Vector) -> Steps[tuple[float, dict[str, float]]]:
        """Return the error at `x`, and all figures of a `Certified` operator.

        Fingerprints at x0 may say little: at 0, a linear operator shows only its constant. So they
        are taken once more, even where the operator's own test has no use for T(x).
        """
        is_at_start = np.array_equal(self.evaluation.x, self.operator.x0)
        if x is not self.evaluation.x and (is_at_start or not self.is_certified):
            self.evaluation = yield from self.meter.evaluate(x)
            if is_at_start and self.checks_workers:
                self.stage.context = self.meter.refer_to(self.evaluation)
        if not isinstance(self.operator, Certified):
            return (self.evaluation.residual / self.start if self.start else 0.0), {}
        figures = yield from self.meter.judge(self.operator, x)
        if math.isnan(self.start) and 0 < figures["gap"] < math.inf:
            self.start = figures["gap"]
        return figures["gap"], figures

    def _updates(self) -> Updates:
        due = self.forecast.due
        assert due is not None
        count = max(int(due.latest) - self.run.updates, 0)
        until = None if self.forecast.is_regular else partial(self.forecast.is_due, due)
        return Updates(self.stage, count, keep_running=True, until=until)

    def _report(self, x: Vector, updates: int, error: float, figures: dict[str, float]) -> Report:
        state = {
            "x": x,
            "measured_at": np.array(updates),
            "start": np.array(self.start),
            "fingerprints": self.evaluation.fingerprints,
            "forecast": self.forecast.state(),
        }
        if x is not self.evaluation.x:
            state["fingerprinted"] = self.evaluation.x
        criterion = "gap" if self.is_certified else "residual"
        return Report(error, figures.get("objective"), criterion, state, updates, figures)
