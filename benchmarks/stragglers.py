"""Repeat configs/straggler_quick.toml, and hold its times against what is claimed for it.

    python benchmarks/stragglers.py [--repeats 3] [--picture docs/img/straggler_timelines.png]

The exit status is 1 if any repeat misses a claim. It needs two idle cores.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs" / "straggler_quick.toml"
CLAIMS = {
    "sync / DEGAS, straggler": lambda ratio: ratio >= 1.6,
    "ARock / DEGAS, straggler": lambda ratio: ratio >= 1.6,
    "DEGAS's updates/s kept": lambda share: share >= 0.85,
    "whole command, s": lambda seconds: seconds <= 45,
}


def measure(folder: Path, seed: int) -> dict[str, float]:
    command = [sys.executable, "-m", "degas_zmq", "experiment", str(CONFIG), "--out", str(folder)]
    start = time.monotonic()
    subprocess.run([*command, "--seed", str(seed)], check=True, stdout=subprocess.DEVNULL)
    elapsed = time.monotonic() - start
    with (folder / "summary.csv").open() as file:
        rows = {(row["algorithm"], int(row["straggler"])): row for row in csv.DictReader(file)}
    if any(row["status"] != "converged" for row in rows.values()):
        sys.exit("a run did not converge")
    seconds = {key: float(row["seconds"]) for key, row in rows.items()}
    rates = {key: float(row["updates_per_second"]) for key, row in rows.items()}
    return {
        **{f"{rule}, straggler {factor}, s": value for (rule, factor), value in seconds.items()},
        "sync / DEGAS, no straggler": seconds["sync", 0] / seconds["degas", 0],
        "sync / DEGAS, straggler": seconds["sync", 2] / seconds["degas", 2],
        "ARock / DEGAS, straggler": seconds["arock", 2] / seconds["degas", 2],
        "DEGAS's updates/s kept": rates["degas", 2] / rates["degas", 0],
        "sync's updates/s kept": rates["sync", 2] / rates["sync", 0],
        "whole command, s": elapsed,
    }


def draw(folder: Path, picture: Path) -> None:
    from degas_zmq.experiments import outcomes, plots

    plots.timelines(outcomes.collect([folder]).sections[0]).savefig(picture, dpi=80)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="each with another seed")
    parser.add_argument("--picture", type=Path, help="where to draw the first repeat's timelines")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        repeats = [measure(Path(scratch, str(seed)), seed) for seed in range(arguments.repeats)]
        if arguments.picture:
            draw(Path(scratch, "0"), arguments.picture)
    print("| |", " | ".join(f"seed {seed}" for seed in range(len(repeats))), "|")
    print("| --- |" + " ---: |" * len(repeats))
    for name in repeats[0]:
        print(f"| {name} |", " | ".join(f"{repeat[name]:.2f}" for repeat in repeats), "|")
    missed = [name for name, holds in CLAIMS.items() if not all(holds(r[name]) for r in repeats)]
    print(f"missed: {'; '.join(missed)}" if missed else "every claim holds")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
