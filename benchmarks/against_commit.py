"""This checkout beside another, in turns, on the problems of docs/speed.md.

    python -m benchmarks.against_commit OTHER_CHECKOUT [PROBLEM ...]

Both must have their loops built in place (`python setup.py build_ext --inplace`).
"""

import argparse
import compileall
import json
import os
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.problems import PROBLEMS
from benchmarks.timing import reporting_steal, timed


def solve(checkout, flags, folder):
    """The whole process's seconds, and its result."""
    command = [sys.executable, "-P", "-m", "degas_zmq", "solve", *flags]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    timing = timed([*command, "--out", folder, "--overwrite"], env=environment)
    if timing.error:
        raise SystemExit(f"{checkout}: {timing.error}")
    return timing.seconds, json.loads(Path(folder, "result.json").read_text())


def compare(checkouts, name, repeats):
    runs = {checkout: [] for checkout in checkouts}
    with tempfile.TemporaryDirectory() as scratch:
        for repeat in range(repeats + 1):
            for number, checkout in list(enumerate(checkouts))[:: 1 if repeat % 2 else -1]:
                run = solve(checkout, PROBLEMS[name].flags(), Path(scratch, str(number)))
                runs[checkout] += [run] * (repeat > 0)  # the first warms the caches
    whole = [statistics.median(seconds for seconds, _ in own) for own in runs.values()]
    fit = [statistics.median(result["seconds"] for _, result in own) for own in runs.values()]
    last = runs[checkouts[1]][-1][1]
    print(
        f"| {name} | {whole[0]:.3f} | {fit[0]:.3f} | {whole[1]:.3f} | {fit[1]:.3f} "
        f"| {whole[1] / whole[0]:.2f} | {last['objective']:.10f} | {last['nonzeros']} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    compileall.compile_dir(arguments.other / "degas_zmq", quiet=1)
    checkouts = [arguments.other.resolve(), Path(__file__).resolve().parents[1]]
    print("| problem | other | its fit | this | its fit | ratio | objective | non-zeros |")
    with reporting_steal():
        for name in arguments.problems:
            compare(checkouts, name, arguments.repeats)


if __name__ == "__main__":
    main()
