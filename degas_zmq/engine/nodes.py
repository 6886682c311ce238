"""Nodes, their workers, and the groups of shards that tasks need.

Invariant: a node is among a group's `holders` exactly if the group is among the node's `groups`.
ANYWHERE is the exception: every node has it, and it lists none.
"""

import math

from msgspec import Struct, field

from degas_zmq.engine.holdings import Needs, Spans
from degas_zmq.engine.messages import CHORES, LOAD
from degas_zmq.engine.record import WorkerRecord


class Group(Struct, eq=False):
    """A fixed set of shards that one node must hold together: a unit, or a need across units."""

    needs: Needs
    shards: list[int]
    size: int  # in bytes
    owners: list["Node"] = field(default_factory=list)  # meant to hold it; the first loads it first
    spare: "Node | None" = None  # meant to hold it too, while all its owners lag
    holders: dict["Node", None] = field(default_factory=dict)  # live, and hold all of it
    counts: dict["Node", int] = field(default_factory=dict)  # of its shards, on each live node
    used_at: float = -math.inf  # the number of the last command that needed it

    @property
    def planned_holders(self) -> list["Node"]:
        return self.owners if self.spare is None else [*self.owners, self.spare]

    def share_on(self, node: "Node") -> float:
        """The fraction of its shards that `node` holds."""
        return self.counts.get(node, 0) / len(self.shards)


ANYWHERE = Group(0, [], 0)  # of tasks that need no shard


class Node(Struct, eq=False):
    """The workers that share shards. It is live while it has a peer."""

    number: int = 0
    host: str = ""
    capacity: int = 0  # in bytes
    sees_source: bool = True
    holds: Spans | None = None  # the only shards that it can load, if it cannot load all
    peers: dict[bytes, "Peer"] = field(default_factory=dict)
    idle: dict[bytes, "Peer"] = field(default_factory=dict)  # longest idle first
    groups: dict[Group, None] = field(default_factory=lambda: {ANYWHERE: None})  # held whole
    held: set[int] = field(default_factory=set)  # shards
    held_bytes: int = 0
    # What the plan asks of it
    owned: list[Group] = field(default_factory=list)
    wanted: set[int] = field(default_factory=set)  # the shards of `owned`
    to_load: dict[Group, list[int]] = field(default_factory=dict)  # the next shard last
    to_report: list[int] = field(default_factory=list)  # held, but the master lacks the report
    to_drop: list[int] = field(default_factory=list)
    loading: set[int] = field(default_factory=set)  # by its workers, at this moment
    dropping: bool = False
    # How it keeps up
    read_rate: float | None = None  # seconds per byte, smoothed
    lagging: bool = False
    turning_at: float | None = None  # since when its pace has contradicted `lagging`

    @property
    def is_loading(self) -> bool:
        return bool(self.to_load or self.loading)

    @property
    def holds_a_group(self) -> bool:
        return len(self.groups) > 1  # besides ANYWHERE


class Peer(Struct, eq=False):
    """A live worker, as the master sees it."""

    name: bytes
    record: WorkerRecord
    node: Node
    heard_at: float
    task: int = 0  # the id of the one that it holds, or 0; the next three describe it
    operation: str = ""
    index: int = 0
    sent_at: float = 0.0
    pace: float = 1.0  # task time as a multiple of the usual one, smoothed
    slow: bool = False
    contexts: dict[int, int] = field(default_factory=dict)  # parent: the child that it holds

    def take(self, task: int, operation: str, index: int, now: float) -> None:
        self.task = task
        self.operation = operation
        self.index = index
        self.sent_at = now

    @property
    def has_chore(self) -> bool:
        return self.task > 0 and self.operation in CHORES

    @property
    def is_reading(self) -> bool:
        return self.task > 0 and self.operation == LOAD
