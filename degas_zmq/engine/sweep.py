"""The pieces of one sweep. A late piece is given out again, so no worker can hold a sweep.

Invariants:
- The first result of a piece counts, and any other is dropped.
- A slow worker gets a piece only if no holder of its shards keeps pace.
"""

import math
from collections import defaultdict

import numpy as np

from degas_zmq.engine.deadlines import UNKNOWN_SECONDS, Deadlines
from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.nodes import Group, Node, Peer
from degas_zmq.engine.program import Sweep
from degas_zmq.engine.roster import Roster


class Pieces:
    def __init__(self, sweep: Sweep, groups: list[Group], roster: Roster) -> None:
        self.sweep = sweep
        self.groups = groups  # by piece
        self.roster = roster
        self.waiting: dict[Group, list[int]] = {}  # the next piece last
        for piece in reversed(range(len(groups))):
            self.waiting.setdefault(groups[piece], []).append(piece)
        self.backlog: defaultdict[Node, int] = defaultdict(int)  # waiting pieces that it holds
        if len(self.waiting) > 1:  # else no worker has a choice to make
            for group, pieces in self.waiting.items():
                for node in group.holders:
                    self.backlog[node] += len(pieces)
        self.deadlines = Deadlines()
        self.late: dict[Group, dict[int, None]] = {}  # pieces that are due for another copy
        self.last_on: dict[int, Node] = {}  # by piece
        self.results: dict[int, Arrays] = {}  # empty ones, if summed
        self.total: Arrays | None = None  # if summed
        self.failed_on: defaultdict[int, set[bytes]] = defaultdict(set)  # workers, by piece
        self.usual = roster.usual.get(sweep.operation, UNKNOWN_SECONDS)  # later its quickest piece

    @property
    def done(self) -> bool:
        return len(self.results) == len(self.groups)

    def reply(self) -> list[Arrays]:
        if self.sweep.summed:
            return [self.total or ()]
        return [self.results[piece] for piece in range(len(self.groups))]

    def next_late(self) -> float:
        """When a piece will next be due for another copy."""
        return self.deadlines.next_late(self.usual)

    def find_late(self, now: float) -> None:
        for piece in self.deadlines.take_late(self.usual, now):
            self.late.setdefault(self.groups[piece], {})[piece] = None
            self.roster.revisit(self.groups[piece])

    def draw(self, peer: Peer, now: float) -> int | None:
        """A piece that `peer` can do, unless it is better left to another."""
        waiting = self.waiting
        groups = [group for group in peer.node.groups if group in waiting] if waiting else []
        if not groups:
            return self._draw_late(peer, now) if self.late else None
        if peer.slow:
            groups = [group for group in groups if not self.roster.has_faster(peer, group, now)]
        if len(groups) > 1:
            return self._take(max(groups, key=lambda group: self._urgency(group, peer.node)))
        return self._take(groups[0]) if groups else None

    def handed_out(self, piece: int, node: Node, now: float) -> None:
        self._not_late(piece)
        self.deadlines.add(piece, now)
        self.last_on[piece] = node

    def fits(self, piece: int, arrays: Arrays) -> bool:
        """Whether a result has the sizes asked for, and can be added to the others."""
        sizes = self.sweep.sizes[piece]
        if sizes is not None and tuple([array.size for array in arrays]) != sizes:
            return False
        return self.total is None or [a.shape for a in arrays] == [a.shape for a in self.total]

    def deliver(self, piece: int, arrays: Arrays, seconds: float) -> None:
        """Take the first result of a piece, which took `seconds`."""
        self._not_late(piece)
        self.deadlines.remove(piece)
        if self.results:
            self.usual = min(self.usual, seconds)
        else:
            self.usual = seconds
            self._reconsider_late()
        self.results[piece] = () if self.sweep.summed else arrays
        if self.sweep.summed:
            self._add(arrays)

    def _add(self, arrays: Arrays) -> None:
        if self.total is None:
            self.total = tuple(np.array(array, np.float64) for array in arrays)
            return
        for total, array in zip(self.total, arrays, strict=True):
            total += array

    def _take(self, group: Group) -> int:
        pieces = self.waiting[group]
        if self.backlog:
            for node in group.holders:
                self.backlog[node] -= 1
        if len(pieces) == 1:
            del self.waiting[group]
        return pieces.pop()

    def _urgency(self, group: Group, node: Node) -> float:
        """A piece is the more urgent, the more its other holders have to do, or if they lag."""
        others = (other for other in group.holders if other is not node and _is_prompt(other))
        return min((self.backlog[other] / len(other.peers) for other in others), default=math.inf)

    def _draw_late(self, peer: Peer, now: float) -> int | None:
        """What held one worker up may hold its siblings up too, so other nodes come first."""
        for group in peer.node.groups:
            for piece in self.late.get(group, ()):
                last = self.last_on[piece]
                is_doubtful = peer.slow or peer.node is last
                if not (is_doubtful and self.roster.has_faster(peer, group, now, but_on=last)):
                    return piece
        return None

    def _not_late(self, piece: int) -> None:
        if self.late and piece in (late := self.late.get(self.groups[piece], {})):
            del late[piece]
            if not late:
                del self.late[self.groups[piece]]

    def _reconsider_late(self) -> None:
        """They were judged by an earlier sweep's pieces, which may have been smaller."""
        for pieces in self.late.values():
            for piece in pieces:
                self.deadlines.watch(piece)
        self.late = {}


def _is_prompt(node: Node) -> bool:
    """Whether it has a worker that could take a piece soon."""
    return any(not peer.slow and not peer.has_chore for peer in node.peers.values())
