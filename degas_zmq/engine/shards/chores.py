"""The master's side of loading, forwarding and dropping shards: tasks that carry out the plan.

A chore comes before the method's tasks. But copies that nobody waits for get only half of a working
node: half of its workers, or half of the time of its only one. Such nodes all copy in the same
spells, since the method waits for whichever of them is copying.

A node that is dropping shards starts no load, and at most MAX_FORWARDED shards pass through the
master at once.
"""

import math
from collections import Counter

import numpy as np
from msgspec import Struct

from degas_zmq.engine import messages as m
from degas_zmq.engine.dispatch import Dispatch
from degas_zmq.engine.holdings import MAX_FORWARDED, Supply, digest_of
from degas_zmq.engine.nodes import Group, Node, Peer
from degas_zmq.engine.shards.placement import Placement
from degas_zmq.errors import RunError

POLL_SECONDS = 0.005  # for a chunk that the supply is still making
SPELL_SECONDS = 1.0  # of copying, and then of solving, unless one load takes longer
NEEDED, FIRST_COPY, UNHELD, FURTHER_COPY = range(4)  # why a group is loaded, most urgent first


class Transfer(Struct):
    """A shard on its way through the master. Between chunks its worker may do other tasks."""

    shard: int
    offset: int = 0  # of the next chunk, in the shard's packed form
    sent_until: int = 0  # the end of the last chunk sent; a worker cannot ask for more


