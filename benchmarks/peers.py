"""degas-zmq beside other solvers: whole processes, the same file, the same accuracy.

    python -m benchmarks.peers --python PEERS_VENV/bin/python [PROBLEM ...]

docs/speed.md has the method, the peers to install and where to get the data.
"""

import argparse
import json
import shutil
import statistics
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from benchmarks.problems import PROBLEMS
from benchmarks.rivals import PEERS
from benchmarks.timing import reporting_steal, solve, timed
from tests.support import duality_gap, null_objective, objective

ACCURACY = 1e-6  # above the optimum, relative to the null objective
TOLERANCES = [float(f"{digit}e-{power}") for power in range(1, 13) for digit in (3, 1)]
OURS = "degas-zmq"
CLOSE = 2.5  # a peer within this factor of our time is timed again, in turns with us


class Judge:
    """The one function that every solver's answer goes through. It shares no code with any."""

    def __init__(self, problem, scratch):
        self.X, self.y = problem.load()
        if problem.l1_frac is not None:
            residual = self.y - problem.intercept * self.y.mean()
            largest = np.abs(self.X.T @ residual).max() / len(self.y)
            l1 = problem.l1_frac * largest / (1 if problem.loss == "lasso" else 2)
            problem = replace(problem, l1=float(l1))
        self.problem = problem
        self.null = null_objective(problem.loss, self.y, problem.intercept)
        # A lower bound on each optimum: a tight solution, less its gap as recomputed here.
        W, b = run_ours(problem, scratch, 1e-10, 600)[1:3]
        gaps = self._each(partial(duality_gap, intercept=problem.intercept), W, b)
        if gaps.max() > ACCURACY / 100:
            raise SystemExit(f"the reference solution has a gap of {gaps.max():.1e}")
        self.optima = self._each(objective, W, b) - gaps * self.null

    def excess(self, W, b):
        return float((self._each(objective, W, b) - self.optima).max() / self.null)

    def _each(self, measure, W, b):
        p = self.problem
        models = zip(np.asarray(W, float), np.broadcast_to(b, len(W)), p.penalties(), strict=True)
        return np.array([measure(p.loss, self.X, self.y, w, c, l1, p.l2) for w, c, l1 in models])


# A runner returns (timing, coefficients, intercepts, seconds of the fit alone, remark).


def run_ours(problem, scratch, tol, timeout, memory=False):
    run = scratch / "run"
    shutil.rmtree(run, ignore_errors=True)
    timing, result = solve([*problem.flags(), "--tol", tol], run, timeout=timeout, memory=memory)
    with np.load(run / ("path.npz" if problem.path else "model.npz")) as stored:
        if problem.path:
            parts = stored["values"], stored["indices"], stored["indptr"]
            W = csr_array(parts, shape=tuple(stored["shape"])).toarray()
        else:
            W = stored["coef"][None]
        b = stored["intercept"].ravel()
    return timing, W, b, result["seconds"], f"{result['method']}, {result['updates']} updates"


def run_peer(python, peer, name, problem, scratch, tol, timeout, memory=False):
    out = scratch / "peer.npz"
    command = [python, "-m", "benchmarks.rivals", peer, name, repr(problem.l1), tol, out]
    timing = timed(command, timeout, memory=memory)
    if timing.error:
        return timing, None, None, None, ""
    with np.load(out) as stored:
        return timing, stored["w"], stored["b"], float(stored["seconds"]), ""


def run_liblinear_command(samples, problem, scratch, tol, timeout, memory=False):
    """LIBLINEAR's own program. It reads its file twice, so a compressed one is unpacked first."""
    script = (
        'gzip -dcf "$1" > "$2/plain" && liblinear-train -q -s 6 -c "$3" -e "$4" "$2/plain" "$2/w"'
    )
    arguments = [problem.location, scratch, repr(1 / (samples * problem.l1)), tol]
    timing = timed(["sh", "-c", script, "sh", *arguments], timeout, memory=memory)
    if timing.error:
        return timing, None, None, None, ""
    head, weights = (scratch / "w").read_text().split("\nw\n")
    sign = float(head.split("label ")[1].split()[0])
    return timing, sign * np.array(weights.split(), float)[None], 0.0, None, ""


