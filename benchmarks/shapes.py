"""Time and peak memory of `solve` on tables of awkward shapes, at one size and at ten times that.

    python -m benchmarks.shapes [--max-gigabytes GB] [--workers N] [SHAPE ...]

Each run has to keep to the limit, or be refused at once. Memory is the proportional set size of all
its processes, and time is what they took of the processor, so other work disturbs it little.
"""

import argparse
import re
import resource
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import DEGAS, timed


def write_parquet(path, rows, columns, dtype):
    import pyarrow as pa
    import pyarrow.parquet

    values = np.random.default_rng(0).integers(0, 200, (columns, rows), np.uint8)
    target = pa.array(values[0] / 2 - values[1])
    names = [f"c{k}" for k in range(columns)]
    cells = [pa.array(column.astype(dtype)) for column in values]
    pyarrow.parquet.write_table(pa.table([*cells, target], [*names, "y"]), path)


def write_csv(path, rows, columns):
    rng = np.random.default_rng(0)
    words = np.array([f"{k / 8}" for k in range(200)], object)
    with path.open("w") as file:
        print(*(f"c{k}" for k in range(columns)), "y", sep=",", file=file)
        for _ in range(rows):
            row = rng.integers(0, 200, columns)
            print(",".join(words[row]), row[0] / 2 - row[1], sep=",", file=file)


def write_levels(path, count, longest):
    levels = ["z" * longest, *(f"n{k}" for k in range(1, count))]
    with path.open("w") as file:
        print("t,y", file=file)
        for k, level in enumerate(levels * 2):
            print(level, k % count % 7 + k / count, sep=",", file=file)


SHAPES = {
    "bytes-parquet": lambda path, scale: write_parquet(path, 1_100, 12_226 * scale, np.uint8),
    "wide-parquet": lambda path, scale: write_parquet(path, 100, 100_000 * scale, np.float64),
    "wide-csv": lambda path, scale: write_csv(path, 100, 100_000 * scale),
    "long-name": lambda path, scale: write_levels(path, 5_000 * scale, 100_000 * scale),
}


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(name, scale, folder, flags):
    path = Path(folder, "data")
    SHAPES[name](path, scale)
    command = [DEGAS, "solve", "--data", path, "--out", Path(folder, "run"), "--overwrite"]
    before = processor_seconds()
    timing = timed([*command, "--max-levels", 10**6, "--l1-frac", 0.5, *flags], memory=True)
    figures = path.stat().st_size / 1e6, processor_seconds() - before, timing.peak_bytes / 1e6
    needed = re.search(r"needs [\d.]+ GB", timing.error or "")
    outcome = f"refused: {needed[0]}" if needed else timing.error or "fitted"
    return "| {} | {} | {:.0f} | {:.1f} | {:.0f} | {} |".format(name, scale, *figures, outcome)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shapes", nargs="*", metavar="SHAPE", help=", ".join(SHAPES))
    parser.add_argument("--max-gigabytes", type=float, default=1.0, metavar="GB")
    parser.add_argument("--workers", type=int, default=2, metavar="N")
    parser.add_argument("--scales", type=int, nargs="+", default=[1, 10], metavar="K")
    arguments = parser.parse_args()
    flags = ["--max-gigabytes", arguments.max_gigabytes, "--workers", arguments.workers]
    print("| shape | scale | file, MB | processor seconds | memory, MB | outcome |")
    print("| --- |" + " ---: |" * 4 + " --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.shapes or SHAPES:
            for scale in arguments.scales:
                print(measure(name, scale, folder, flags), flush=True)


if __name__ == "__main__":
    main()
