"""How pytest-xdist shares the tests out under `--dist loadgroup`."""

from itertools import cycle
from zlib import crc32

import pytest

from degas_zmq.resources import usable_cores

PROCESSES_PER_CORE = 2  # about half of the suite's time is spent waiting for other processes
MOST_PROCESSES = 8  # each one collects all the tests, and more would not end the longest sooner
SLURM_CLUSTERS = 2  # per module: on one cluster, its tests would outlast the rest of the suite


def process_count():
    return min(PROCESSES_PER_CORE * usable_cores(), MOST_PROCESSES)


def module_fixtures(item):
    """The names of the fixtures that `item` shares with its module, and which parameter of each."""
    indices = item.callspec.indices if hasattr(item, "callspec") else {}
    return [
        f"{name}{indices[name] if found[-1].params else ''}"
        for name, found in sorted(item._fixtureinfo.name2fixturedefs.items())
        if found and found[-1].scope == "module"
    ]


def arrange(items):
    """Keeps the users of a module's fixture in one process, and mixes the other tests.

    Mixed, tests that wait run beside tests that compute. Those that ask for a time limit of their
    own are the long ones, and go first so that the suite does not end waiting for one.
    """
    clusters = cycle(range(SLURM_CLUSTERS))
    for item in items:
        if labels := module_fixtures(item):
            if "slurm" in item.fixturenames:
                labels.append(str(next(clusters)))
            name = "-".join([item.path.parent.name, item.path.stem, *labels])
            item.add_marker(pytest.mark.xdist_group(name))

    def place(item):
        if item.get_closest_marker("xdist_group") or item.get_closest_marker("timeout"):
            return -1
        return crc32(item.nodeid.encode())

    items.sort(key=place)
