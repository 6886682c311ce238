"""The plan of where the shards should be, kept up as nodes come, go and lag.

The *units* are disjoint groups that cover all shards. A *wide* group is a need across units.

Invariants:
- A plan is adopted whole or not at all, and fits every node's capacity when it is made.
- A shard is surplus on a node only once the nodes that should serve it are ready to.
"""

import math

from degas_zmq.engine.holdings import Needs, needs_of
from degas_zmq.engine.nodes import ANYWHERE, Group, Node
from degas_zmq.engine.shards.assignment import Assignment
from degas_zmq.engine.shards.blocks import BlockAssignment
from degas_zmq.engine.shards.locations import Locations
from degas_zmq.engine.shards.units import MAX_UNITS, halves, wanted_units
from degas_zmq.errors import RunError

DEFAULT_REPLICAS = 2  # the fewest with which no one node can hold a run up
SMALL_BYTES = 256 << 20  # so little is loaded in seconds, and lets any worker take any task
KEEP_COMMANDS = 8  # a need across units is given up when this many commands did without it


class Placement:
    """With `of_blocks`, the shards are an operator's blocks, as `blocks.py` describes them."""

    def __init__(
        self, locations: Locations, replicas: int | None, *, of_blocks: bool = False
    ) -> None:
        self.locations = locations
        self.replicas = replicas
        self.live: dict[Node, None] = {}
        self.assignment = BlockAssignment if of_blocks else Assignment
        if of_blocks:
            self.replicas = replicas or DEFAULT_REPLICAS
            self.units = [locations.group(1 << block) for block in range(len(locations.sizes))]
            self.unit_of = list(self.units)  # by shard
        else:
            self.units = [locations.group(locations.everything)]
            self.unit_of = self.units * len(locations.sizes)
        self.wide: dict[Group, None] = {}  # needs across units, among them former units in use
        self.copies = 0  # of each unit, in the current plan
        self.stale = True  # whether the plan must be made anew
        self.commands = 0  # so far; the clock by which wide groups expire

    @property
    def fits_one_node(self) -> bool:
        return any(node.capacity >= self.locations.total for node in self.live)

    def offered_units(self) -> list[Needs]:
        """One, if every node is to hold everything and some node does."""
        shards = len(self.locations.sizes)
        if self.copies >= len(self.live) and any(len(node.held) == shards for node in self.live):
            return [self.locations.everything]
        return [unit.needs for unit in self.units]

    def add(self, node: Node) -> None:
        self.live[node] = None
        self.stale = True

    def remove(self, node: Node) -> None:
        del self.live[node]
        for group in node.owned:
            group.owners = [owner for owner in group.owners if owner is not node]
            if group.spare is node:
                group.spare = None
        node.owned = []
        node.wanted = set()
        self.list_chores(node)
        self.stale = True

    # Commands

    def groups_for(self, needs: list[Needs]) -> list[Group]:
        """The group whose holders can serve each need. It stays valid while it is `in_use`."""
        distinct = {need: self._group_for(need) for need in dict.fromkeys(needs)}
        return [distinct[need] for need in needs]

    def in_use(self, groups: list[Group]) -> None:
        """Count a command, with the groups that it and a stage beside it need."""
        self.commands += 1
        for group in groups:
            if group is not ANYWHERE:
                group.used_at = self.commands
        self._expire(KEEP_COMMANDS)

    def _group_for(self, needs: Needs) -> Group:
        locations = self.locations
        if not needs:
            return ANYWHERE
        if (known := locations.groups.get(needs)) is not None:
            return known
        if needs < 0 or needs > locations.everything:
            raise RunError(f"a task needs shards beyond the {len(locations.sizes)} that there are")
        unit = self.unit_of[needs.bit_length() - 1]
        is_within_unit = not needs & ~unit.needs
        if is_within_unit:
            return unit
        group = locations.group(needs)
        self.wide[group] = None
        self.stale = True
        return group

    def _expire(self, commands: int) -> bool:
        """Give up the wide needs that the last `commands` did without. True if there were any."""
        unused = [group for group in self.wide if group.used_at <= self.commands - commands]
        for group in unused:
            del self.wide[group]
            self.locations.forget(group)
            self.stale = True
        return bool(unused)

    # Planning

    def replan(self) -> bool:
        """False if the live nodes lack the room. They then keep to the plan that they have."""
        plan = self._plan()
        while plan is None and (self._expire(1) or self._cut_to_fit()):
            plan = self._plan()
        self.stale = False
        if plan is None:
            return False
        self.copies = plan.copies
        for group in self.locations.groups.values():
            group.owners = plan.owners[group]
            group.spare = plan.spares.get(group)
        for node in self.live:
            node.owned = list(plan.owned.get(node, ()))
            node.wanted = set().union(*(group.shards for group in node.owned))
            self.list_chores(node)
        return True

    def list_chores(self, node: Node) -> None:
        """Work out what `node` has to load and to report under the plan."""
        node.to_load = {
            group: [shard for shard in reversed(group.shards) if shard not in node.held]
            for group in node.owned
            if node not in group.holders
        }
        node.to_report = sorted(node.held & self.locations.unreported, reverse=True)
        self.locations.roster.to_visit[node] = None

    def surplus(self, node: Node) -> list[int]:
        """The shards that `node` need not hold, and that others are ready to serve."""
        if len(node.held) == len(node.wanted) and not node.is_loading:
            return []
        return [
            shard
            for shard in sorted(node.held - node.wanted)
            if all(map(_is_settled, self.locations.groups_of[shard]))
        ]

    def _plan(self) -> Assignment | None:
        """The plan with the most copies that fits, up to those wanted."""
        nodes = list(self.live)
        total = self.locations.total
        most_units = min(len(self.locations.sizes), MAX_UNITS)
        filling = math.ceil(len(nodes) / most_units)  # with fewer copies, a node would be left out
        wanted = self.replicas or max(DEFAULT_REPLICAS, filling)
        if self.replicas is None and total <= SMALL_BYTES and self.fits_one_node:
            nodes = [node for node in nodes if node.capacity >= total]
            wanted = len(nodes)
        room = sum(min(node.capacity, total) for node in nodes)
        most = min(wanted, len(nodes), room // total)
        # Even where all nodes get everything, large data is cut so that they share its first load.
        if 0 < most < len(nodes) or (total > SMALL_BYTES and most > 1):
            while len(self.units) < wanted_units(len(nodes)) and self._cut():
                pass
        for copies in range(most, 0, -1):
            for afresh in False, True:
                plan = self.assignment(nodes, self.locations.sizes, copies)
                fits = plan.place_units(self.units, afresh=afresh)
                if fits and all(map(plan.place_wide, self.wide)):
                    for group in self.locations.groups.values():
                        plan.add_spare(group)
                    return plan
        return None

    def _cut_to_fit(self) -> bool:
        """Smaller units pack better. That is of use only if the room adds up."""
        room = sum(node.capacity for node in self.live)
        return room >= self.locations.total and not self.wide and self._cut()

    def _cut(self) -> bool:
        """Halve every unit. False if there can be no more."""
        locations = self.locations
        if len(self.units) == len(locations.sizes) or 2 * len(self.units) > MAX_UNITS:
            return False
        units = []
        for whole in self.units:
            parts = [
                locations.group(needs_of(part)) for part in halves(whole.shards, locations.sizes)
            ]
            for part in parts:
                self.wide.pop(part, None)
                part.owners = list(whole.owners)
                for shard in part.shards:
                    self.unit_of[shard] = part
            for node in whole.owners:
                node.owned += parts
            if len(parts) > 1:
                self.wide[whole] = None
            units += parts
        self.units = units
        self._expire(KEEP_COMMANDS)
        return True


def _is_settled(group: Group) -> bool:
    """Whether those meant to hold a group do, and are free to work on it."""
    planned_holders = group.planned_holders
    ready = [
        node in group.holders and not node.is_loading
        for node in planned_holders
        if not node.lagging
    ]
    return bool(ready) and all(ready)
