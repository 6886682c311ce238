"""The workers that a master can count on, and which of them lag."""

from msgspec import Struct, field

from degas_zmq.engine.record import Record, WorkerRecord
from degas_zmq.engine.sweep import UNKNOWN_SECONDS

UNKNOWN_TASK = -1  # held by a worker that came back busy
SLOW_PACE = 2.0  # times the median worker's
NOISE_SECONDS = 0.005  # differences below this are the scheduler's, not the worker's


class Peer(Struct, eq=False):
    name: bytes
    record: WorkerRecord
    heard_at: float
    task: int = 0  # 0 when idle
    operation: str = ""
    index: int = 0
    sent_at: float = 0.0
    pace: float = 1.0  # task time as a multiple of the usual one, smoothed
    slow: bool = False
    contexts: dict[int, int] = field(default_factory=dict)  # parent: the child that it holds


class Roster:
    def __init__(self, record: Record, straggler: bool) -> None:
        self.record = record
        self.wants_straggler = straggler
        self.peers: dict[bytes, Peer] = {}
        self.idle: dict[bytes, Peer] = {}  # longest idle first
        self.usual: dict[str, float] = {}  # seconds per task, by operation

    def join(self, name: bytes, node: str, pid: int, now: float) -> Peer:
        """Admit a new worker, or one that was taken for lost."""
        record = self.record.workers.get(name)
        if record is None:
            record = self.record.add_worker(name, node, pid)
            record.straggler, self.wants_straggler = self.wants_straggler, False
        record.health = "live"
        self.peers[name] = Peer(name, record, now, task=UNKNOWN_TASK)
        return self.peers[name]

    def remove(self, peer: Peer) -> None:
        peer.record.health = "lost"
        del self.peers[peer.name]
        self.idle.pop(peer.name, None)
        if all(other.slow for other in self.peers.values()):
            for other in self.peers.values():
                other.slow = False

    def free(self, peer: Peer) -> None:
        peer.task = 0
        self.idle[peer.name] = peer

    def measure(self, peer: Peer, seconds: float) -> None:
        usual = self.usual.get(peer.operation, seconds)
        peer.pace += 0.5 * ((seconds + NOISE_SECONDS) / (usual + NOISE_SECONDS) - peer.pace)
        if not peer.slow:
            self.usual[peer.operation] = usual + 0.2 * (min(seconds, 4 * usual + 1e-3) - usual)

    def rank(self, now: float) -> int:
        """Mark the workers that lag, which sweeps then avoid. Returns the number of the others."""
        paces = {peer: self._pace(peer, now) for peer in self.peers.values()}
        if not paces:
            return 1
        median = sorted(paces.values())[(len(paces) - 1) // 2]
        for peer, pace in paces.items():
            peer.slow = pace > SLOW_PACE * max(median, 0.75)
            peer.record.health = "slow" if peer.slow else "live"
        return sum(not peer.slow for peer in paces)

    def has_faster(self, slow: Peer, now: float) -> bool:
        """Whether a worker is worth waiting for: one that kept pace may have frozen since."""
        return any(
            not peer.slow and peer.task != UNKNOWN_TASK and self._pace(peer, now) <= slow.pace
            for peer in self.peers.values()
        )

    def _pace(self, peer: Peer, now: float) -> float:
        if peer.task <= 0:
            return peer.pace
        usual = self.usual.get(peer.operation, UNKNOWN_SECONDS)
        return max(peer.pace, (now - peer.sent_at) / (usual + NOISE_SECONDS))
