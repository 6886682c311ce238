"""Which node holds which shard, as far as the master knows, and what reading them reported.

The knowledge may be out of date either way. A task that meets an absent shard corrects it, and
loading a shard that is there already costs only a round trip.
"""

from collections.abc import Iterable

from degas_zmq.engine.holdings import Needs, Supply, digest_of, needs_of, shards_of
from degas_zmq.engine.nodes import Group, Node
from degas_zmq.engine.record import Record
from degas_zmq.engine.roster import Roster
from degas_zmq.errors import InputError


class Locations:
    def __init__(self, supply: Supply, roster: Roster, record: Record) -> None:
        self.roster = roster
        self.record = record
        self.sizes = [max(size, 1) for size in supply.sizes]  # so that empty shards spread too
        self.total = sum(self.sizes)
        shards = range(len(self.sizes))
        self.everything = needs_of(shards)
        self.groups: dict[Needs, Group] = {}
        self.groups_of: list[list[Group]] = [[] for _ in shards]  # by shard
        self.holders: list[dict[Node, None]] = [{} for _ in shards]  # by shard: live nodes
        self.new_reports = dict(supply.reports)  # until the method takes them
        self.digests = {shard: digest_of(report) for shard, report in self.new_reports.items()}
        self.unreported = set(shards).difference(self.new_reports)
        self.unloaded = set(shards)  # not yet both held and reported
        record.shards = len(shards)
        record.shards_loaded = 0

    def group(self, needs: Needs) -> Group:
        """The group of exactly these shards. From now on its holders are kept track of."""
        group = self.groups.get(needs)
        if group is None:
            shards = shards_of(needs)
            group = Group(needs, shards, sum(self.sizes[shard] for shard in shards))
            self.groups[needs] = group
            for shard in shards:
                self.groups_of[shard].append(group)
                for node in self.holders[shard]:
                    self._count_in(node, group)
        return group

    def forget(self, group: Group) -> None:
        del self.groups[group.needs]
        for shard in group.shards:
            self.groups_of[shard].remove(group)
        for node in group.holders:
            del node.groups[group]

    def verify(self, node: Node, shard: int, digest: int) -> None:
        """Raise unless this copy's report is the same as that of the first."""
        if self.digests.setdefault(shard, digest) != digest:
            raise InputError(
                f"the source changed: shard {shard} on {node.host} differs from an earlier reading "
                "of it; keep the data unchanged during a run, and the same on every node"
            )

    def add_report(self, shard: int, report: bytes) -> None:
        if shard in self.unreported:
            self.unreported.remove(shard)
            self.new_reports[shard] = report

    def take_reports(self) -> dict[int, bytes]:
        reports, self.new_reports = self.new_reports, {}
        return reports

    def gain(self, node: Node, shards: Iterable[int]) -> None:
        """Note that `node` holds these shards."""
        for shard in shards:
            if shard not in self.unreported:
                self.unloaded.discard(shard)
            if shard not in node.held:
                node.held.add(shard)
                node.held_bytes += self.sizes[shard]
                self.holders[shard][node] = None
                for group in self.groups_of[shard]:
                    self._count_in(node, group)
        node.capacity = max(node.capacity, node.held_bytes)  # the sizes are only estimates
        self._publish(node)

    def lose(self, node: Node, shards: Iterable[int]) -> None:
        """Note that `node` does not hold these shards."""
        for shard in sorted(node.held.intersection(shards)):
            node.held.remove(shard)
            node.held_bytes -= self.sizes[shard]
            del self.holders[shard][node]
            for group in self.groups_of[shard]:
                group.holders.pop(node, None)
                node.groups.pop(group, None)
                group.counts[node] -= 1
                if not group.counts[node]:
                    del group.counts[node]
        self._publish(node)

    def _count_in(self, node: Node, group: Group) -> None:
        """Note that `node` has one more shard of `group`."""
        group.counts[node] = group.counts.get(node, 0) + 1
        if group.counts[node] == len(group.shards):
            group.holders[node] = node.groups[group] = None
            self.roster.to_visit[node] = None

    def _publish(self, node: Node) -> None:
        """Bring the run's record up to date."""
        self.record.shards_loaded = len(self.sizes) - len(self.unloaded)
        for peer in node.peers.values():
            peer.record.shards = len(node.held)
