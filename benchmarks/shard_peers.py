"""degas-zmq beside dask-glm and Spark MLlib on a folder of parts: whole processes, equal accuracy.

    python -m benchmarks.generated dense FOLDER --gigabytes 2
    python -m benchmarks.shard_peers FOLDER --python PEERS_VENV/bin/python

A peer gets more and more iterations, until it is within 1e-6 of the optimum or out of time. Each
run that falls short is a lower bound on its time.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.shard_rivals import PEERS
from benchmarks.timing import reporting_steal, solve, timed

ACCURACY = 1e-6  # above the optimum, relative to the null objective
FLAGS = ["--target", "y", "--problem", "logistic", "--l1-frac", 0.01]


def objective(folder, w, b, l1):
    """By NumPy, a part at a time."""
    loss = rows = 0
    for file in sorted(folder.glob("*.parquet")):
        *columns, y = (column.to_numpy() for column in pq.read_table(file).columns)
        u = b + sum(np.float64(w_j) * column for w_j, column in zip(w, columns, strict=True) if w_j)
        loss += np.logaddexp(0, (1 - 2.0 * y) * u).sum()
        rows += len(y)
    return loss / rows + l1 * np.abs(w).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", required=True)
    parser.add_argument("--only", nargs="+", default=list(PEERS))
    parser.add_argument("--iterations", type=int, nargs="+", default=[5, 10, 20, 40, 80, 160])
    parser.add_argument("--timeout", type=float, default=300)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, reporting_steal():
        run, out = Path(scratch, "run"), Path(scratch, "peer.npz")
        runs = [solve(["--data", given.folder, *FLAGS], run) for _ in range(3)]
        ours, result = statistics.median(timing.seconds for timing, _ in runs), runs[-1][1]
        null = float((run / "trace.csv").read_text().splitlines()[1].split(",")[2])
        with np.load(run / "model.npz") as model:
            best = objective(given.folder, model["coef"], model["intercept"], result["l1"])
        print(f"| degas-zmq | {ours:.1f} s | gap {result['gap']:.1e} |", flush=True)
        for peer in given.only:
            for iterations in given.iterations:
                arguments = peer, given.folder, result["l1"], iterations, out
                command = [given.python, "-m", "benchmarks.shard_rivals", *arguments]
                timing = timed(command, given.timeout)
                row = f"| {peer} | {iterations} iterations | {timing.seconds:.0f} s"
                if timing.error:
                    print(f"{row} | {timing.error} |", flush=True)
                    break
                with np.load(out) as model:
                    value = objective(given.folder, model["w"], model["b"], result["l1"])
                excess = (
                    value - best
                ) / null  # the optimum is no higher, so this flatters the peer
                print(
                    f"{row} | {excess:.1e} above | share {ours / timing.seconds:.3f} |", flush=True
                )
                if excess <= ACCURACY:
                    break


if __name__ == "__main__":
    main()
