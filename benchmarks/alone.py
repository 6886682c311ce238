"""The fit alone of degas-zmq, in this process, for tuning and profiling.

python -m benchmarks.alone PROBLEM ... [--workers default 0 1 2] [--check] [--profile]
"""

import argparse
import cProfile
import pstats
import statistics
import time

from benchmarks import ours
from benchmarks.problems import PROBLEMS
from benchmarks.reference import Reference


def report(name, given):
    reference = Reference(name, PROBLEMS[name])
    fitters = {
        count: ours.fitter(
            reference.problem, reference.data, int(count) if count.isdigit() else None
        )
        for count in given.workers
    }
    seconds, last = {count: [] for count in fitters}, {}
    for _ in range(given.repeats):
        for count, fit in fitters.items():
            start = time.perf_counter()
            last[count] = fit(given.tol)
            seconds[count].append(time.perf_counter() - start)
    for count, fitted in last.items():
        fits, runs = fitted.fits, " ".join(f"{run:.3f}" for run in seconds[count])
        excess = f", excess {reference.excess(fitted.answer()):.1e}" if given.check else ""
        print(
            f"{name}, workers {count}: {statistics.median(seconds[count]):.3f} s ({runs}); "
            f"{fits.method}, {fits.table('stages').sum():.0f} stages, "
            f"{len(fits.models[-1].indices)} non-zeros, gap {fits.table('gap').max():.1e}{excess}",
            flush=True,
        )
        if given.profile:
            with cProfile.Profile() as profile:
                fitters[count](given.tol)
            pstats.Stats(profile).sort_stats("tottime").print_stats(25)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="+", choices=PROBLEMS, metavar="PROBLEM")
    parser.add_argument("--workers", nargs="+", default=["default"], help="numbers, or default")
    parser.add_argument("--repeats", type=int, default=3, help="the first is in a cold process")
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--check", action="store_true", help="judge the answer against the optimum")
    parser.add_argument("--profile", action="store_true", help="of the calling thread")
    given = parser.parse_args()
    for name in given.problems:
        report(name, given)


if __name__ == "__main__":
    main()
