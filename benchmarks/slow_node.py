"""What one node that is ten times slower costs, on 8 padded nodes with 2 replicas.

    python -m benchmarks.slow_node [--repeats 3] [--task-seconds 0.1]

A node is a `degas-zmq worker` with a scratch folder of its own, so it holds a quarter of the
generated Parquet parts. Every task is padded by sleep, which stands in for the cores that this
machine lacks. The times are those of the fit, which starts once each shard has one copy. The exit
status is 1 if the medians miss a claim.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.generated import write_dense
from benchmarks.timing import DEGAS, reporting_steal

NODES = 8
SLOWDOWN = 10
ROWS, FEATURES, PARTS = 320_000, 50, 32
MOST_COST = 1.25  # the time with the slow node, over that without
LEAST_GAIN = 3.0  # over sync, with the slow node
TIMEOUT = 900


def solve(data: Path, folder: Path, flags: list) -> dict:
    """The result.json of one run, on nodes that start with empty scratch folders."""
    run = folder / "run"
    problem = ["--data", data, "--target", "y", "--l1-frac", 0.001]
    cluster = ["--workers", 0, "--min-workers", NODES, "--replicas", 2, "--bind", "127.0.0.1"]
    commands = [["solve", *problem, *cluster, *flags, "--out", run, "--scratch", folder]]
    for node in range(NODES):
        (scratch := folder / f"node{node}").mkdir()
        commands.append(["worker", run / "connect.json", "--scratch", scratch])
    with (folder / "log").open("w") as log:
        streams = {"stdout": log, "stderr": log}
        processes = [subprocess.Popen([DEGAS, *map(str, words)], **streams) for words in commands]
    try:
        if processes[0].wait(TIMEOUT):
            sys.exit((folder / "log").read_text())
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.wait()
    return json.loads((run / "result.json").read_text())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="each with another seed")
    parser.add_argument("--task-seconds", type=float, default=0.1)
    given = parser.parse_args()
    cases = [(rule, slowdown) for rule in ("degas", "sync") for slowdown in (1, SLOWDOWN)]
    results = {case: [] for case in cases}
    with tempfile.TemporaryDirectory() as scratch, reporting_steal():
        data = write_dense(Path(scratch, "data"), ROWS, FEATURES, PARTS)
        for seed in range(given.repeats):
            for rule, slowdown in cases:
                flags = ["--algorithm", rule, "--straggler", slowdown - 1, "--seed", seed]
                flags += ["--task-seconds", given.task_seconds]
                with tempfile.TemporaryDirectory(dir=scratch) as folder:
                    results[rule, slowdown].append(solve(data, Path(folder), flags))
    print("| rule | slowest node | seconds | range | updates |\n| --- | --- | ---: | --- | ---: |")
    median = {}
    for (rule, slowdown), runs in results.items():
        seconds = [run["seconds"] for run in runs]
        median[rule, slowdown] = statistics.median(seconds)
        times = f"{median[rule, slowdown]:.1f} | {min(seconds):.1f}–{max(seconds):.1f}"
        updates = statistics.median(run["updates"] for run in runs)
        print(f"| `{rule}` | {slowdown}× | {times} | {updates:.0f} |")
    cost = median["degas", SLOWDOWN] / median["degas", 1]
    gain = median["sync", SLOWDOWN] / median["degas", SLOWDOWN]
    print(f"the slow node costs {cost - 1:+.0%}; with it, sync takes {gain:.1f} times as long")
    return int(cost > MOST_COST or gain < LEAST_GAIN)


if __name__ == "__main__":
    sys.exit(main())
