"""Run the master and workers under seeded schedules of faults, in virtual time.

python -m benchmarks.fault_schedules               10,000 seeds
python -m benchmarks.fault_schedules --seed 1234   replay one, with its traceback
"""

import sys
import time
from collections import Counter

import click

from tests.faults.operator_schedules import trial_of


@click.command(help=__doc__)
@click.option("--seeds", default=10_000, help="How many seeds to run.")
@click.option("--first", default=0, help="The first of them.")
@click.option("--seed", type=int, help="Replay this seed alone.")
def main(seeds, first, seed):
    if seed is not None:
        trial = trial_of(seed)
        try:
            trial.play()
        finally:
            print(f"seed {seed}: {trial}; {trial.now:.2f} virtual s, {trial.digest.hexdigest()}")
        return
    start, messages, failures = time.monotonic(), 0, 0
    faults, features = Counter(), Counter()
    for number in range(first, first + seeds):
        trial = trial_of(number)
        try:
            trial.play()
        except Exception as error:
            failures += 1
            print(f"seed {number}: {error} ({trial})", flush=True)
        faults += trial.landed
        features.update(trial.features)
        messages += len(trial.history)
    print(f"{seeds - failures:,} of {seeds:,} seeds passed in {time.monotonic() - start:.0f} s")
    print(f"{messages:,} messages to masters; faults: {dict(faults.most_common())}")
    print(f"seeds with each feature of operators: {dict(sorted(features.items()))}")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
