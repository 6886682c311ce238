"""The master's care of the shards: it follows the nodes, renews the plan, and says what cannot fit.

A node that has lost its last worker holds nothing, as far as any task is concerned. What it held is
remembered, and counts again if one of them comes back.
"""

import math
from itertools import count

from degas_zmq.engine import messages as m
from degas_zmq.engine.dispatch import Dispatch
from degas_zmq.engine.holdings import Supply
from degas_zmq.engine.nodes import Node, Peer
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import MAX_WORKERS
from degas_zmq.engine.roster import UNKNOWN_TASK
from degas_zmq.engine.shards.blocks import BlockSupply, name_blocks
from degas_zmq.engine.shards.chores import Chores
from degas_zmq.engine.shards.lag import review_lag
from degas_zmq.engine.shards.locations import Locations
from degas_zmq.engine.shards.placement import Placement
from degas_zmq.errors import InputError, RunError

PLAN_SECONDS = 0.002  # between plans, for each node, so that planning leaves time to serve
LAG_BEATS = 2  # a node must be slow for this long before others read its units
FULL_SECONDS = 5.0  # of waiting for another node, after a disk was full
GATHER_SECONDS = 1.0  # before a block is called missing, since workers join one by one

Inventory = dict[int, int]  # shard: the digest of its report


