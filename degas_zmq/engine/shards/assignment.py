"""Which nodes should hold each group: equal shares, spread copies, and as few moves as possible.

Units stay where they are if they can. The rest go, largest first, to the lightest nodes, and then
single units move from heavy nodes to light ones. A node's *load* is the bytes that it is to hold.
"""

from bisect import bisect_left, insort
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice

from degas_zmq.engine.nodes import Group, Node

CANDIDATES = 16  # of the lightest nodes, among which one that shares few units is chosen
WORTHWHILE = 1.5  # a held unit moves only to a node that is lighter by this many times its size


class Assignment:
    """A plan in the making. It changes no node or group, since it may turn out not to fit."""

    is_all_or_nothing = True  # whether a unit that lacks a node for one of its copies fails it

    def __init__(self, nodes: list[Node], sizes: list[int], copies: int) -> None:
        self.nodes = {node.number: node for node in nodes}
        self.sizes = sizes
        self.copies = copies
        self.owners: defaultdict[Group, list[Node]] = defaultdict(list)
        self.spares: dict[Group, Node] = {}
        self.owned: dict[Node, dict[Group, None]] = {node: {} for node in nodes}
        self.load = dict.fromkeys(nodes, 0)  # in bytes
        self.ranking = sorted((0, number) for number in self.nodes)  # by load
        self.shared: defaultdict[Node, Counter[Node]] = defaultdict(Counter)  # units, by pair

    def place_units(self, units: list[Group], *, afresh: bool) -> bool:
        """False if they do not fit. `afresh` ignores what is held, to pack as tightly as it can."""
        units = sorted(units, key=lambda unit: -unit.size)
        if self.copies >= len(self.nodes) and self.is_all_or_nothing:
            return self._place_everywhere(units)
        if not afresh:
            for unit in units:
                self._keep(unit)
        for copy in range(self.copies):
            for unit in units:
                if len(self.owners[unit]) > copy:
                    continue
                node = self._roomiest(unit) if afresh else self._lightest(unit)
                if node is not None:
                    self._add(unit, node)
                elif self.is_all_or_nothing:
                    return False
        self._balance()
        return True

    def place_wide(self, group: Group) -> bool:
        """Leave a need across units with those that have it, or else give it to one node."""
        for node in dict.fromkeys([*group.owners, *group.holders]):
            if len(self.owners[group]) < self.copies and self._extend(node, group):
                self.owners[group].append(node)
        if self.owners[group]:
            return True
        nearest = sorted(self._by_load(), key=lambda node: (node.lagging, -group.share_on(node)))
        for node in nearest:
            if self._extend(node, group):
                self.owners[group].append(node)
                return True
        return False

    def add_spare(self, group: Group) -> None:
        """Have a prompt node hold a group whose owners all lag. They keep it, and may recover."""
        if not all(node.lagging for node in self.owners[group]):
            return
        earlier = [] if group.spare is None else [group.spare]
        for node in [*earlier, *group.holders, *self._by_load()]:
            if not node.lagging and self._extend(node, group):
                self.spares[group] = node
                return

    def _place_everywhere(self, units: list[Group]) -> bool:
        """Every node gets every unit. They take turns to be its first owner."""
        nodes = list(self.owned)
        total = sum(unit.size for unit in units)
        for number, unit in enumerate(units):
            first = number % len(nodes)
            self.owners[unit] = nodes[first:] + nodes[:first]
        for node in nodes:
            self.owned[node] = dict.fromkeys(units)
            self._shift(node, total)
        return all(node.capacity >= total for node in nodes)

    def _keep(self, unit: Group) -> None:
        """Its owners stay, and then come those that hold most of it."""
        owners = unit.owners
        if len(owners) != self.copies:
            known = dict.fromkeys([*owners, *unit.counts])
            owners = sorted(known, key=lambda node: (node not in unit.owners, -unit.share_on(node)))
        for node in owners:
            if len(self.owners[unit]) < self.copies and self._can_take(node, unit):
                self._add(unit, node)

    def _lightest(self, unit: Group) -> Node | None:
        able = (node for node in self._by_load() if self._can_take(node, unit))
        return min(
            islice(able, CANDIDATES if self.owners[unit] else 1),
            key=lambda node: self.load[node] + unit.size * self._overlap(node, unit),
            default=None,
        )

    def _roomiest(self, unit: Group) -> Node | None:
        able = (node for node in self.owned if self._can_take(node, unit))
        return max(able, key=lambda node: node.capacity - self.load[node], default=None)

    def _balance(self) -> None:
        """Move units from heavy nodes to light ones. Each move lowers the sum of squared loads."""
        settled = 0  # of the heaviest nodes, which can give nothing away
        while settled < len(self.ranking):
            _, number = self.ranking[-1 - settled]
            if not self._lighten(self.nodes[number]):
                settled += 1

    def _lighten(self, heavy: Node) -> bool:
        """Move one unit off `heavy`. False if no move gains."""
        smallest = min((unit.size for unit in self.owned[heavy]), default=0)
        for light in self._by_load():
            excess = self.load[heavy] - self.load[light]
            if excess <= smallest:
                break
            movable = [unit for unit in self.owned[heavy] if self._may_move(unit, heavy, light)]
            if movable:
                unit = min(movable, key=lambda unit: self._cost(unit, heavy, light))
                place = self._remove(unit, heavy)
                self._add(unit, light, place)
                return True
        return False

    def _may_move(self, unit: Group, heavy: Node, light: Node) -> bool:
        excess = self.load[heavy] - self.load[light]
        is_free = unit.share_on(light) >= unit.share_on(heavy)
        gains = unit.size < excess if is_free else WORTHWHILE * unit.size <= excess
        return gains and self._can_take(light, unit, instead_of=heavy)

    def _cost(self, unit: Group, heavy: Node, light: Node) -> tuple[int, int]:
        """First whether the move wastes reading, then how it bunches the copies."""
        wasted = round(unit.share_on(heavy)) - round(unit.share_on(light))
        return wasted, self._overlap(light, unit) - self._overlap(heavy, unit)

    def _overlap(self, node: Node, unit: Group) -> int:
        """How many units `node` shares with the owners of `unit`."""
        return sum(self.shared[node][owner] for owner in self.owners[unit])

    def _can_take(self, node: Node, unit: Group, instead_of: Node | None = None) -> bool:
        is_new = node in self.owned and unit not in self.owned[node]
        return is_new and self.load[node] + unit.size <= node.capacity

    def _add(self, unit: Group, node: Node, place: int | None = None) -> None:
        owners = self.owners[unit]
        self._count_pairs(node, owners, 1)
        owners.insert(len(owners) if place is None else place, node)
        self.owned[node][unit] = None
        self._shift(node, unit.size)

    def _remove(self, unit: Group, node: Node) -> int:
        """Returns the node's place among the owners."""
        owners = self.owners[unit]
        place = owners.index(node)
        del owners[place], self.owned[node][unit]
        self._count_pairs(node, owners, -1)
        self._shift(node, -unit.size)
        return place

    def _count_pairs(self, node: Node, others: list[Node], change: int) -> None:
        for other in others:
            self.shared[node][other] += change
            self.shared[other][node] += change

    def _extend(self, node: Node, group: Group) -> bool:
        """Add a group that may overlap the node's others, if the rest of it fits."""
        if node not in self.owned:
            return False
        new = set(group.shards).difference(*(other.shards for other in self.owned[node]))
        size = sum(self.sizes[shard] for shard in new)
        if self.load[node] + size > node.capacity:
            return False
        self.owned[node][group] = None
        self._shift(node, size)
        return True

    def _shift(self, node: Node, size: int) -> None:
        """Add `size` to a node's load, and keep the ranking in order."""
        del self.ranking[bisect_left(self.ranking, (self.load[node], node.number))]
        self.load[node] += size
        insort(self.ranking, (self.load[node], node.number))

    def _by_load(self) -> Iterator[Node]:
        return (self.nodes[number] for _, number in self.ranking)