class Chores:
    def __init__(self, supply: Supply, placement: Placement, dispatch: Dispatch) -> None:
        self.supply = supply
        self.placement = placement
        self.locations = placement.locations
        self.dispatch = dispatch
        self.roster = dispatch.roster
        self.transfers: dict[Peer, Transfer] = {}
        self.forwarded: Counter[int] = Counter()  # transfers, by shard
        self.queued: dict[Node, None] = {}  # wait until fewer shards are forwarded
        self.polling: dict[Node, None] = {}  # wait for a chunk, until `poll_at`
        self.poll_at = math.inf
        self.drops: dict[Peer, list[int]] = {}  # the shards that each is dropping
        self.load_seconds = 0.0  # for one shard, smoothed
        self.spell_ends_at = self.next_spell_at = -math.inf

    def hand_out(self, now: float) -> None:
        if now >= self.poll_at:
            self.roster.to_visit.update(self.polling)
            self.polling = {}
            self.poll_at = math.inf
        for node in list(self.roster.to_visit):
            if node.to_load or node.loading or node.to_report or node.to_drop:
                for peer in list(node.idle.values()):
                    self._assign(peer, now)

    def stored(self, peer: Peer, reply: m.Stored, arrays: m.Arrays, now: float) -> None:
        """Take the answer to the chore that `peer` holds."""
        node, shard = peer.node, peer.index
        if peer.operation == m.DROP:
            del self.drops[peer]
            node.dropping = False
        elif reply.digest is not None:
            self.locations.verify(node, shard, reply.digest)
            if arrays and digest_of(report := arrays[0].tobytes()) == reply.digest:
                self.locations.add_report(shard, report)
            if peer.operation == m.LOAD and shard not in node.held:
                self._measure(node, shard, now - peer.sent_at)
            self._end_load(peer, shard)
            self.locations.gain(node, [shard])
            if shard in self.locations.unreported:
                node.to_report.append(shard)
        elif (transfer := self.transfers.get(peer)) and reply.offset <= transfer.sent_until:
            transfer.offset = reply.offset
        else:
            self.roster.record.refused += 1
            self.abandon(peer)

    def repeat(self, peer: Peer) -> None:
        """A chore did not reach `peer`, or its answer was lost. A transfer goes on where it was."""
        if peer.operation != m.RECEIVE:
            self.abandon(peer)

    def abandon(self, peer: Peer) -> None:
        """Put back what `peer` was loading or dropping."""
        node = peer.node
        if peer in self.drops:
            node.to_drop += self.drops.pop(peer)
            node.dropping = False
        if peer.is_reading:
            self._end_load(peer, peer.index)
        if peer in self.transfers:
            self._end_load(peer, self.transfers[peer].shard)
        self.placement.list_chores(node)

    def _measure(self, node: Node, shard: int, seconds: float) -> None:
        rate = seconds / self.locations.sizes[shard]
        node.read_rate = rate if node.read_rate is None else (node.read_rate + rate) / 2
        if not node.lagging:
            self.load_seconds = (self.load_seconds + seconds) / 2

    def _assign(self, peer: Peer, now: float) -> None:
        """Give an idle worker its node's most urgent chore, if there is one."""
        node = peer.node
        if peer in self.transfers:
            self._forward(peer, now)
        elif node.dropping:
            return
        elif node.to_drop:
            self._drop(peer, node.to_drop, now)
        elif (shard := self._next_report(node)) is not None:
            self._read(peer, shard, now)
        elif (group := self._next_group(node, now)) is not None:
            self._load(peer, group, now)

    def _next_report(self, node: Node) -> int | None:
        """A shard that `node` holds, and whose report the master lacks."""
        while node.to_report:
            shard = node.to_report.pop()
            if (
                shard in self.locations.unreported
                and shard in node.held
                and shard not in node.loading
            ):
                return shard
        return None

    def _next_group(self, node: Node, now: float) -> Group | None:
        """The group to load a shard of. Afterwards that shard is last in `node.to_load`."""
        for group, shards in list(node.to_load.items()):
            while shards and (shards[-1] in node.held or shards[-1] in node.loading):
                shards.pop()
            if not shards:
                del node.to_load[group]
        if not node.to_load:
            return None
        best = min(node.to_load, key=lambda group: self._urgency(group, node))
        can_work = node.holds_a_group and not self.locations.unloaded
        if can_work and self._urgency(best, node) == FURTHER_COPY:
            return best if self._may_copy(node, now) else None
        return best

    def _may_copy(self, node: Node, now: float) -> bool:
        """Whether a further copy would keep to its half of the node."""
        if len(node.peers) > 1:
            return len(node.loading) < len(node.peers) // 2
        if now >= self.next_spell_at:
            self.spell_ends_at = now + max(SPELL_SECONDS, self.load_seconds / 2)
            self.next_spell_at = now + 2 * max(SPELL_SECONDS, self.load_seconds)
        return now < self.spell_ends_at

    def _urgency(self, group: Group, node: Node) -> int:
        if any(not holder.lagging for holder in group.holders):
            return FURTHER_COPY
        if group.used_at == self.placement.commands and not self.locations.unloaded:
            return NEEDED
        return FIRST_COPY if group.owners[:1] == [node] else UNHELD

    def _load(self, peer: Peer, group: Group, now: float) -> None:
        """Read or forward the next shard of `group`, or first make room for it."""
        node, sizes = peer.node, self.locations.sizes
        shard = node.to_load[group][-1]
        coming = sizes[shard] + sum(sizes[other] for other in node.loading - node.held)
        if node.held_bytes + coming > node.capacity:
            if unwanted := sorted(node.held - node.wanted):  # the source still has them
                self._drop(peer, unwanted, now)
        elif node.sees_source:
            self._read(peer, shard, now)
        elif shard in self.forwarded or len(self.forwarded) < MAX_FORWARDED:
            node.loading.add(shard)
            self.forwarded[shard] += 1
            self.transfers[peer] = Transfer(shard)
            self._forward(peer, now)
        else:
            self.queued[node] = None

    def _read(self, peer: Peer, shard: int, now: float) -> None:
        peer.node.loading.add(shard)
        request = np.array([shard in self.locations.unreported, shard in peer.node.held], np.int64)
        self._send(peer, m.LOAD, shard, (request,), now)

    def _forward(self, peer: Peer, now: float) -> None:
        transfer = self.transfers[peer]
        shard, offset = transfer.shard, transfer.offset
        chunk = self.supply.read(shard, offset)
        if chunk is None:
            self.polling[peer.node] = None
            self.poll_at = min(self.poll_at, now + POLL_SECONDS)
            return
        if not chunk.size:
            raise RunError(f"shard {shard} reached {peer.node.host} damaged; start the run again")
        transfer.sent_until = offset + chunk.size
        request = np.array([shard in self.locations.unreported, offset])
        self._send(peer, m.RECEIVE, shard, (request, chunk), now)

    def _drop(self, peer: Peer, shards: list[int], now: float) -> None:
        """Drop those of `shards` that the latest plan does not want on the node."""
        node = peer.node
        node.to_drop = []
        if shards := [shard for shard in shards if shard not in node.wanted]:
            self.locations.lose(node, shards)
            self.drops[peer] = shards
            node.dropping = True
            self._send(peer, m.DROP, 0, (np.array(shards),), now)
        else:
            self._assign(peer, now)

    def _end_load(self, peer: Peer, shard: int) -> None:
        peer.node.loading.discard(shard)
        if self.transfers.pop(peer, None) is None:
            return
        self.forwarded[shard] -= 1
        if not self.forwarded[shard]:
            del self.forwarded[shard]
            self.supply.release(shard)
            self.roster.to_visit.update(self.queued)
            self.queued = {}

    def _send(self, peer: Peer, operation: str, shard: int, arrays: m.Arrays, now: float) -> None:
        dispatch = self.dispatch
        peer.take(next(dispatch.ids), operation, shard, now)
        self.roster.mark_busy(peer)
        task = m.Task(dispatch.session, peer.task, 0, operation, shard)
        dispatch.outbox.append((peer.name, task, arrays))