def measure(runner, judge, timeout, repeats, first_tol):
    """Find the loosest tolerance that is accurate enough, then time it. Every run must pass."""
    last = None
    for tol in (t for t in TOLERANCES if t <= first_tol):
        runs = []
        while len(runs) < repeats:
            timing, W, b, fit, remark = runner(tol, timeout)
            if timing.error:
                return {"tol": tol, "error": timing.error}
            if not (excess := judge.excess(W, b)) <= ACCURACY:
                break
            runs.append((timing.seconds, fit))
            if len(runs) >= 3 and sum(seconds for seconds, _ in runs) > 15:
                break
        if excess <= ACCURACY:
            seconds, fits = zip(*runs, strict=True)
            return {
                "tol": tol,
                "seconds": sorted(seconds),
                "fit": None if fit is None else statistics.median(fits),
                "peak_mb": runner(tol, 2 * timeout, memory=True)[0].peak_bytes / 1e6,
                "remark": remark,
            }
        if tol < 1e-7 and excess == last:
            break
        last = excess
    return {"tol": tol, "error": f"never accurate enough ({excess:.0e})"}


def compare(name, arguments, earlier, scratch):
    judge = Judge(PROBLEMS[name], scratch)
    problem = judge.problem
    runners = {OURS: partial(run_ours, problem, scratch)}
    plain_l1 = problem.loss == "logistic" and not (problem.l2 or problem.intercept)
    if plain_l1 and problem.is_libsvm and not problem.python_peers_only:
        runners["LIBLINEAR program"] = partial(
            run_liblinear_command, len(judge.y), problem, scratch
        )
    for peer, (_, solves) in PEERS.items():
        if solves(problem):
            runners[peer] = partial(run_peer, arguments.python, peer, name, problem, scratch)
    rows, fastest = {}, np.inf
    for solver in sorted(runners, key=lambda s: (s != OURS, median_of(earlier.get(s, {})))):
        if solver != OURS and arguments.only and not any(p in solver for p in arguments.only):
            continue
        timeout = min(arguments.timeout, max(arguments.patience * fastest, 5.0))
        first = earlier.get(solver, {}).get("tol", 1.0) if solver != OURS else 1.0
        rows[solver] = measure(runners[solver], judge, timeout, arguments.repeats, first)
        fastest = fastest if solver == OURS else min(fastest, median_of(rows[solver]))
        print(line(name, solver, rows[solver]), flush=True)
    if fastest < CLOSE * median_of(rows[OURS]):
        rival = next(s for s in rows if s != OURS and median_of(rows[s]) == fastest)
        take_turns({s: (runners[s], rows[s]) for s in (OURS, rival)}, 2 * arguments.repeats + 1)
        fastest = median_of(rows[rival])
        print(*(line(name, f"{s}, in turns", rows[s]) for s in (OURS, rival)), sep="\n")
    share = median_of(rows[OURS]) / min(fastest, arguments.timeout)
    bound = "under " if fastest == np.inf else ""
    print(f"| {name} | **share of the fastest peer** | | **{bound}{share:.3f}** |")
    return rows


def take_turns(solvers, rounds):
    """Time the solvers again, alternately, so that a drift in the machine's pace hits both."""
    runs = [[runner(row["tol"], 600) for runner, row in solvers.values()] for _ in range(rounds)]
    for (_, row), own in zip(solvers.values(), zip(*runs, strict=True), strict=True):
        row["seconds"] = sorted(run[0].seconds for run in own)
        row["fit"] = row["fit"] and statistics.median(run[3] for run in own)


def median_of(row):
    return statistics.median(row.get("seconds", [np.inf]))


def line(name, solver, row):
    if "error" in row:
        return f"| {name} | {solver} | {row['tol']:g} | {row['error']} |"
    spread = f"{row['seconds'][0]:.2f}–{row['seconds'][-1]:.2f}"
    fit = "" if row["fit"] is None else f"{row['fit']:.2f}"
    figures = [f"{median_of(row):.2f}", spread, fit, f"{row['peak_mb']:.0f}", row["remark"]]
    return f"| {' | '.join([name, solver, format(row['tol'], 'g'), *figures])} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help=f"default: {', '.join(PROBLEMS)}")
    parser.add_argument("--python", default=sys.executable, help="the interpreter with the peers")
    parser.add_argument("--only", nargs="+", help="peers whose names contain one of these")
    parser.add_argument("--repeats", type=int, default=5, help="3 for a solver that is slow")
    parser.add_argument("--timeout", type=float, default=180, help="seconds for one run")
    parser.add_argument("--patience", type=float, default=3, help="times the fastest peer so far")
    parser.add_argument("--save", type=Path, help="JSON; peers start from the tolerances in it")
    arguments = parser.parse_args()
    saved = arguments.save
    results = json.loads(saved.read_text()) if saved and saved.exists() else {}
    print("| problem | solver | tolerance | median s | range | fit s | peak MB | method |")
    print("| --- " * 8 + "|")
    for name in arguments.problems or PROBLEMS:
        with tempfile.TemporaryDirectory() as scratch, reporting_steal():
            earlier = results.get(name, {})
            results[name] = earlier | compare(name, arguments, earlier, Path(scratch))
        if saved:
            saved.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
