"""Nodes that are so slow, for so long, that others should read their units too."""

from degas_zmq.engine.nodes import Node
from degas_zmq.engine.roster import LEAST_PACE, Roster, median

LAG_PACE = 4.0  # times the median node's: reading costs more than passing a slow worker over
RECOVERY = 10.0  # a node is trusted again after this many times as long as it took to doubt it


def review_lag(
    nodes: list[Node], roster: Roster, sizes: list[int], least_seconds: float, now: float
) -> bool:
    """Bring each node's `lagging` up to date. True if one changed.

    A node must be slow for as long as another would take to read one of its units.
    """
    paces = {node: min(roster.pace(peer, now) for peer in node.peers.values()) for node in nodes}
    pace_limit = LAG_PACE * max(median(paces.values()), LEAST_PACE)
    rates = [node.read_rate for node in nodes if node.read_rate is not None]
    usual_rate = median(rates) if rates else 0.0
    changed = False
    for node in nodes:
        reads_slowly = 0 < LAG_PACE * usual_rate < _read_rate(node, sizes, now)
        is_slow = paces[node] > pace_limit or reads_slowly
        if is_slow == node.lagging:
            node.turning_at = None
            continue
        if node.turning_at is None:
            node.turning_at = now
        unit_bytes = min((group.size for group in node.owned), default=0)
        patience = max(least_seconds, usual_rate * unit_bytes / len(node.peers))
        if now - node.turning_at >= patience * (RECOVERY if node.lagging else 1.0):
            node.lagging = not node.lagging
            node.turning_at = None
            changed = True
    return changed


def _read_rate(node: Node, sizes: list[int], now: float) -> float:
    """Seconds per byte of a node that is reading the source, with the reads that have not ended."""
    if not node.is_loading or not node.sees_source:
        return 0.0
    reading = [peer for peer in node.peers.values() if peer.is_reading]
    return max([node.read_rate or 0.0, *((now - p.sent_at) / sizes[p.index] for p in reading)])
