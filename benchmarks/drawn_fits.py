"""Fit small problems whose options are all drawn together, and judge each independently.

python -m benchmarks.drawn_fits               5,000 seeds
python -m benchmarks.drawn_fits --seed 1234   replay one, with its traceback
"""

import sys
import time
from collections import Counter

import click
from threadpoolctl import threadpool_limits

from tests.properties.drawn import CONVERGED, REFUSED, draw, verdict


@click.command(help=__doc__)
@click.option("--seeds", default=5_000, help="How many seeds to run.")
@click.option("--first", default=0, help="The first of them.")
@click.option("--seed", type=int, help="Replay this seed alone.")
def main(seeds, first, seed):
    threadpool_limits(1)
    if seed is not None:
        print(f"seed {seed}: {draw(seed)}", flush=True)
        print(verdict(draw(seed)))
        return
    start = time.process_time()
    counts = Counter()
    slowest = (0.0, first)
    for number in range(first, first + seeds):
        began = time.process_time()
        try:
            words = verdict(draw(number))
            kind = words if words in (CONVERGED, REFUSED) else "ended at a limit"
        except Exception as error:
            words = f"{type(error).__name__}: {error}"
            kind = "wrong" if isinstance(error, AssertionError) else "crashed"
        counts[kind] += 1
        slowest = max(slowest, (time.process_time() - began, number))
        if kind not in (CONVERGED, REFUSED):
            print(f"seed {number} {kind}: {words} ({draw(number)})", flush=True)
    print(
        f"{seeds:,} fits in {time.process_time() - start:.0f} s of processor time: {dict(counts)}"
    )
    print(f"the slowest took {slowest[0]:.1f} s, with its judge: seed {slowest[1]}")
    sys.exit(bool(counts["wrong"] or counts["crashed"]))


if __name__ == "__main__":
    main()
