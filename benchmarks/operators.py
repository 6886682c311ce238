"""An operator under `dz.solve` beside the plain whole-vector loop, with one kernel and one test.

    python -m benchmarks.operators [PROBLEM ...] [--ways WAY,...] [--repeats N]

The solver's time is the whole call, with cutting the rows into blocks and starting the workers.
"""

import argparse
import statistics
import time
from unittest import mock

import numpy as np

import degas_zmq as dz
from benchmarks import fixed_points
from benchmarks.timing import reporting_steal
from degas_zmq.engine.measurement import Meter

TOL = 1e-6
PROBLEMS = {
    "linear": (fixed_points.Linear, 2_000_000),
    "grid": (fixed_points.Grid, 4_000_000),
    "values": (fixed_points.ValueIteration, 1_000_000),
    "more-values": (fixed_points.ValueIteration, 2_000_000),
    "lasso": (fixed_points.Lasso, 1_000_000),
}
WAYS = {
    "default": {"workers": 2},
    "turns": {"workers": 2, "sampling": "turns"},
    "window": {"workers": 2, "window": 4},
    "inline": {"workers": 0},
}


def solved(problem, options):
    """Return the call's seconds, its result, and the number of its measurements."""
    with mock.patch.object(Meter, "evaluate", autospec=True, side_effect=Meter.evaluate) as counted:
        start = time.perf_counter()
        result = dz.solve(fixed_points.ByRows(problem), tol=TOL, **options)
        seconds = time.perf_counter() - start
    assert result.status == "converged"
    return seconds, result, counted.call_count


def needed_updates(problem, options):
    """Return the updates after which a run with these options first meets the test.

    Its residual is measured after every epoch, which is finer than any cadence.
    """
    with mock.patch("degas_zmq.engine.cadence.Cadence.next_count", return_value=20):
        result = dz.solve(fixed_points.ByRows(problem), tol=TOL, measure="often", **options)
    return result.measured_at


def compare(name, ways, repeats, lateness):
    kind, size = PROBLEMS[name]
    problem = kind(size)
    rows = problem.rows(slice(None))
    loops, runs = [], {way: [] for way in ways}
    for _ in range(repeats):
        start = time.perf_counter()
        x, epochs = fixed_points.plain_loop(problem, rows, TOL)
        loops.append(time.perf_counter() - start)
        for way in ways:
            runs[way].append(solved(problem, WAYS[way]))
    loop = statistics.median(loops)
    print(f"{name}: {problem.size:,} unknowns; the loop takes {loop:.1f} s and {epochs} epochs")
    for way, own in runs.items():
        seconds, result, measurements = sorted(own, key=lambda run: run[0])[len(own) // 2]
        assert np.linalg.norm(result.x - x) <= 1e-3 * np.linalg.norm(x)
        done = result.updates / 20
        line = (
            f"  {way:8} {seconds:5.1f} s = {seconds / loop:.2f} of the loop, "
            f"{seconds - result.seconds:.2f} s outside the run; {done:.0f} epochs; "
            f"measuring {measurements / (measurements + done):.1%}"
        )
        if lateness:
            line += f"; {result.updates / needed_updates(problem, WAYS[way]) - 1:+.1%} late"
        print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--ways", default=",".join(WAYS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--lateness", action="store_true", help="also find how late each run stops")
    arguments = parser.parse_args()
    with reporting_steal():
        for name in arguments.problems:
            compare(name, arguments.ways.split(","), arguments.repeats, arguments.lateness)


if __name__ == "__main__":
    main()