class ShardManager:
    def __init__(self, supply: Supply, run: Run, dispatch: Dispatch, beat_seconds: float) -> None:
        self.supply = supply
        self.run = run
        self.dispatch = dispatch
        self.roster = dispatch.roster
        self.record = dispatch.record
        self.beat_seconds = beat_seconds
        self.locations = Locations(supply, self.roster, self.record)
        self.of_blocks = isinstance(supply, BlockSupply)
        self.placement = Placement(self.locations, run.settings.replicas, of_blocks=self.of_blocks)
        self.chores = Chores(supply, self.placement, dispatch)
        self.nodes: dict[str, Node] = {}  # by the id of their place
        self.node_of: dict[bytes, Node] = {}  # by worker
        self.lost: dict[Node, set[int]] = {}  # what each held, in case it comes back
        self._numbers = count()
        self._plan_at = -math.inf
        self._short_since: float | None = None  # of room
        self._full = ""  # the last complaint about a full disk
        self._unloadable: list[int] = []  # blocks that no live worker can load
        self._unloadable_since = 0.0

    @property
    def wake_at(self) -> float:
        is_due = self.placement.stale and bool(self.placement.live)
        return min(self.chores.poll_at, self._plan_at if is_due else math.inf)

    # Workers

    def register(self, name: bytes, ready: m.Ready, arrays: m.Arrays) -> Node | None:
        """The node of a worker that is about to join, or None if it does not describe one."""
        inventory = self._inventory(arrays)
        place = name.hex() if self.of_blocks else ready.place
        if inventory is None or not place:
            return None
        if len(self.node_of) >= 2 * max(MAX_WORKERS, len(self.roster.peers)):
            self._forget_old_workers()
        node = self.nodes.get(place)
        if node is None:
            node = self.nodes[place] = Node(next(self._numbers), ready.node)
        if not node.peers:
            node.capacity = ready.capacity
            node.sees_source = ready.sees_source
            node.holds = ready.holds
            self.lost.pop(node, None)
        self.node_of[name] = node
        self._add(node, inventory)
        return node

    def joined(self, peer: Peer) -> None:
        node = peer.node
        self.locations.gain(node, sorted(self.lost.pop(node, ())))
        if node not in self.placement.live:
            self.placement.add(node)

    def left(self, peer: Peer) -> None:
        """Called once `peer` is off the roster."""
        node = peer.node
        self.chores.abandon(peer)
        if not node.peers:
            self.lost[node] = set(node.held)
            self.locations.lose(node, self.lost[node])
            self.placement.remove(node)
            node.lagging = False
            node.turning_at = None

    def answered(
        self, peer: Peer, reply: m.Stored | m.Missing, arrays: m.Arrays, now: float
    ) -> None:
        """Take the end of a chore, or the news that a node lacks a shard."""
        if peer.task == UNKNOWN_TASK:
            self.roster.mark_idle(peer)
        if reply.task != peer.task or not peer.task:
            return
        if isinstance(reply, m.Stored) and peer.has_chore:
            self.chores.stored(peer, reply, arrays, now)
        elif isinstance(reply, m.Missing) and (inventory := self._inventory(arrays)) is not None:
            self.locations.lose(peer.node, peer.node.held.difference(inventory))
            self._add(peer.node, inventory)
            self.chores.abandon(peer)
            self.dispatch.miss(peer)
        else:
            self.record.refused += 1
            return
        self.roster.mark_idle(peer)

    def chore_failed(self, peer: Peer, failure: m.Failure) -> None:
        """Do without that node's room, or its view of the source; or else raise."""
        node = peer.node
        self.chores.abandon(peer)
        if self.of_blocks:
            raise RunError(
                f"loading block {peer.index} failed on {node.host}: {failure.cause}\n\n"
                f"The worker's traceback:\n{failure.traceback}"
            )
        if failure.no_room:
            node.capacity = node.held_bytes
            self._full = failure.cause
            self.placement.stale = True
            self.run.warn(f"{node.host} takes no more shards: {failure.cause}")
        elif failure.bad_input:
            raise InputError(failure.cause)
        elif peer.operation == m.LOAD and peer.index not in node.held:
            node.sees_source = False
            self.run.warn(f"{node.host} now gets its shards through the master: {failure.cause}")
        else:
            raise RunError(
                f"storing shards failed on {node.host}: {failure.cause}\n\n"
                f"The worker's traceback:\n{failure.traceback}"
            )

    def _inventory(self, arrays: m.Arrays) -> Inventory | None:
        """None if the arrays are not one."""
        if len(arrays) != 2 or any(a.dtype.kind != "i" or a.ndim != 1 for a in arrays):
            return None
        shards, digests = (array.tolist() for array in arrays)
        if len(shards) != len(digests) or not all(0 <= s < self.record.shards for s in shards):
            return None
        return dict(zip(shards, digests, strict=True))

    def _add(self, node: Node, inventory: Inventory) -> None:
        for shard, digest in inventory.items():
            self.locations.verify(node, shard, digest)
        self.locations.gain(node, inventory)
        node.to_report = sorted(node.held & self.locations.unreported, reverse=True)

    def _forget_old_workers(self) -> None:
        """Drop those that the record has dropped, and nodes that have no other."""
        self.node_of = {name: n for name, n in self.node_of.items() if name in self.record.workers}
        in_use = set(self.node_of.values())
        self.nodes = {place: node for place, node in self.nodes.items() if node in in_use}
        self.lost = {node: held for node, held in self.lost.items() if node in in_use}

    # The plan

    def advance(self, now: float) -> None:
        """Plan again if that is due, and hand out chores. Raises if room stays short."""
        placement = self.placement
        if placement.stale and placement.live and now >= self._plan_at:
            self._replan(now)
        if self._unloadable and placement.live and not placement.stale:
            self._wait_for_holders(now)
        if self._short_since is None:
            self.chores.hand_out(now)
        else:
            self._wait_for_room(now)

    def review(self, now: float) -> None:
        """Look for nodes that lag, and for copies that can go. It visits every worker."""
        placement = self.placement
        nodes = list(placement.live)
        if len(nodes) > placement.copies or any(node.lagging for node in nodes):
            patience = LAG_BEATS * self.beat_seconds
            placement.stale |= review_lag(nodes, self.roster, self.locations.sizes, patience, now)
        if not placement.stale:
            for node in nodes:
                node.to_drop = node.to_drop or placement.surplus(node)

    def _replan(self, now: float) -> None:
        placement = self.placement
        asked = placement.replicas or 0
        self._plan_at = now + PLAN_SECONDS * (len(placement.live) - 1)
        if placement.replan():
            self._short_since = None
            unloadable = [unit.shards[0] for unit in placement.units if not unit.owners]
            if unloadable != self._unloadable:
                self._unloadable = unloadable
                self._unloadable_since = now
            if placement.copies < min(asked, len(placement.live)):
                self.run.warn(f"{asked} replicas do not fit; keeping {placement.copies}")
        elif self._short_since is None:
            self._short_since = now
            if self._patience():
                self.run.warn(f"waiting for more nodes: {self._shortage()}")

    def _wait_for_holders(self, now: float) -> None:
        waited = now - self._unloadable_since
        if waited >= self.run.settings.wait_seconds:
            raise RunError(
                f"for {self.run.settings.wait_seconds:g} s no worker could load "
                f"{name_blocks(self._unloadable)}; start one whose --holds has that, then resume"
            )
        if waited >= GATHER_SECONDS:
            self.run.warn(f"waiting for a worker that can load {name_blocks(self._unloadable)}")

    def _wait_for_room(self, now: float) -> None:
        assert self._short_since is not None
        self.chores.poll_at = math.inf
        self.chores.polling.clear()  # the next plan stirs every node
        if now >= self._short_since + self._patience() and self.placement.live:
            if self._full:
                raise RunError(self._full)
            if self.lost:  # with those nodes, there may have been room
                raise RunError(self._shortage())
            raise InputError(self._shortage())

    def _patience(self) -> float:
        """The seconds to wait for more room."""
        seconds = self.run.settings.wait_seconds
        if self.lost:
            return seconds
        if not self.supply.awaits_nodes:
            return 0.0
        return min(seconds, FULL_SECONDS) if self._full else seconds

    def _shortage(self) -> str:
        rooms = [node.capacity for node in self.placement.live]
        total = self.locations.total
        remedy = "add nodes, or give them larger --scratch folders"
        if sum(rooms) < total:
            nodes = "the node has" if len(rooms) == 1 else f"the {len(rooms)} nodes have"
            need = f"the data takes up to {_amount(total)}"
            return f"{need}, and {nodes} room for {_amount(sum(rooms))}; {remedy}"
        wide = [group.size for group in self.placement.wide]
        largest = max(wide or self.locations.sizes)
        need = f"{_amount(largest)} of the data must lie on one node"
        return f"{need}, and none has the room for it beside its share; {remedy}"


def _amount(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e10 else f"{size / 1e6:,.1f} MB"
