"""The search for the loosest tolerance at which a solver is accurate enough."""

import math

from benchmarks.judge import ACCURACY

TOLERANCES = [float(f"{digit}e-{power}") for power in range(1, 15) for digit in (3, 1)]
LONGEST_STEP = 4


def loosest(excess_at, start):
    """The loosest of TOLERANCES that passes while the one before fails, or None.

    `excess_at(tol)` is None if the solver ran out of time, which it would at any tighter one too.
    Runs are dear, so each step is as long as the excess suggests if it is in proportion to `tol`.
    The search ends when that leads to a tolerance that timed out, or at a second time-out.
    """
    fails, holds, passed, timed_out = -1, len(TOLERANCES), False, False
    place = TOLERANCES.index(start)
    while holds - fails > 1:
        excess = excess_at(TOLERANCES[place])
        if excess is None:
            if timed_out and not passed:
                return None
            holds, passed, step, timed_out = place, False, -LONGEST_STEP, True
        elif excess <= ACCURACY:
            holds, passed = place, True
            step = -_half_decades(ACCURACY / max(excess, 1e-300))
        else:
            fails, step = place, _half_decades(excess / ACCURACY)
            if timed_out and not passed and place + step >= holds:
                return None
        place = min(max(place + step, fails + 1), holds - 1)
    return TOLERANCES[holds] if passed else None


def _half_decades(ratio):
    return (
        max(1, round(2 * math.log10(ratio))) if ratio < 10 ** (LONGEST_STEP / 2) else LONGEST_STEP
    )
