"""The workers that a master can count on, and which of them lag.

A worker's *pace* is its task time over the usual time for that operation.

Invariants:
- A worker holds at most one task. Between calls of the master, it is in `idle` if it holds none.
- Whatever may give an idle worker something to do adds its node to `to_visit`.
- If there are workers, one of them is not `slow`.
"""

from collections.abc import Iterable

from degas_zmq.engine.deadlines import UNKNOWN_SECONDS
from degas_zmq.engine.nodes import ANYWHERE, Group, Node, Peer
from degas_zmq.engine.record import Record

UNKNOWN_TASK = -1  # held by a worker that came back busy
SLOW_PACE = 2.0  # times the median: a sweep then ends no later if another does two pieces
LEAST_PACE = 0.75  # a median below this is the luck of short tasks
NOISE_SECONDS = 0.005  # differences below this are the scheduler's, not the worker's
PACE_WEIGHT = 0.5  # of the latest task, so that two or three tell when a worker slows or recovers
USUAL_WEIGHT = 0.2  # the same for the usual time, which one task should hardly move
# A task counts towards the usual time as at most this many times it, plus this many seconds: so
# one stall does not raise it, and yet it can grow from nearly nothing.
OUTLIER_FACTOR = 4.0
OUTLIER_SECONDS = 0.001


class Roster:
    def __init__(self, record: Record, straggler: bool) -> None:
        self.record = record
        self.wants_straggler = straggler  # whether the next new worker is to be slowed
        self.peers: dict[bytes, Peer] = {}
        self.idle: dict[bytes, Peer] = {}  # longest idle first
        self.to_visit: dict[Node, None] = {}  # where an idle worker may have something new to do
        self.usual: dict[str, float] = {}  # seconds per task, by operation

    def join(self, name: bytes, host: str, pid: int, node: Node, now: float) -> Peer:
        """Admit a new worker, or one that was taken for lost."""
        record = self.record.workers.get(name)
        if record is None:
            record = self.record.add_worker(name, host, pid)
            record.straggler = self.wants_straggler
            self.wants_straggler = False
        record.health = "live"
        peer = Peer(name, record, node, now, UNKNOWN_TASK)
        self.peers[name] = node.peers[name] = peer
        return peer

    def remove(self, peer: Peer) -> None:
        peer.record.health = "lost"
        del self.peers[peer.name], peer.node.peers[peer.name]
        if not peer.task:
            self.mark_busy(peer)
        if all(other.slow for other in self.peers.values()):
            for other in self.peers.values():
                other.slow = False

    def mark_idle(self, peer: Peer) -> None:
        peer.task = 0
        self.idle[peer.name] = peer.node.idle[peer.name] = peer
        self.to_visit[peer.node] = None

    def mark_busy(self, peer: Peer) -> None:
        self.idle.pop(peer.name, None)
        peer.node.idle.pop(peer.name, None)

    def revisit(self, group: Group = ANYWHERE) -> None:
        """Have the idle workers that hold `group` look for a task."""
        if group is ANYWHERE or len(group.holders) > len(self.idle):
            for peer in self.idle.values():
                self.to_visit[peer.node] = None
        else:
            self.to_visit.update(group.holders)

    def holding(self, group: Group) -> Iterable[Peer]:
        if group is ANYWHERE:
            return self.peers.values()
        return (peer for node in group.holders for peer in node.peers.values())

    def measure(self, peer: Peer, seconds: float) -> None:
        """Note that the task of `peer` took `seconds`, from hand-out to result."""
        usual = self.usual.get(peer.operation, seconds)
        pace = (seconds + NOISE_SECONDS) / (usual + NOISE_SECONDS)
        peer.pace += PACE_WEIGHT * (pace - peer.pace)
        if not peer.slow:
            counted = min(seconds, OUTLIER_FACTOR * usual + OUTLIER_SECONDS)
            self.usual[peer.operation] = usual + USUAL_WEIGHT * (counted - usual)

    def rank(self, now: float) -> int:
        """Mark the workers that lag, which sweeps then avoid. Returns the number of the others."""
        paces = {peer: self.pace(peer, now) for peer in self.peers.values()}
        if not paces:
            return 1
        limit = SLOW_PACE * max(median(paces.values()), LEAST_PACE)
        for peer, pace in paces.items():
            peer.slow = pace > limit
            peer.record.health = "slow" if peer.slow else "live"
        return sum(not peer.slow for peer in paces)

    def has_faster(self, than: Peer, group: Group, now: float, but_on: Node | None = None) -> bool:
        """Whether a holder is worth waiting for: one that kept pace may have frozen since."""
        limit = max(than.pace, SLOW_PACE)
        return any(
            not (peer.slow or peer.task == UNKNOWN_TASK or peer.has_chore or peer.node is but_on)
            and self.pace(peer, now) <= limit
            for peer in self.holding(group)
        )

    def pace(self, peer: Peer, now: float) -> float:
        """With the task in hand, if that has already taken longer."""
        if peer.task <= 0 or peer.has_chore:
            return peer.pace
        usual = self.usual.get(peer.operation, UNKNOWN_SECONDS)
        return max(peer.pace, (now - peer.sent_at) / (usual + NOISE_SECONDS))


def median(values: Iterable[float]) -> float:
    """The lower one, of an even number."""
    ordered = sorted(values)
    return ordered[(len(ordered) - 1) // 2]
