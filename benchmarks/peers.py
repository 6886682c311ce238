"""degas-zmq beside other solvers: the same file, the same cores, the same accuracy.

    python -m benchmarks.peers [PROBLEM ...] --python PEERS/bin/python ADELIE/bin/python

The first run on a problem surveys every peer, and keeps what it finds (benchmarks/reference.py).
Later runs time only the fastest, in turns with ours. The table goes to standard output, and the
progress to standard error. docs/speed.md has the method, the peers and where to get the data.
"""

import argparse
import math
import shutil
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import replace
from pathlib import Path

from benchmarks.judge import ACCURACY
from benchmarks.problems import PROBLEMS
from benchmarks.reference import Reference
from benchmarks.rivals import PEERS
from benchmarks.runners import (
    Ended,
    LiblinearProgram,
    OurCommand,
    OurFit,
    Served,
    TimedOut,
    installed,
)
from benchmarks.timing import reporting_steal
from benchmarks.tolerances import TOLERANCES, loosest

PROGRAM = "LIBLINEAR's program"
OURS, INLINE, COMMAND = "degas-zmq", "degas-zmq, no workers", "degas-zmq solve"
SHORTEST_LIMIT = 2.0  # seconds; a first fit may have imports to make
BRIEF = 1.0  # seconds; a shorter fit is repeated in the survey, to be timed warm
SETTLING = 0.2  # seconds, for the last solver's and the judge's idle threads to stop spinning
HEADINGS = "problem", "our fit", "no workers", "fastest peer", "its fit", "share"
HEADINGS += "our process", "fastest peer", "its process", "share"


class Row:
    """One problem. A peer's entry in `self.found` has its `tol` and its seconds, `fit` and `whole`;
    or the `error` that ended it, with the seconds that its fit is `over` if it timed out.
    """

    def __init__(self, name, given, scratch):
        self.name, self.given, self.scratch = name, given, scratch
        self.reference = Reference(name, PROBLEMS[name])
        self.found = self.reference.solvers
        peers = [peer for peer in PEERS if PEERS[peer].solves(self.reference.problem)]
        peers += [PROGRAM] * LiblinearProgram.solves(self.reference.problem)
        self.peers = [peer for peer in peers if peer in (given.only or peers)]

    def runner(self, peer):
        """None if it is not installed."""
        if peer == PROGRAM:
            found = shutil.which("liblinear-train")
            return found and LiblinearProgram(self.reference, self.scratch)
        found = installed(PEERS[peer].package, tuple(self.given.python))
        return found and Served(found[0], peer, self.name, self.reference.problem.l1, self.scratch)

    def fastest(self, measure):
        timed = [peer for peer in self.peers if self.found.get(peer, {}).get(measure)]
        return min(timed, key=lambda peer: self.found[peer][measure], default=None)

    def survey(self):
        for peer in self.peers:
            if peer in self.found and not self.given.again:
                continue
            if not (runner := self.runner(peer)):
                print(f"{self.name}, {peer}: not installed")
                continue
            start = self.found.pop(peer, {}).get(
                "tol", PEERS[peer].start if peer in PEERS else 1e-3
            )
            with closing(runner):
                self.found[peer] = self._surveyed(peer, runner, start)
            print(f"{self.name}, {peer}: {self.found[peer]}")
            self.reference.save()

    def _surveyed(self, peer, runner, start):
        runs, limits = {}, []

        def excess_at(tol):
            try:
                runs[tol] = runner.run(tol, limit)
            except TimedOut:
                limits.append(limit)
                return None
            return self._excess(peer, tol, runs[tol])

        try:
            if isinstance(runner, Served):
                runner.start()
            limit = self._limit(runner.startup)
            tol = loosest(excess_at, start)
            if tol and runs[tol].fit and runs[tol].fit < BRIEF:
                warm = [runner.run(tol, self.given.timeout).fit for _ in range(3)]
                runs[tol] = replace(runs[tol], fit=statistics.median(warm))
        except Ended as error:
            return {"error": str(error)}
        if tol is None and limits:
            return {"error": "timed out", "over": limit}
        if tol is None:
            return {"error": "never accurate enough"}
        run = runs[tol]
        return {"tol": tol, "fit": run.fit, "whole": run.whole or runner.startup + run.fit}

    def _limit(self, startup):
        """Seconds past which a peer has neither the fastest fit nor the fastest process."""
        fit, whole = (
            self.given.patience * self.found[peer][measure] if peer else math.inf
            for measure in ("fit", "whole")
            for peer in [self.fastest(measure)]
        )
        return min(self.given.timeout, max(fit, whole - startup, SHORTEST_LIMIT))

    def _excess(self, solver, tol, run):
        excess = self.reference.excess(run.answer)
        print(f"  {solver} at {tol:g}: {run.fit or run.whole:.3f} s, excess {excess:.1e}")
        return excess

    def our_tolerance(self, runner):
        """Searched on every run, since the product changes. That warms this process too."""
        if self.given.tol:
            return self.given.tol

        def excess_at(tol):
            return self._excess(OURS, tol, runner.run(tol, math.inf))

        tol = loosest(excess_at, self.found.get(OURS, {}).get("tol", 1e-4))
        if tol is None:
            raise SystemExit(f"{self.name}: {OURS} is never accurate enough")
        self.found[OURS] = {"tol": tol}
        return tol

    def take_turns(self, entries):
        """Median seconds of `entries`: by (solver, measure), a runner and its first tolerance.

        They alternate, so that a drift in the machine's pace hits all. Every run that counts is
        accurate enough: one that is not starts its entry again, at the next tolerance.
        """
        seconds = {key: [] for key in entries}
        tolerances = {key: tol for key, (_, tol) in entries.items()}
        while waiting := [key for key in entries if self._needs_more(seconds[key])]:
            for key in waiting:
                (solver, measure), runner, tol = key, entries[key][0], tolerances[key]
                if measure == "whole":
                    runner.close()
                if isinstance(runner, OurFit):  # as warm as a peer, which has just fitted once
                    runner.run(tol, math.inf)
                time.sleep(SETTLING)
                run = runner.run(tol, 10 * self.given.timeout)
                if not self._excess(solver, tol, run) <= ACCURACY:
                    seconds[key], tolerances[key] = [], max(t for t in TOLERANCES if t < tol)
                else:
                    seconds[key].append(getattr(run, measure))
        return {key: statistics.median(runs) for key, runs in seconds.items()}

    def _needs_more(self, runs):
        return len(runs) < self.given.repeats and sum(runs) < self.given.slow

    def timed(self):
        """Its line of the table."""
        entries = {}
        with ExitStack() as stack:
            # A peer's whole process comes first, which leaves it warm for its fit alone.
            rivals = {measure: self.fastest(measure) for measure in ("whole", "fit")}
            runners = {}
            for measure, peer in rivals.items():
                if peer and self.found[peer][measure] < self.given.slow:
                    if not runners.setdefault(peer, self.runner(peer)):
                        raise SystemExit(f"{peer} is not installed; give --python its interpreter")
                    stack.enter_context(closing(runners[peer]))
                    entries[peer, measure] = runners[peer], self.found[peer]["tol"]
            default, command = (
                OurFit(self.reference, None),
                OurCommand(self.reference, self.scratch),
            )
            tol = self.our_tolerance(default)
            entries[OURS, "fit"] = default, tol
            entries[INLINE, "fit"] = OurFit(self.reference, 0), tol
            entries[COMMAND, "whole"] = command, tol
            medians = self.take_turns(entries)
        self.reference.save()
        cells = [self.name, _figure(medians[OURS, "fit"]), _figure(medians[INLINE, "fit"])]
        cells += self._against(medians[OURS, "fit"], "fit", medians)
        cells += [_figure(medians[COMMAND, "whole"])]
        cells += self._against(medians[COMMAND, "whole"], "whole", medians)
        if self.given.memory:
            peer = rivals["whole"]
            theirs = peer and self.runner(peer).peak_bytes(self.found[peer]["tol"])
            cells += [
                f"{size / 1e6:,.0f}" if size else "" for size in (command.peak_bytes(tol), theirs)
            ]
        return cells

    def _against(self, ours, measure, medians):
        if peer := self.fastest(measure):
            theirs = medians.get((peer, measure), self.found[peer][measure])
            mark = "" if (peer, measure) in medians else "†"
            return [peer, _figure(theirs) + mark, f"**{ours / theirs:.2g}**"]
        bounds = [
            self.found[peer]["over"] for peer in self.peers if "over" in self.found.get(peer, {})
        ]
        if not bounds:
            return ["none", "", ""]
        return [
            "none finished",
            f"over {_figure(min(bounds))}†",
            f"**under {ours / min(bounds):.2g}**",
        ]


