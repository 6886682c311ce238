"""A sharded operator's blocks as the engine's shards: shard i is what `load(i)` returns.

That lives in one process, so each worker is a node of its own. Each block is a unit of placement,
since a worker may be able to load only some.
"""

from typing import Any

from degas_zmq.engine.holdings import Absent, Bytes, Place, Spans
from degas_zmq.engine.messages import Arrays, Job
from degas_zmq.engine.nodes import Group, Node
from degas_zmq.engine.operator import ShardedOperator
from degas_zmq.engine.shards.assignment import Assignment
from degas_zmq.errors import InputError, RunError

REPORT = b""  # of every block: loading it tells the master nothing
NOT_FORWARDED = "an operator's blocks do not pass through the master"
MOST_SPANS_SHOWN = 10


class BlockSupply:
    """The engine's `Supply`. The blocks' sizes are unknown, and count as equal."""

    awaits_nodes = True

    def __init__(self, blocks: int) -> None:
        self.sizes = [1] * blocks
        self.reports = dict.fromkeys(range(blocks), REPORT)

    def read(self, shard: int, offset: int) -> Bytes | None:
        raise RunError(NOT_FORWARDED)

    def release(self, shard: int) -> None:
        raise RunError(NOT_FORWARDED)


class BlockHoldings:
    """The engine's `Holdings`: the blocks that one worker has loaded, out of those in `holds`."""

    dropped = 0  # no handler derives anything from them

    def __init__(self, operator: ShardedOperator, holds: Spans | None) -> None:
        blocks = len(operator.blocks)
        if holds is not None and (last := max(stop for _, stop in holds) - 1) >= blocks:
            raise InputError(f"--holds names block {last}; the blocks are 0 to {blocks - 1}")
        self.operator = operator
        self.holds = holds
        self.shards: dict[int, Any] = {}

    def shard(self, i: int) -> Any:
        if i not in self.shards:
            raise Absent(i)
        return self.shards[i]

    def join(self, job: Job, arrays: Arrays) -> Place:
        """The master knows such a node by its worker's name, and so it needs no id."""
        return Place("", len(self.operator.blocks), sees_source=True, holds=self.holds)

    def held(self) -> list[int]:
        return sorted(self.shards)

    def report(self, shard: int) -> bytes | None:
        return REPORT if shard in self.shards else None

    def load(self, shard: int) -> None:
        self.shards[shard] = self.operator.load(shard)

    def drop(self, shard: int) -> None:
        self.shards.pop(shard, None)

    def open(self, shard: int) -> list[Bytes]:
        raise RunError(NOT_FORWARDED)

    def receive(self, shard: int, offset: int, chunk: Bytes) -> None:
        raise RunError(NOT_FORWARDED)


class BlockAssignment(Assignment):
    """A block goes only to workers that can load it, and its copies to different hosts.

    It has fewer copies if too few can load it, and perhaps none.
    """

    is_all_or_nothing = False

    def __init__(self, nodes: list[Node], sizes: list[int], copies: int) -> None:
        super().__init__(nodes, sizes, copies)
        self._hosts: dict[Group, set[str]] = {}  # that can load it

    def _can_take(self, node: Node, unit: Group, instead_of: Node | None = None) -> bool:
        if not (super()._can_take(node, unit) and _can_load(node, unit)):
            return False
        taken = {owner.host for owner in self.owners[unit] if owner is not instead_of}
        if node.host not in taken:
            return True
        if unit not in self._hosts:
            self._hosts[unit] = {other.host for other in self.owned if _can_load(other, unit)}
        return self._hosts[unit] <= taken

    def _extend(self, node: Node, group: Group) -> bool:
        return _can_load(node, group) and super()._extend(node, group)


def _can_load(node: Node, unit: Group) -> bool:
    (block,) = unit.shards
    return node.holds is None or any(start <= block < stop for start, stop in node.holds)


def name_blocks(blocks: list[int]) -> str:
    """Name ascending blocks as `--holds` takes them, as in "blocks 0,3-5"."""
    spans: list[list[int]] = []
    for block in blocks:
        if spans and spans[-1][1] == block - 1:
            spans[-1][1] = block
        else:
            spans.append([block, block])
    words = [str(first) if first == last else f"{first}-{last}" for first, last in spans]
    more = " and more" if len(words) > MOST_SPANS_SHOWN else ""
    noun = "block" if len(blocks) == 1 else "blocks"
    return f"{noun} {','.join(words[:MOST_SPANS_SHOWN])}{more}"
