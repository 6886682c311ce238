"""Where a sharded operator's blocks are loaded, and how often each is drawn."""

from collections import Counter
from functools import partial
from random import Random

import numpy as np
import pytest
from scipy.stats import chisquare

from tests.engine.operators import ENDLESS, Farm, Ring, ShardedRing, held_by

SETTLE_SECONDS = 6.0  # further copies are loaded in spells


@pytest.mark.parametrize("seed", range(20))
def test_blocks_keep_to_holds_and_their_copies_to_different_hosts(seed):
    dice = Random(seed)
    blocks, replicas = dice.randint(1, 12), dice.randint(1, 3)
    farm = Farm(partial(ShardedRing, blocks), replicas=replicas, seed=seed, **ENDLESS)
    allowed = {farm.add("a"): set(range(blocks))}
    for _ in range(dice.randint(1, 5)):
        first = dice.randrange(blocks)
        span = first, dice.randint(first + 1, blocks)
        allowed[farm.add(dice.choice("abc"), [span], speed=0.2)] = set(range(*span))
        farm.run_for(dice.choice((0.0, 0.3)))
    next(iter(allowed)).speed = 0.2  # slow tasks are fewer to simulate
    farm.run_for(SETTLE_SECONDS)
    assert all(held_by(process) <= allowed[process] for process in allowed)
    for block in range(blocks):
        able = [process.worker.node for process in allowed if block in allowed[process]]
        hosts = [process.worker.node for process in allowed if block in held_by(process)]
        assert len(hosts) == min(replicas, len(able))
        assert len(set(hosts)) == min(replicas, len(set(able)))


@pytest.mark.parametrize(
    ("replicas", "hosts"), [(1, "aaaa"), (2, "aaaa"), (2, "abcd"), (2, "abab")]
)
def test_a_joiner_takes_its_share_and_the_others_let_go_of_it(replicas, hosts):
    farm = Farm(partial(ShardedRing, 24), replicas=replicas, min_workers=3, **ENDLESS)
    processes = [farm.add(host) for host in hosts[:3]]
    farm.run_for(SETTLE_SECONDS)
    processes.append(farm.add(hosts[3]))
    farm.run_for(SETTLE_SECONDS)
    assert [len(held_by(process)) for process in processes] == [6 * replicas] * 4
    copies = Counter(block for process in processes for block in held_by(process))
    assert copies == dict.fromkeys(range(24), replicas)


@pytest.mark.parametrize("window", [None, 4])
def test_blocks_that_nobody_can_load_are_named_and_waited_for(window):
    make = partial(ShardedRing, 8, rate=0.5)
    farm = Farm(make, window=window, worker_timeout=0.5)
    farm.add(holds=[(1, 3), (6, 8)])
    farm.run_for(3.0)
    assert farm.master.run.warnings == ["waiting for a worker that can load blocks 0,3-5"]
    assert farm.master.status is None and not farm.record.updates
    farm.add(holds=[(0, 1), (3, 5)])
    last = farm.add(holds=[(5, 6)])
    farm.run_to(20)
    last.alive = False
    farm.run_for(3.0)
    assert farm.master.run.warnings[-1] == "waiting for a worker that can load block 5"
    farm.add(holds=[(4, 6)])
    assert np.allclose(farm.solve(), make().optimum(), rtol=0, atol=1e-5)


def test_a_block_that_nobody_ever_loads_fails_the_run_by_name():
    farm = Farm(partial(ShardedRing, 4), wait_seconds=5.0)
    farm.add(holds=[(0, 3)])
    farm.run_for(4.9)
    assert farm.master.status is None
    farm.run_for(1.0)
    assert "for 5 s no worker could load block 3" in str(farm.master.error)


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("window", [None, 8])
def test_draws_stay_uniform_beside_a_slow_node(replicas, window):
    farm = Farm(partial(ShardedRing, 12), replicas=replicas, window=window, **ENDLESS)
    for site, speed in enumerate((1.0, 1.0, 0.1)):  # no other site can take the slow one's blocks
        for _ in range(replicas):
            farm.add(f"site{site}", [(4 * site, 4 * site + 4)], speed)
    applied = applied_blocks(farm, 2_400)
    assert chisquare([applied[block] for block in range(12)]).pvalue > 0.01


@pytest.mark.parametrize("kind", [Ring, ShardedRing])
@pytest.mark.parametrize("window", [None, 8])
def test_blocks_are_drawn_as_their_weights_say(kind, window):
    weights = np.array([1.0, 8.0, 0.5, 2.0, 2.0, 4.0])
    farm = Farm(partial(kind, 6), sampling=tuple(weights), window=window, replicas=1, **ENDLESS)
    for speed in 1.0, 1.0, 0.4:
        farm.add(speed=speed)
    applied = applied_blocks(farm, 2_400)
    expected = applied.total() * weights / weights.sum()
    assert chisquare([applied[block] for block in range(6)], expected).pvalue > 0.01


def applied_blocks(farm, updates):
    """Run for so many updates, and count those of each block. Spare copies do not count."""
    farm.run_to(updates)
    return Counter(span.block for span in farm.record.spans if span.delay >= 0)