def _figure(seconds):
    return f"{seconds:.3g}"


def parse(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("problems", nargs="*", help=f"default: {', '.join(PROBLEMS)}")
    add("--python", nargs="+", default=[sys.executable], help="the interpreters with the peers")
    add("--only", nargs="+", choices=[*PEERS, PROGRAM], metavar="PEER", help="these peers alone")
    add("--survey", action="store_true", help="survey the peers, and print no table")
    add("--no-survey", action="store_true", help="use only the peers that have been surveyed")
    add("--again", action="store_true", help="survey peers anew, from the tolerances last found")
    add("--tol", type=float, help="ours; by default it is searched like a peer's")
    add("--repeats", type=int, default=5, help="runs of each solver")
    add("--slow", type=float, default=5, help="seconds after which a solver gets no further run")
    add("--timeout", type=float, default=180, help="seconds for one fit of a peer")
    add("--patience", type=float, default=1.5, help="times the fastest peer so far")
    add("--memory", action="store_true", help="also measure the processes' peak memory")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.problems if name not in PROBLEMS]:
        parser.error(f"no problem is named {unknown[0]}; choose from {', '.join(PROBLEMS)}")
    return given


def main(arguments=None):
    given = parse(arguments)
    headings = HEADINGS + ("our MB", "its MB") * given.memory
    if not given.survey:
        print(f"| {' | '.join(headings)} |", "| --- " * len(headings) + "|", sep="\n")
    for name in given.problems or PROBLEMS:
        with (
            tempfile.TemporaryDirectory() as scratch,
            redirect_stdout(sys.stderr),
            reporting_steal(),
        ):
            row = Row(name, given, Path(scratch))
            if not given.no_survey:
                row.survey()
            if given.survey:
                continue
            cells = row.timed()
        print(f"| {' | '.join(cells)} |", flush=True)
    if not given.survey:
        print("\n† From the survey's single run, not timed in turns with ours.")


if __name__ == "__main__":
    main()
