"""Cutting the shards into units of placement.

Units are only ever halved, so a finer cut moves no data, and any two cuts of the same shards nest.
"""

UNITS_PER_NODE = 4  # at least: a slow node's work then moves in pieces, to several others
MAX_UNITS = 4_096  # a sweep costs the master a message for each


def wanted_units(nodes: int) -> int:
    return min(UNITS_PER_NODE * nodes, MAX_UNITS)


def halves(shards: list[int], sizes: list[int]) -> list[list[int]]:
    """Two parts of nearly equal size, or one for a single shard.

    Neighbours tend to go to different parts, so a unit of sorted data resembles the whole.
    """
    parts: list[list[int]] = [[], []]
    loads = [0, 0]
    for shard in sorted(shards, key=lambda shard: -sizes[shard]):
        lighter = loads[1] < loads[0]
        parts[lighter].append(shard)
        loads[lighter] += sizes[shard]
    return [sorted(part) for part in parts if part]
